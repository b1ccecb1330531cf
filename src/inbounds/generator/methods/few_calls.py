"""The methods for a simulator or a small budget: their rounds are in `active_learning`."""

from dataclasses import dataclass, replace
from typing import Self

from inbounds.asking.problem import Problem
from inbounds.generator.methods.method import Method

EXAMPLE_SHARE = 0.06  # of the budget may go on examples: numbers teach, but a pass hardly does


@dataclass(frozen=True)
class FewCalls(Method):
    """`auto`: screen, and fine-tune the flow only where the screen is off."""

    name, has_surrogate, few_calls = "auto", True, True

    @classmethod
    def plan(cls, problem: Problem, target: float, max_queries: int | None) -> Self:
        method = super().plan(problem, target, max_queries)
        return replace(method, most_rounds=3, steps=300)

    @property
    def fine_tunes(self) -> bool:
        return not self.screens

    @property
    def aim(self) -> float:
        """A certificate too small to confirm the target needs no margin, but the estimate does."""
        return self.target / 3 if self.small else super().aim

    def examples_checked(self, rows: int) -> int:
        share = EXAMPLE_SHARE if self.problem.has_outputs else EXAMPLE_SHARE / 2
        return min(rows, self.budget // 4, int(min(max(share * self.budget, 8), 200)))


class FewCallsCritic(FewCalls):
    name, fine_tunes = "critic", True


class LearnedDistance(FewCalls):
    """FM-DD, with the surrogate of outputs in place of the user's distance."""

    name = "fm-dd"

    @classmethod
    def plan(cls, problem: Problem, target: float, max_queries: int | None) -> Self:
        return replace(super().plan(problem, target, max_queries), screens=False)

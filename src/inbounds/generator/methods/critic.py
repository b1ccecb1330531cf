"""The critic method: learn the checker, screen by it, and fine-tune the flow by its gradient."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from inbounds.asking.problem import Problem
from inbounds.errors import InboundsError
from inbounds.generator.fitting.progress import Estimate, Progress
from inbounds.generator.media import Medium
from inbounds.generator.methods.method import Method, Signal
from inbounds.generator.penalties.critic import CriticObjective, stand_in
from inbounds.generator.penalties.objective import Objective

SETTLED_LOSS = 0.03  # a screen that loses fewer valid samples than this needs no more verdicts
LEAST_ROUNDS = 3  # a critic of fewer does not know its own blind spots
FIRST_QUERIES = 4_000  # doubled each round, since an easy task never needs a large budget


class CriticSignal(Signal):
    name = "critic"

    def batch(self, medium: Medium) -> int:
        return medium.critic_batch

    def _score(self, states: Tensor) -> Tensor:
        encoding, critic = self.sampler.encoding, self.sampler.surrogate
        assert critic
        values = encoding.decode(states.cpu())
        return critic.posterior(values, encoding.features(values).to(states.device)).logit.to(
            states
        )

    def objective(self, draw: Callable[[int], Tensor], rate: float, queries: int) -> Objective:
        return CriticObjective(self._score)

    def slope(self, ends: Tensor, sigma: float, repeats: int) -> tuple[Tensor, Tensor]:
        amounts, score = stand_in(self._score, ends.requires_grad_())
        return torch.autograd.grad(amounts.sum(), ends)[0], score < 0


class WithCritic(Method):
    has_surrogate, training_share = True, 0.6

    def sizes(self, queries: int, state: Progress, medium: Medium) -> tuple[int, int]:
        queries = min(queries, FIRST_QUERIES * 2**state.round)
        queries = queries if self.screens else min(queries, medium.most_asked)
        return queries, medium.pool(queries, state.critic_ready)

    def may_fine_tune(self, state: Progress) -> bool:
        """The last round is left for the screen to settle on the final flow."""
        return state.critic_ready and not (self.screens and state.round == self.rounds - 1)

    def settled(self, state: Progress, best: Estimate) -> bool:
        return (
            state.round >= LEAST_ROUNDS
            and best.lost <= SETTLED_LOSS
            and super().settled(state, best)
        )


class CriticMethod(WithCritic):
    name = "critic"

    @classmethod
    def plan(cls, problem: Problem, target: float, max_queries: int | None) -> Self:
        if not problem.checker:
            raise InboundsError('The method "critic" needs a checker: pass valid=, or use "auto".')
        return super().plan(problem, target, max_queries)

    def signal(self, state: Progress, best: Estimate) -> type[Signal] | None:
        wanted = best.rate > self.enough or not (state.search.kept or state.settling)
        return CriticSignal if wanted and self.may_fine_tune(state) else None

    def settled(self, state: Progress, best: Estimate) -> bool:
        return bool(state.search.kept or state.settling) and super().settled(state, best)

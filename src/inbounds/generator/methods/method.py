"""What a method decides, from measurements alone: what to try, what to keep, when to stop."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from torch import Tensor

from inbounds.asking.job import Job
from inbounds.asking.problem import Problem
from inbounds.generator.evaluation.certificate import Certificate
from inbounds.generator.fitting.progress import Estimate, Progress
from inbounds.generator.media import Medium
from inbounds.generator.penalties.objective import Objective
from inbounds.generator.plain_flow import flow_share
from inbounds.generator.sampler import Sampler

USUAL_QUERIES, SIMULATOR_QUERIES = 20_000, 1_000
SMALL_BUDGET = 1_000  # up to this, no call can be spared for measuring candidates
CHEAP_QUERIES = 3_000_000  # when a distance is the checker
WASTEFUL = 0.7  # a flow that fails more often than this makes screening slow
HOPELESS = 0.9  # and no screen alone can mend one that fails this often
ALL_SHARE = 0.15  # of the budget or the time may go on checking every row
SAMPLE_SHARE = 0.05  # or else this much, on a sample
DIRTY_SHARE = 0.3  # or this much, once a row has failed
ROUND_QUERIES = 250  # a round with fewer learns too little to be worth its time
MOST_MEASURED = 100_000  # samples, where no critic learns from their verdicts
ONE_FAILURE = 4.75  # expected failures at the target, for a certificate that allows one
MANY_FAILURES = 30  # and for a tight one, where calls are cheap


@dataclass(frozen=True)
class Signal(ABC):
    """A source of gradients for the late flow, for one round."""

    name: ClassVar[str]
    first_level: ClassVar[float] = 0.3
    exact: ClassVar[bool] = False  # whether its objective's `failed` is the truth
    explores: ClassVar[bool] = False

    sampler: Sampler
    method: "Method"
    job: Job

    @abstractmethod
    def objective(self, draw: Callable[[int], Tensor], rate: float, queries: int) -> Objective:
        """`draw` gives starts, of which about `rate` end outside the set."""

    @abstractmethod
    def slope(self, ends: Tensor, sigma: float, repeats: int) -> tuple[Tensor, Tensor]:
        """For the settler: the gradient of each end state's penalty, and which of them fail.

        A signal that explores makes its `calls` `repeats` times with noise of size `sigma`,
        and again for the states that fail every time.
        """

    def calls(self) -> int:
        """Checker calls for each start."""
        return 0

    def batch(self, medium: Medium) -> int:
        return medium.late_batch

    def weight(self, level: float) -> float:
        return 2 * level * self.move_cost

    @property
    def move_cost(self) -> float:
        """Moving a sample by δ costs about δ² times this much matching loss, which sets λ's scale."""
        return 1 / (1 - self.sampler.flow.t0) ** 2 / math.prod(self.sampler.encoding.shape)


@dataclass(frozen=True)
class Method:
    """`reserve` of the `budget` is for the certificate. `steps` are over all rounds."""

    name: ClassVar[str]
    has_surrogate: ClassVar[bool] = False
    few_calls: ClassVar[bool] = False
    usual_queries: ClassVar[int] = USUAL_QUERIES
    training_share: ClassVar[float] = 0.75  # of a round's queries; the rest measure the result

    problem: Problem
    target: float
    budget: int
    reserve: int = 0
    screens: bool = False
    most_rounds: int = 8
    steps: int = 1_400

    @classmethod
    def plan(cls, problem: Problem, target: float, max_queries: int | None) -> Self:
        budget = max_queries or 0
        if (
            max_queries is None
            and problem.has_check
            and (problem.has_outputs or problem.is_ask_tell)
        ):
            budget = SIMULATOR_QUERIES
        elif problem.has_outputs and not problem.has_check:
            budget = 0
        elif max_queries is None or not problem.has_check:
            rows = len(problem.values)
            budget = cls.usual_queries if problem.valid else CHEAP_QUERIES
            budget += rows if rows <= USUAL_QUERIES else 0
        reserve = min(
            certificate_size(target, cls.failures(problem, budget)), math.ceil(budget / 4)
        )
        return cls(problem, target, budget, reserve, cls.has_surrogate and problem.settings.screen)

    @classmethod
    def failures(cls, problem: Problem, budget: int) -> float:
        return ONE_FAILURE

    def stage_two(self) -> "Method | None":
        """The method whose rounds are run; None for no stage two."""
        return self

    @property
    def flow_time(self) -> float:
        return flow_share(self.problem)

    @property
    def fixed_weight(self) -> bool:
        return self.problem.settings.weight is not None

    @property
    def small(self) -> bool:
        """Whether the budget is the first thing in the way: it is small, or cannot certify."""
        return self.budget <= SMALL_BUDGET or Certificate(self.reserve, 0).upper > self.target

    @property
    def fine_tunes(self) -> bool:
        return True

    @property
    def settles(self) -> bool:
        """Whether a settler may finish what fine-tuning the flow began."""
        settings = self.problem.settings
        as_printed = self.fixed_weight or settings.estimator != "paired"
        return settings.settle and not self.screens and not as_printed

    def examples_checked(self, rows: int) -> int:
        """All of them if that takes little of the budget, or else a sample."""
        if rows <= min(ALL_SHARE * self.budget, USUAL_QUERIES):
            return rows
        return int(max(min(SAMPLE_SHARE * self.budget, 3_000), min(DIRTY_SHARE * self.budget, 20)))

    @property
    def rounds(self) -> int:
        if self.fixed_weight and not self.has_surrogate:
            return 2
        return max(3, min((self.budget - self.reserve) // ROUND_QUERIES, self.most_rounds))

    @property
    def aim(self) -> float:
        """A rate low enough that the certificate will probably confirm the target."""
        expected = max(1.0, self.reserve * self.target)
        return self.target * max(1 / 6, 1 - 2.5 / expected**0.5)

    @property
    def enough(self) -> float:
        """The rate below which the distribution is no longer traded for validity."""
        return 0.7 * self.target if self.screens else self.aim

    def sizes(self, queries: int, state: Progress, medium: Medium) -> tuple[int, int]:
        """How many samples a round asks about, and draws: enough to see a few dozen failures."""
        expected = max(state.best.rate / 4, self.aim) if state.best else 1.0
        most = min(medium.most_asked, MOST_MEASURED)
        queries = int(min(queries, np.clip(25 / expected, medium.least_asked, most)))
        return queries, max(queries, 0 if self.fixed_weight else medium.least_pool)

    def signal(self, state: Progress, best: Estimate) -> type[Signal] | None:
        """What to fine-tune the flow by next, if anything."""
        raise NotImplementedError

    def improves(self, best: Estimate, fine_tuned: Estimate) -> bool:
        return fine_tuned.rate < 2 * best.rate + 0.03  # small rates are measured roughly

    def keeps(self, best: Estimate, fine_tuned: Estimate) -> bool:
        """The guard: whether the flow that was just fine-tuned replaces the best one."""
        return self.fixed_weight or (not fine_tuned.degraded and self.improves(best, fine_tuned))

    def settled(self, state: Progress, best: Estimate) -> bool:
        """Whether a model that is valid enough has nothing more to gain."""
        return bool(state.search.kept or not self.fixed_weight) and best.unscreened <= WASTEFUL

    def verdict(self, state: Progress, best: Estimate, nothing_fails: bool) -> str:
        """Why to stop now, or "" to go on."""
        last = state.round >= self.rounds
        if best.rate <= self.target and (nothing_fails or last):
            return "reached"
        if best.rate <= self.aim and self.settled(state, best):
            return "reached"
        if not last:
            return ""
        guarded = best.held_back or state.degraded
        return "fidelity" if guarded and not self.small else "queries"

    def certificate_sizes(self, spare: int) -> tuple[int, int]:
        """The samples of the first look, and the most to check for a verdict on the target."""
        whole = min(spare, certificate_size(self.target))
        return max(self.reserve, whole if self.screens else 0), spare


def certificate_size(target: float, failures: float = ONE_FAILURE) -> int:
    return min(max(math.ceil(failures / target), 1_000), 500_000)

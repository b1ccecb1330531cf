"""What a question wants of the search: which designs, how many at a time, and when it has enough."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from inbounds.search.acquisition import Forecaster
from inbounds.search.assessor import Assessor
from inbounds.search.models.local_model import StepModel
from inbounds.search.proposals import Proposals, Request
from inbounds.search.settings import ROUNDS
from inbounds.surrogates.outputs.learner import LEAST_ROWS
from inbounds.trials.entries import among
from inbounds.trials.trials import Trials

EXAMPLE_SHARE, MOST_SHARED = 0.1, 500  # of up to so many calls may go on a space's examples


class Goal(ABC):
    """The search leaves `reserve` of the calls, and the share `kept_time` of the time limit.

    If it `can_replace_designs`, any design that passes is as good as another. If it
    `proposes_calls`, it gives each design in the cases that it wants, and needs no planner.
    """

    can_replace_designs: ClassVar[bool] = False
    proposes_calls: ClassVar[bool] = False
    kept_time: ClassVar[float] = 0.15
    reserve = 0

    def __init__(self, assessor: Assessor) -> None:
        self.assessor, self.learning, self.job = assessor, assessor.learning, assessor.job

    @property
    def trials(self) -> Trials:
        """With an entry for each design, however many calls it takes."""
        return self.assessor.trials

    def forecaster(self) -> Forecaster | None:
        """None while there is too little to learn from."""
        predictor = self.learning.predictor()
        return self.assessor.forecaster(predictor) if predictor else None

    @property
    def seconds(self) -> float:
        """Those left for calls."""
        clock = self.job.clock
        return clock.left() - self.kept_time * clock.limit if clock.limited else math.inf

    @property
    def calls(self) -> float:
        """Those left to make."""
        return self.job.budget.remaining - self.reserve

    def examples_to_try(self, pending: np.ndarray) -> np.ndarray:
        """A `Space`'s examples that have no result yet, as many as the budget can spare."""
        problem = self.job.problem
        count = max(LEAST_ROWS, int(EXAMPLE_SHARE * min(self.job.budget.size, MOST_SHARED)))
        examples = problem.domain.first_to_try[: 0 if len(problem.earlier.columns) else count]
        return self.assessor.unasked(examples[~among(examples, pending)])

    def missing(self) -> float:
        """How many more designs should count. The search ends when that is 0."""
        return math.inf

    def is_open_to_reruns(self) -> bool:
        """Whether stored calls may be run again now."""
        return self.missing() > 0

    def best_chance(self) -> float:
        """The most that the surrogate gives any design that would count; NaN if it cannot tell."""
        return math.nan

    def shortlist(self, trials: Trials) -> np.ndarray:
        """The designs that would be the answer, if `trials` were all that is known."""
        return trials.passing()

    def may_improve(self, trials: Trials) -> bool:
        """Whether that shortlist is likely to be replaced before the search ends."""
        return False

    def may_pass(self, designs: np.ndarray, model: StepModel | None) -> np.ndarray:
        """Which of `designs` keep every limit by an optimistic reading of the `model`."""
        if not model:
            return np.ones(len(designs), dtype=bool)
        return np.asarray((model.expected(designs, -ROUNDS.optimism)[1] >= 0).all(1))

    def worth_running_again(self, designs: np.ndarray) -> np.ndarray:
        """The indices of those `designs`, which lack a result, that could change the answer; best first."""
        if not (model := self.assessor.around(designs[0])):
            return np.arange(len(designs))
        order = (-model.forecast(designs).log_chance).argsort(kind="stable")
        return order[self.may_pass(designs, model)[order]]

    @abstractmethod
    def round_size(self) -> int:
        """How many calls one surrogate is good for."""

    @abstractmethod
    def propose(self, request: Request) -> Proposals: ...

    @abstractmethod
    def progress(self) -> str:
        """A few words on how far it has come."""

"""What a verb wants of the search."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from inbounds.checking.ledger.entries import Source, among
from inbounds.data.rules.rules import all_hold
from inbounds.study.job import Job
from inbounds.study.learning import Learning


class Proposals(NamedTuple):
    """Designs to ask about, first things first, with each one's chance of passing.

    `hopeless` says why nothing seems able to pass, if that is so.
    """

    rows: np.ndarray
    chances: np.ndarray
    source: Source = Source.ASKED
    hopeless: str = ""


class Goal(ABC):
    def __init__(self, learning: Learning, job: Job) -> None:
        self.learning, self.job = learning, job

    def verified(self) -> np.ndarray:
        """The new designs that have passed the real check and every rule, oldest first."""
        problem = self.job.problem
        values, verdicts = self.job.oracle.ledger.entries(Source.ASKED, Source.UNGUIDED)
        excluded = among(values, problem.invalid) | among(values, problem.values)
        return values[verdicts & all_hold(problem.rules, values) & ~excluded]

    @abstractmethod
    def missing(self) -> float:
        """How many more designs should pass. The search ends when that is 0."""

    @abstractmethod
    def propose(self, count: int, retries: int) -> Proposals:
        """About `count` designs. `retries` counts the times in a row that none of them was new."""

    @abstractmethod
    def progress(self) -> str:
        """A few words on how far it has come."""

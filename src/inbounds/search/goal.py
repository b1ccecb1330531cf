"""What a verb wants of the search: which designs, how many at a time, and when it has enough."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from inbounds.checking.ledger.entries import Source
from inbounds.study.job import Job
from inbounds.study.learning import Learning


class Ending(NamedTuple):
    """Why a search ends: the result's `status`, and a sentence for the user."""

    status: str
    advice: str = ""


def infeasible(cause: str) -> Ending | None:
    """The ending for a `cause` from `hopeless`, if it gave one."""
    return Ending("infeasible", cause) if cause else None


class Proposals(NamedTuple):
    """Designs to ask about, first things first, with each one's chance of counting for the goal.

    With an `ending`, no more calls are worth making.
    """

    rows: np.ndarray
    chances: np.ndarray
    source: Source = Source.ASKED
    ending: Ending | None = None


class Request(NamedTuple):
    """For about `size` designs, beside those that are `pending`.

    `retries` counts the times in a row that none of the proposals was new.
    """

    size: int
    pending: np.ndarray
    retries: int = 0


class Goal(ABC):
    """The search leaves `reserve` of the calls, and the share `kept_time` of the time limit."""

    kept_time: ClassVar[float] = 0.15
    reserve = 0

    def __init__(self, learning: Learning, job: Job) -> None:
        self.learning, self.job = learning, job

    def missing(self) -> float:
        """How many more designs should count. The search ends when that is 0."""
        return math.inf

    @abstractmethod
    def round_size(self) -> int:
        """How many calls one surrogate is good for."""

    @abstractmethod
    def propose(self, request: Request) -> Proposals: ...

    @abstractmethod
    def progress(self) -> str:
        """A few words on how far it has come."""

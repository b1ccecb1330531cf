"""When the search thinks and when it waits: in rounds, or all the time while slow calls run."""

import time
from abc import ABC, abstractmethod

import numpy as np

from inbounds.running.calls.stream import Stream
from inbounds.search.goals.goal import Goal
from inbounds.search.planner import planner_for
from inbounds.search.preview import Previewer
from inbounds.search.proposals import Proposals, Request
from inbounds.trials.entries import row_keys

SLOW = 0.05  # seconds a row; quicker calls are all back long before the next proposals are
MARGIN = 2  # the designs on offer should last so many times as long as it takes to make new ones
LEAST_DEPTH = 4  # designs for each worker that may always be on offer


class Schedule(ABC):
    def __init__(self, goal: Goal) -> None:
        self.goal, self.job, self.planner = goal, goal.job, planner_for(goal)
        self.previewer = Previewer(self.planner)

    def _round_size(self) -> int:
        """The user's batch size, or the goal's rounded up to keep every worker busy."""
        slots, size = self.job.oracle.slots, self.planner.round_size()
        return self.job.problem.description.batch or -(-size // slots) * slots

    @property
    def calls_are_slow(self) -> bool:
        """Whether calls should start before the flow is trained."""
        return False

    def is_due(self) -> bool:
        """Whether new proposals are needed now."""
        return True

    @property
    def in_flight(self) -> int:
        return 0

    @abstractmethod
    def request(self) -> Request: ...

    @abstractmethod
    def submit(self, proposals: Proposals, request: Request) -> bool:
        """False if none of them was new."""


class Rounds(Schedule):
    """Propose, call, and wait for every answer. Timing decides nothing, so a seed repeats.

    With ask and tell, the wait is a `Waiting` that ends this process's part in the search.
    """

    def request(self) -> Request:
        oracle, size = self.job.oracle, self._round_size()
        return Request(int(min(size, self.goal.calls)), oracle.pending)

    def _enough(self, proposals: Proposals) -> int:
        """How many of them should give the designs that are missing."""
        missing, slots = self.goal.missing(), self.job.oracle.slots
        if proposals.chances is None:
            return len(proposals.rows)
        if self.job.problem.is_ask_tell:  # another batch is a long wait, so this one has a margin
            missing += 2 * missing**0.5
        count = int(np.searchsorted(np.cumsum(proposals.chances), missing)) + 1
        return -(-count // slots) * slots

    def submit(self, proposals: Proposals, request: Request) -> bool:
        oracle, before = self.job.oracle, self.job.trials.calls
        rows = proposals.rows[: min(request.size, self._enough(proposals))]
        oracle.states(rows, self.goal.seconds, proposals.source)
        return oracle.trials.calls > before


class OnePass(Rounds):
    """Fill a queue's free slots, and leave. The wait for an answer is a `StillQueued`."""

    def _round_size(self) -> int:
        return self.job.oracle.slots - len(self.job.oracle.pending)

    def is_due(self) -> bool:
        if self._round_size() <= 0:
            self.collect_all()
        return True

    def collect_all(self) -> None:
        self.job.oracle.ask(self.job.oracle.pending)


class Overlapping(Schedule):
    """Designs are on offer at all times, and each new surrogate replaces those not yet taken."""

    def __init__(self, goal: Goal, stream: Stream) -> None:
        super().__init__(goal)
        self._stream, self._chances = stream, dict[bytes, float]()
        self._began, self._thinking, self._answers_seen = 0.0, 0.0, 0

    @property
    def in_flight(self) -> int:
        return len(self._stream.in_flight)

    @property
    def calls_are_slow(self) -> bool:
        """They are taken to be until one has come back."""
        seconds = self.job.oracle.seconds_for(self.job.oracle.slots)
        return not seconds or seconds >= SLOW

    def _reserve(self) -> float:
        """The designs that the workers take while new ones are made, with a margin."""
        return self.job.oracle.affordable(MARGIN * self._thinking) if self._answers_seen else 0

    def _is_wanted(self) -> bool:
        """No call is made for designs that those in flight should give."""
        expected = sum(self._chances.get(key, 0) for key in row_keys(self._stream.in_flight))
        return expected < self.goal.missing()

    def is_due(self) -> bool:
        self._stream.raise_error()
        learning, waiting = self.goal.learning, self._stream.waiting
        if not self.calls_are_slow:
            return not self.in_flight and not (waiting and self._is_wanted())
        has_answers = learning.answers > self._answers_seen
        if has_answers and (learning.has_news or waiting <= self._reserve()):
            return True
        # With nothing new to learn from, only an idle worker calls for more designs.
        return not waiting and self.in_flight < self.job.oracle.slots and self._is_wanted()

    def request(self) -> Request:
        slots, count = self.job.oracle.slots, self._round_size()
        self._began, self._answers_seen = time.monotonic(), self.goal.learning.answers
        if self.calls_are_slow:
            most = max(LEAST_DEPTH * slots, self._answers_seen)
            count = int(max(count, min(2 * slots + self._reserve(), most)))
        return Request(count, self._stream.in_flight)

    def submit(self, proposals: Proposals, request: Request) -> bool:
        rows, self._thinking = proposals.rows[: request.size], time.monotonic() - self._began
        self.job.oracle.rounding.refuse_distorted(rows)
        if proposals.chances is not None:
            self._chances |= zip(row_keys(rows), proposals.chances.tolist(), strict=False)
        record = self.job.oracle.recorder(proposals.source)
        return self._stream.offer(rows, record, self._is_wanted) > 0

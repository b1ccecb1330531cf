"""The one search loop: propose, call, learn. Every call is a candidate and evidence at once."""

import contextlib
import math
import time
from collections.abc import Iterator

from inbounds.checking.calls.stream import POLL
from inbounds.checking.oracle import Waiting
from inbounds.errors import in_words
from inbounds.search.goal import Ending, Goal
from inbounds.search.schedules import Overlapping, Rounds, Schedule
from inbounds.search.situation import Situation
from inbounds.search.stopping import WAITING, ending
from inbounds.study.diagnosis import check_sense
from inbounds.study.plain_flow import PlainFlow

EARLY_STEPS = 150  # of its training, after which a flow's samples are worth a slow call
SHOW_SECONDS = 0.5


class _GoalMet(Exception):
    """Stops the flow's training."""


@contextlib.contextmanager
def _schedule(now: Situation) -> Iterator[Schedule]:
    if not now.job.oracle.can_overlap:
        yield Rounds(now)
        return
    with now.job.oracle.stream(now.seconds, now.goal.reserve) as stream:
        yield Overlapping(now, stream)


class _Search:
    def __init__(self, now: Situation, schedule: Schedule) -> None:
        self._now, self._schedule = now, schedule
        self._shown = self._trains_until = 0.0
        self._pass_rate = 0.0

    def _status(self) -> str:
        now, oracle = self._now, self._now.job.oracle
        text = f"{now.goal.progress()} in {oracle.ledger.calls:,} calls"
        if in_flight := self._schedule.in_flight:
            text += f", {in_flight:,} of them in flight"
        needed = now.goal.missing() / self._pass_rate if self._pass_rate else math.inf
        if (seconds := min(now.seconds, oracle.seconds_for(min(needed, now.calls)))) >= 1:
            text += f"; at most about {in_words(seconds)} to go"
        return text

    def _show(self) -> None:
        if time.monotonic() > self._shown + SHOW_SECONDS:
            self._shown = time.monotonic()
            self._now.job.show(self._status())

    def _take_turn(self) -> None:
        now, request = self._now, self._schedule.request()
        proposals = now.goal.propose(request)
        if proposals.ending:
            now.advised = proposals.ending
            return
        self._pass_rate = float(proposals.chances.mean()) if len(proposals.chances) else 0.0
        now.retries = 0 if self._schedule.submit(proposals, request) else now.retries + 1
        self._show()

    def while_training(self, step: int) -> None:
        """Between the flow's steps. Training keeps at least half of the time."""
        now, schedule, began = self._now, self._schedule, time.monotonic()
        if step < EARLY_STEPS or began < self._trains_until:
            return
        if not now.goal.missing():
            raise _GoalMet
        self._show()
        if schedule.is_due() and schedule.calls_are_slow and not ending(now):
            self._take_turn()
            self._trains_until = 2 * time.monotonic() - began
            now.advised, now.retries = None, 0  # an unfinished flow is no ground for giving up

    def run(self) -> Ending:
        while not (end := ending(self._now)):
            if self._schedule.is_due():
                self._take_turn()
            else:
                time.sleep(POLL)
                self._show()
        return end


def search(goal: Goal, flow: PlainFlow | None) -> Ending:
    """Trains the `flow` too, if the goal needs one. With ask and tell, it raises `Waiting`."""
    now = Situation(goal, goal.job)
    with _schedule(now) as schedule:
        under_way = _Search(now, schedule)
        if flow:
            with contextlib.suppress(_GoalMet):
                flow.train(under_way.while_training)
        end = under_way.run()
    end = ending(now) or end  # the calls that were in flight may have met the goal
    if end.status in ("queries", "time", "exhausted", "infeasible"):
        goal.job.wait_for_rows_out()
    return end


def search_for_designs(goal: Goal, flow: PlainFlow | None) -> Ending:
    """For a verb that ends with its search, and so hands out the batch that it waits for."""
    try:
        if flow:
            check_sense(goal.job)
        return search(goal, flow)
    except Waiting as waiting:
        goal.job.hand_out(waiting.rows)
        return WAITING

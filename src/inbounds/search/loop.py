"""The one search loop: propose, call, learn. Every call is a candidate and evidence at once."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator

from inbounds.asking.ending import Ending, Status
from inbounds.running.calls.stream import POLL
from inbounds.running.oracle import Waiting
from inbounds.search.goals.goal import Goal
from inbounds.search.models.learning import hand_out
from inbounds.search.proposals import Proposals, Request
from inbounds.search.reruns import Reruns
from inbounds.search.schedules import OnePass, Overlapping, Rounds, Schedule
from inbounds.wording import counted, in_words

EARLY_STEPS = 150  # of its training, after which a flow's samples are worth a slow call
SHOW_SECONDS = 0.5
MOST_RETRIES = 3

Training = Callable[[Callable[[int], object]], object]  # see `Prior.train`


class _GoalMet(Exception):
    """Stops the flow's training."""


@contextlib.contextmanager
def _schedule(goal: Goal) -> Iterator[Schedule]:
    if not goal.job.oracle.waits:
        yield (schedule := OnePass(goal))
        schedule.collect_all()
    elif goal.job.oracle.can_overlap:
        with goal.job.oracle.stream(goal.seconds, goal.reserve) as stream:
            yield Overlapping(goal, stream)
    else:
        yield Rounds(goal)


class _Search:
    def __init__(self, goal: Goal, schedule: Schedule) -> None:
        self._goal, self._schedule, self._oracle = goal, schedule, goal.job.oracle
        self._shown = self._trains_until = self._pass_rate = 0.0
        self._retries = 0  # proposals in a row that held nothing new
        self._proposed_at = 0  # the revision of the trials
        self._advised: Ending | None = None
        self._reruns = Reruns(goal)
        self._began, self._calls_before = time.monotonic(), goal.job.trials.own_calls

    def ending(self) -> Ending | None:
        goal = self._goal
        if not goal.missing():
            goal.assessor.refresh()
            if not goal.missing():
                return Ending(Status.FOUND)
        if self._advised:
            return self._advised
        if goal.calls <= 0:
            return Ending(Status.QUERIES)
        if goal.seconds <= 0 or self._oracle.affordable(goal.seconds) < 1:
            return Ending(Status.TIME)
        is_exhausted = not self._schedule.in_flight and self._is_stuck()
        return Ending(Status.EXHAUSTED) if is_exhausted else None

    def _is_stuck(self) -> bool:
        """Nothing new could be proposed, and no answer has come since."""
        if self._retries > MOST_RETRIES and self._oracle.trials.revision != self._proposed_at:
            self._retries = 0
        return self._retries > MOST_RETRIES

    def _status(self) -> str:
        goal = self._goal
        text = f"{goal.progress()} in {counted(goal.job.trials.own_calls, 'call')}"
        if in_flight := self._schedule.in_flight:
            text += f", {in_flight:,} of them in flight"
        needed = goal.missing() / self._pass_rate if self._pass_rate else math.inf
        calls, made = min(needed, goal.calls), goal.job.trials.own_calls - self._calls_before
        # With a quick check, most of the time goes on thinking.
        at_this_pace = calls * (time.monotonic() - self._began) / made if made else 0
        seconds = min(goal.seconds, max(at_this_pace, self._oracle.seconds_for(calls)))
        if 1 <= seconds < math.inf:
            text += f"; about {in_words(seconds)} to go"
        return text

    def _show(self) -> None:
        if time.monotonic() > self._shown + SHOW_SECONDS:
            self._shown = time.monotonic()
            self._goal.job.show(self._status())

    def _rerun(self, request: Request, is_ending: bool = False) -> bool:
        """Submit the stored calls that are worth running again. False if there are none."""
        rows = self._reruns.due(request.size, request.pending, is_ending)
        return len(rows) > 0 and self._schedule.submit(Proposals(rows), request)

    def _is_revived(self, ending: Ending) -> bool:
        """A search with calls to spare does not end while a crash may have hidden its answer."""
        if ending.status in (Status.QUERIES, Status.TIME) or self._goal.calls <= 0:
            return False
        if not self._rerun(self._schedule.request(), True):
            return False
        self._advised, self._retries = None, 0
        return True

    def _take_turn(self) -> None:
        self._proposed_at = self._oracle.trials.revision
        request = self._schedule.request()._replace(retries=self._retries)
        if self._rerun(request):
            return
        proposals = self._schedule.previewer.calls(request)
        if proposals.ending:
            self._advised = proposals.ending
            return
        chances = proposals.chances
        self._pass_rate = float(chances.mean()) if chances is not None and len(chances) else 0.0
        self._retries = 0 if self._schedule.submit(proposals, request) else self._retries + 1
        self._show()

    def while_training(self, step: int) -> None:
        """Between the flow's steps. Training keeps at least half of the time."""
        schedule, began = self._schedule, time.monotonic()
        if step < EARLY_STEPS or began < self._trains_until:
            return
        if not self._goal.missing():
            raise _GoalMet
        self._show()
        if schedule.is_due() and schedule.calls_are_slow and not self.ending():
            self._take_turn()
            self._trains_until = 2 * time.monotonic() - began
            self._advised, self._retries = None, 0  # an unfinished flow is no ground for giving up

    def run(self) -> Ending:
        while not (end := self.ending()) or self._is_revived(end):
            if not end and self._schedule.is_due() and not self._is_stuck():
                self._take_turn()
            elif not end:
                time.sleep(POLL)
                self._show()
        return end


def search(goal: Goal, train: Training) -> Ending:
    """Calls may begin while `train` prepares the prior. With ask and tell, it raises `Waiting`."""
    with _schedule(goal) as schedule:
        under_way = _Search(goal, schedule)
        with contextlib.suppress(_GoalMet):
            train(under_way.while_training)
        end = under_way.run()
    schedule.previewer.pair()
    goal.assessor.refresh()
    end = under_way.ending() or end  # the calls that were in flight may have met the goal
    if end.status != Status.FOUND:
        goal.job.wait_for_rows_out()
    return end


def search_for_designs(goal: Goal, train: Training = lambda meanwhile: None) -> Ending:
    """For a question that ends with its search, and so hands out the batch that it waits for."""
    try:
        return search(goal, train)
    except Waiting as waiting:
        hand_out(waiting.rows, goal.job, goal.learning)
        return Ending(Status.WAITING)

"""Sending rows to a checker in batches, and tracing a failed batch to the row at fault."""

import contextlib
import math
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from inbounds.errors import CheckerError, InboundsError, warn
from inbounds.running.calls.call import LOST, Outcome
from inbounds.running.calls.pace import Pace
from inbounds.running.calls.runner import START_UP, Runner
from inbounds.running.calls.usage import Stopwatch
from inbounds.running.checker import Checker
from inbounds.trials.entries import Source
from inbounds.trials.failures import Failure, FailureKind
from inbounds.trials.jobs import Ticket
from inbounds.trials.trials import Trials

POLL = 0.1  # seconds between looks at the clock
TRACING = 3  # halving a batch down to one row costs up to this many times the batch, in all
LEAST_GRACE = 30.0  # seconds that a call in flight is waited for after a deadline
STRAGGLING = 10  # or so many times as long as the slowest call has taken
ArgumentsOf = Callable[[np.ndarray], tuple[Any, ...]]  # from rows to what the check is called with


class Recorder(NamedTuple):
    """`keep` takes rows with their answers, or with the `Failure` of their call.

    It stores them as from this `source`. A recheck has none, since it only compares them.
    """

    keep: Callable[[np.ndarray, Any], None]
    source: Source | None = None


@dataclass
class Batch:
    rows: np.ndarray
    record: Recorder
    number: int = 0  # its place among the ledger's calls, once it is sent
    alone: bool = False  # a lost row is tried once with nothing beside it


@dataclass
class Backlog:
    """The rows that are `waiting` to be sent, in their order, and the calls that are under way."""

    waiting: np.ndarray
    record: Recorder
    budget: float
    deadline: float
    total: int = 0  # the rows that were offered together, which share the workers evenly
    is_wanted: Callable[[], bool] = lambda: True  # whether another of them should be sent now
    retries: deque[Batch] = field(default_factory=deque)
    running: dict[Future[Outcome], Batch] = field(default_factory=dict)
    failure: str = ""
    is_interrupted: bool = False

    @property
    def in_flight(self) -> np.ndarray:
        batches = [*self.running.values(), *self.retries]
        return np.concatenate([self.waiting[:0], *(batch.rows for batch in batches)])


class Dispatcher:
    """Sends batches that take about a second each. Its calls end with this process."""

    waits = True  # for a call's answer

    def __init__(
        self, checker: Checker, runner: Runner, trials: Trials, arguments_of: ArgumentsOf
    ) -> None:
        self.schema, self.checker, self.trials = trials.schema, checker, trials
        self.runner, self.pace, self.stopwatch = runner, Pace(checker.timeout), Stopwatch()
        self._arguments_of = arguments_of
        self.errors = 0  # rows whose call failed, and that were counted as invalid
        self.on_files_read: Callable[[Collection[str]], object] = lambda files: None
        self.on_failure: Callable[[str], object] = lambda message: None

    @property
    def continues_jobs(self) -> bool:
        """Whether this question goes on from where another process left its calls."""
        return False

    @property
    def prepaid_rechecks(self) -> np.ndarray:
        """The rows that another process sent to be rechecked, and that `ask` can take over."""
        return self.schema.no_values()

    @property
    def in_flight(self) -> np.ndarray:
        """The rows that are running between one `ask` and the next."""
        return self.schema.no_values()

    @contextmanager
    def resuming(
        self, recorder: Callable[[Source], Recorder], budget: float, check_state: str
    ) -> Iterator[None]:
        """The block rechecks stored results. After it, the calls that were left running are taken over.

        A recheck that was sent under another `check_state` says nothing of today's check.
        """
        yield

    def new_backlog(
        self, rows: np.ndarray, record: Recorder, budget: float, seconds: float
    ) -> Backlog:
        return Backlog(rows, record, budget, time.monotonic() + seconds, len(rows))

    def within(self, seconds: float) -> float:
        """The rows that should take no more than `seconds`."""
        speed = self.pace.seconds_a_row
        return max(0, seconds) * self.runner.slots / speed if speed else math.inf

    def ask(
        self, values: np.ndarray, budget: float, seconds: float, record: Recorder
    ) -> np.ndarray:
        """Send `values` and wait for them. Returns the rows that were sent but never judged."""
        backlog = self.new_backlog(values, record, budget, seconds)
        with self.draining(backlog):
            self.fill(backlog)
            while self._must_wait(backlog, values):
                wait(backlog.running, timeout=POLL, return_when=FIRST_COMPLETED)
                self.collect(backlog)
                self.fill(backlog)
        return self.conclude(backlog)

    def _must_wait(self, backlog: Backlog, asked: np.ndarray) -> bool:
        return bool(backlog.running) and not self.is_overdue(backlog)

    def is_overdue(self, backlog: Backlog) -> bool:
        """Calls in flight are paid for, so the deadline ends only those that seem to hang."""
        if not self.pace.slowest or self.checker.timeout:
            return False
        grace = max(LEAST_GRACE, STRAGGLING * self.pace.slowest)
        late = time.monotonic() > backlog.deadline + grace
        return late and not any(future.done() for future in backlog.running)

    @contextmanager
    def draining(self, backlog: Backlog) -> Iterator[None]:
        """An error lets the calls in flight finish. An interrupt keeps only those that have."""
        try:
            yield
        except Exception:
            self._drain(backlog)
            raise
        except KeyboardInterrupt:
            backlog.is_interrupted = True
            self._drain(backlog)
            raise
        finally:
            self.stopwatch.set(running=False)
            self._leave(backlog)

    def _leave(self, backlog: Backlog) -> None:
        for future in backlog.running:
            future.cancel()

    def _drain(self, backlog: Backlog) -> None:
        """Keep the answers of the calls in flight, which are paid for."""
        deadline = time.monotonic() + START_UP + (self.checker.timeout or math.inf)
        while backlog.running:
            for future in wait(backlog.running, timeout=POLL, return_when=FIRST_COMPLETED).done:
                batch = backlog.running.pop(future)
                with contextlib.suppress(InboundsError):  # the first error is the one to report
                    if not isinstance(answers := _outcome(future).answers, Failure):
                        batch.record.keep(batch.rows, answers)
            try:
                self.runner.poll()
            except InboundsError:  # the others will never end
                return
            if time.monotonic() >= deadline or backlog.is_interrupted or self.is_overdue(backlog):
                return

    def conclude(self, backlog: Backlog) -> np.ndarray:
        """Report a failure that was not traced. Returns the rows that were sent but never judged."""
        untraced = np.concatenate([backlog.waiting[:0], *(batch.rows for batch in backlog.retries)])
        if len(untraced) and self.checker.on_error == "raise":
            cause = f"It is one of {len(untraced)} rows in a call that failed:\n{backlog.failure}"
            raise self._error(untraced, cause)
        if backlog.running:
            warn(
                f"{len(backlog.running):,} calls seemed to hang past the time limit, and were given up."
            )
        if backlog.failure and not self.errors and not len(untraced):
            message = (
                f"A checker call failed, but its rows passed when asked again.\n{backlog.failure}"
            )
            warn(message)
        return backlog.in_flight

    def _next_batch(self, backlog: Backlog) -> Batch | None:
        """The rows of a failed call go first. No batch is larger than the budget and time allow."""
        left, spare = backlog.deadline - time.monotonic(), backlog.budget - self.trials.calls
        if left <= 0 or (most := min(spare, self.within(left))) < 1:
            return None
        if backlog.retries:
            if backlog.retries[0].alone and backlog.running:
                return None
            batch = backlog.retries.popleft()
            if len(batch.rows) > most:
                backlog.retries.appendleft(Batch(batch.rows[int(most) :], batch.record))
                batch.rows = batch.rows[: int(most)]
            return batch
        if not len(backlog.waiting) or not backlog.is_wanted():
            return None
        rows, backlog.waiting = np.split(backlog.waiting, [self._batch_size(backlog, most)])
        return Batch(rows, backlog.record)

    def _batch_size(self, backlog: Backlog, most: float) -> int:
        slots, spare = self.runner.slots, backlog.budget - self.trials.calls
        if self.checker.on_error == "invalid":  # keep what tracing a failure would cost
            most = max(1, min(most, spare / TRACING / slots))
        return int(min(self.pace.size(backlog.total, slots), most))

    def _ticket(self, batch: Batch) -> Ticket:
        """What a runner must keep with a call that may outlast this process."""
        return Ticket(batch.number, "", batch.record.source)

    def fill(self, backlog: Backlog) -> None:
        """Give every free worker a batch."""
        while len(backlog.running) < self.runner.slots:
            if any(batch.alone for batch in backlog.running.values()):
                return
            if not (batch := self._next_batch(backlog)):
                return
            batch.number, rows = self.trials.next_batch, batch.rows
            pay = partial(self.trials.spend, len(rows), rows if self.schema.columns else None)
            self.stopwatch.set(running=True)
            future = self.runner.submit(self._arguments_of(rows), self._ticket(batch), pay)
            backlog.running[future] = batch

    def collect(self, backlog: Backlog) -> None:
        """Record the calls that have finished."""
        self.runner.poll()
        for future, batch in list(backlog.running.items()):
            if future.done():
                self._take(backlog, future, batch)

    def _take(self, backlog: Backlog, future: Future[Outcome], batch: Batch) -> None:
        del backlog.running[future]
        self.stopwatch.set(running=bool(backlog.running))
        self.runner.close_call(future)
        self._settle(backlog, batch, _outcome(future))

    def _settle(self, backlog: Backlog, batch: Batch, outcome: Outcome) -> None:
        rows = batch.rows
        self.stopwatch.in_calls += outcome.seconds
        if not isinstance(failure := outcome.answers, Failure):
            batch.record.keep(rows, outcome.answers)
            self.on_files_read(outcome.files_read)
            # Each failure costs a batch's worth of repeats, so frequent failures keep batches small.
            cap = 0.1 * self.trials.calls / self.errors if self.errors else math.inf
            self.pace.answered(len(rows), outcome.seconds, cap)
            return
        self.pace.failed(len(rows))
        backlog.failure = failure.message
        if not backlog.is_interrupted:  # the same signal may have ended the call, in any way
            self._fail(backlog, batch, failure)

    def _fail(self, backlog: Backlog, batch: Batch, failure: Failure) -> None:
        if len(rows := batch.rows) > 1:
            halves = np.array_split(rows, 2)
            backlog.retries.extendleft(Batch(half, batch.record) for half in reversed(halves))
        elif failure.kind == FailureKind.LOST_WORKER and not batch.alone:
            backlog.retries.append(Batch(rows, batch.record, alone=True))
        elif self.checker.on_error == "invalid":
            self._record_failure(batch, failure)
        else:
            raise self._error(rows, failure.message)

    def _record_failure(self, batch: Batch, failure: Failure) -> None:
        self.errors += 1
        batch.record.keep(batch.rows, failure)
        self.on_failure(failure.message)

    def _error(self, rows: np.ndarray, failure: str) -> CheckerError:
        shown = "an image"
        if self.schema.columns:
            cells = self.schema.frame(rows[:1]).astype(object).iloc[0].items()
            shown = "this row:\n  " + ", ".join(f"{name}={value!r}" for name, value in cells)
        return CheckerError(
            f"The checker failed on {shown}\n{failure}\nFix the checker, or count such rows as "
            'invalid with Checker(..., on_error="invalid") or --on-error invalid.'
        )


def _outcome(future: Future[Outcome]) -> Outcome:
    try:
        return future.result()
    except InboundsError:
        raise
    except Exception as error:  # the executor's own trouble, which says nothing about the rows
        if type(error).__name__ == "KilledWorker":
            return LOST
        raise CheckerError(f"The executor broke, so a checker call crashed: {error!r}") from error

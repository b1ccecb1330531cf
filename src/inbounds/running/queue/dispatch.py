"""The dispatcher of a queue. Its calls in flight belong to the run folder, and not to one process."""

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress

import numpy as np

from inbounds.errors import (
    CheckerError,
    InboundsError,
    OtherChecker,
    RecheckQueued,
    StillQueued,
    warn,
)
from inbounds.running.calls.call import Outcome
from inbounds.running.calls.dispatch import ArgumentsOf, Backlog, Batch, Recorder
from inbounds.running.calls.single_runs import SingleRunDispatcher
from inbounds.running.checker import Checker
from inbounds.running.queue.runner import NotRun, QueueRunner, note_on_open_jobs
from inbounds.trials.entries import Source, among, row_key
from inbounds.trials.failures import Failure, FailureKind
from inbounds.trials.jobs import Ticket
from inbounds.trials.trials import Trials

Jobs = dict[Future[Outcome], tuple[np.ndarray, Ticket]]  # each with its row, (1, columns)


class QueueDispatcher(SingleRunDispatcher):
    """A recheck's jobs are kept until it has ended, so that it can be replayed."""

    runner: QueueRunner

    def __init__(
        self, checker: Checker, runner: QueueRunner, trials: Trials, arguments_of: ArgumentsOf
    ) -> None:
        super().__init__(checker, runner, trials, arguments_of)
        assert checker.queue
        self.waits, self._run_dir = checker.queue.wait, trials.file.path.parent
        self._running: dict[Future[Outcome], Batch] = {}
        self._inherited: Jobs = {}  # of other processes, and not yet taken over
        self._rechecks: list[Future[Outcome]] = []
        for future, ticket in runner.attach():
            stored = bytes.fromhex(ticket.row)
            rows, is_held = trials.file.codebook.from_file([stored])
            is_recorded = ticket.source is not None and trials.file.has_answer(stored, ticket.batch)
            is_uncounted = ticket.batch >= trials.next_batch and not runner.is_submitted(future)
            if is_uncounted or is_recorded:
                runner.close_call(future)
            elif is_held[0]:
                self._inherited[future] = rows, ticket
            else:  # it waits, like a stored result, until the study has its columns again
                runner.leave_for_later(future)
                warn(
                    "A job was sent with other columns, and is collected once the study has those again."
                )

    @property
    def continues_jobs(self) -> bool:
        is_repeated = not self.waits and self.trials.repeats_last_question
        return not len(self.prepaid_rechecks) and (bool(self._inherited) or is_repeated)

    @property
    def prepaid_rechecks(self) -> np.ndarray:
        rows = (row for row, ticket in self._inherited.values() if ticket.source is None)
        return np.concatenate([self.schema.no_values(), *rows])

    @property
    def in_flight(self) -> np.ndarray:
        batches = self._running.values()
        return np.concatenate([self.trials.schema.no_values(), *(each.rows for each in batches)])

    def new_backlog(
        self, rows: np.ndarray, record: Recorder, budget: float, seconds: float
    ) -> Backlog:
        """Of the `rows`, those that already have a job are not sent again."""
        is_new = ~among(rows, self.in_flight)
        for i in np.flatnonzero(is_new) if record.source is None else ():
            for future, (row, ticket) in self._inherited.items():
                if ticket.source is None and row_key(row[0]) == row_key(rows[i]):
                    self._running[future], is_new[i] = Batch(row, record, ticket.batch), False
                    del self._inherited[future]
                    break
        backlog = super().new_backlog(rows[is_new], record, budget, seconds)
        backlog.running = self._running
        return backlog

    @contextmanager
    def resuming(
        self, recorder: Callable[[Source], Recorder], budget: float, check_state: str
    ) -> Iterator[None]:
        self.runner.check_state = check_state
        for future, (_, ticket) in list(self._inherited.items()):
            if ticket.source is None and ticket.check_state != check_state:
                del self._inherited[future]
                self.runner.close_call(future)
        try:
            yield
        except (OtherChecker, CheckerError) as error:
            if not isinstance(error, NotRun):
                self._end_recheck()
            raise
        self._end_recheck()
        for future, (rows, ticket) in self._inherited.items():
            self._running[future] = Batch(rows, recorder(Source(ticket.source or 0)), ticket.batch)
            self.trials.reopen(rows[among(rows, self.trials.rows(Source.FAILED))])
        self._inherited = {}
        backlog = self.new_backlog(self.in_flight, recorder(Source.ASKED), budget, math.inf)
        with self.draining(backlog):
            self.stopwatch.set(running=bool(backlog.running))
            self.collect(backlog)
            self.fill(backlog)

    def _ticket(self, batch: Batch) -> Ticket:
        stored = self.trials.file.encoded(batch.rows)[0]
        return Ticket(batch.number, stored.hex(), batch.record.source)

    def _end_recheck(self) -> None:
        unclaimed = [future for future, (_, each) in self._inherited.items() if each.source is None]
        for future in [*self._rechecks, *unclaimed, *self._running]:
            self._inherited.pop(future, None)
            self.runner.close_call(future)
        self._rechecks = []
        self._running.clear()

    def _must_wait(self, backlog: Backlog, asked: np.ndarray) -> bool:
        """Only for the rows that were asked for, and for a slot."""
        can_send = len(backlog.waiting) or backlog.retries
        is_pending = among(asked, self.in_flight).any()
        if not (
            is_pending or (can_send and backlog.running and self.trials.calls < backlog.budget)
        ):
            return False
        if not self.waits:
            self.runner.poll()  # which submits
            if not any(future.done() for future in backlog.running):
                waiting = RecheckQueued if backlog.record.source is None else StillQueued
                raise waiting(note_on_open_jobs(self._run_dir) or "Ask again, to collect the jobs.")
        return not self.is_overdue(backlog)

    def is_overdue(self, backlog: Backlog) -> bool:
        """Nothing is lost by leaving jobs at the deadline."""
        return time.monotonic() > backlog.deadline

    def _leave(self, backlog: Backlog) -> None:
        """The jobs go on."""

    def _drain(self, backlog: Backlog) -> None:
        """Refused jobs cost no call. The others go on, and are collected by the next question."""
        for future, batch in list(backlog.running.items()):
            if future.done() and isinstance(future.exception(), NotRun):
                with suppress(InboundsError):
                    self._take(backlog, future, batch)

    def conclude(self, backlog: Backlog) -> np.ndarray:
        return backlog.in_flight

    def _take(self, backlog: Backlog, future: Future[Outcome], batch: Batch) -> None:
        del backlog.running[future]
        self.stopwatch.set(running=bool(backlog.running))
        if error := future.exception():
            self.runner.close_call(future)
            if isinstance(error, NotRun):
                self.trials.refund(batch.number, len(batch.rows))
            raise error
        if batch.record.source is None:
            self._rechecks.append(future)
        try:
            self._settle(backlog, batch, future.result())
        finally:  # an output that is refused has been stored all the same
            stored = self.trials.file.encoded(batch.rows)[0]
            if batch.record.source is not None and self.trials.file.has_answer(
                stored, batch.number
            ):
                self.runner.close_call(future)

    def _fail(self, backlog: Backlog, batch: Batch, failure: Failure) -> None:
        """The loss of a job says nothing about its design, which is sent once more."""
        earlier = len(self.trials.failures_of(row_key(batch.rows[0])))
        self._record_failure(batch, failure)
        is_cluster_fault = failure.kind in (FailureKind.LOST_JOB, FailureKind.LOST_WORKER)
        if is_cluster_fault and not earlier and batch.record.source is not None:
            self.trials.reopen(batch.rows)
            backlog.retries.append(Batch(batch.rows, batch.record))

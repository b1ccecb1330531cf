"""Sending rows to a checker in batches, and tracing a failed batch to the row at fault."""

import contextlib
import math
import time
import warnings
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from inbounds.checking.calls.call import LOST, Call, Outcome
from inbounds.checking.calls.pace import BATCH_SECONDS, Pace
from inbounds.checking.calls.runner import Runner
from inbounds.checking.checker import Checker
from inbounds.checking.ledger.ledger import Ledger
from inbounds.data.schema import Schema
from inbounds.errors import CheckerError, InboundsError, InboundsWarning

TRACING = 3  # halving a batch down to one row costs up to this many times the batch, in all
START_UP = 60.0  # seconds that an executor may take to start a call which it says is running


@dataclass
class _Batch:
    rows: np.ndarray
    alone: bool = False  # a lost row is tried once with nothing beside it
    running_since: float = math.inf


@dataclass
class _Errand:
    """One request. `record` takes rows with their answers, or with None if the checker failed."""

    waiting: np.ndarray
    budget: float
    deadline: float
    record: Callable[[np.ndarray, Any], None]
    retries: deque[_Batch] = field(default_factory=deque)
    running: dict[Future[Outcome], _Batch] = field(default_factory=dict)
    failure: str = ""


class Dispatcher:
    def __init__(self, schema: Schema, checker: Checker, call: Call, ledger: Ledger) -> None:
        self.schema, self.checker, self.ledger, self.errors = schema, checker, ledger, 0
        self.runner, self.pace = Runner(checker, call), Pace(checker.timeout)

    def within(self, seconds: float) -> float:
        """The rows that should take no more than `seconds`."""
        speed = self.pace.seconds_a_row
        return max(0, seconds) * self.runner.slots / speed if speed else math.inf

    def ask(
        self,
        values: np.ndarray,
        budget: float,
        seconds: float,
        record: Callable[[np.ndarray, Any], None],
    ) -> np.ndarray:
        """Returns the rows of failed batches that there was no budget or time left to trace."""
        errand = _Errand(values, budget, time.monotonic() + seconds, record)
        try:
            while True:
                self._fill(errand, len(values))
                grace = 2 * (BATCH_SECONDS + self.pace.seconds_a_row)
                overdue = time.monotonic() > errand.deadline + grace
                done = wait(errand.running, timeout=0.1, return_when=FIRST_COMPLETED).done
                if not errand.running or (overdue and not done):
                    break
                self._collect(errand)
        except InboundsError:
            self._land(errand, errand.deadline)
            raise
        except KeyboardInterrupt:
            self._land(errand, time.monotonic())
            raise
        finally:
            for future in errand.running:
                future.cancel()
        untraced = np.concatenate([values[:0], *(batch.rows for batch in errand.retries)])
        if len(untraced) and self.checker.on_error == "raise":
            cause = f"It is one of {len(untraced)} rows in a call that failed:\n{errand.failure}"
            raise self._error(untraced, cause)
        if errand.failure and not self.errors and not len(untraced):
            message = (
                f"A checker call failed, but its rows passed when asked again.\n{errand.failure}"
            )
            warnings.warn(message, InboundsWarning, stacklevel=2)
        return untraced

    def _fill(self, errand: _Errand, total: int) -> None:
        slots = self.runner.slots
        while len(errand.running) < slots and not any(b.alone for b in errand.running.values()):
            left, spare = errand.deadline - time.monotonic(), errand.budget - self.ledger.calls
            room = min(spare, self.within(left)) if left > 0 else 0
            if room < 1 or not (errand.retries or len(errand.waiting)):
                return
            if errand.retries:
                if errand.retries[0].alone and errand.running:
                    return
                batch = errand.retries.popleft()
                if len(batch.rows) > room:
                    errand.retries.appendleft(_Batch(batch.rows[int(room) :]))
                    batch.rows = batch.rows[: int(room)]
            else:
                if self.checker.on_error == "invalid":  # keep what tracing a failure would cost
                    room = max(1, min(room, spare / TRACING / slots))
                size = int(min(self.pace.size(total, slots), room))
                batch, errand.waiting = _Batch(errand.waiting[:size]), errand.waiting[size:]
            self.ledger.spend(len(batch.rows))
            try:
                errand.running[self.runner.start(self.schema.arguments(batch.rows))] = batch
            except RuntimeError as error:
                raise CheckerError(f"The executor takes no more calls: {error}") from error

    def _collect(self, errand: _Errand) -> None:
        for future, batch in list(errand.running.items()):
            if future.done():
                del errand.running[future]
                self._settle(errand, batch, _outcome(future))
            elif self.checker.executor and (timeout := self.checker.timeout) and future.running():
                batch.running_since = min(batch.running_since, time.monotonic())
                if time.monotonic() - batch.running_since > START_UP + 4 * timeout:
                    raise CheckerError(
                        "A call on the executor hung where its timeout cannot reach it. Use "
                        "workers= without an executor, whose processes can be stopped."
                    )

    def _land(self, errand: _Errand, deadline: float) -> None:
        """Keep the answers of the calls in flight, which are paid for, if they come by `deadline`."""
        if timeout := self.checker.timeout:
            deadline = min(deadline, time.monotonic() + START_UP + timeout)
        while errand.running:
            for future in wait(errand.running, timeout=0.1, return_when=FIRST_COMPLETED).done:
                rows = errand.running.pop(future).rows
                with contextlib.suppress(InboundsError):  # the first error is the one to report
                    if (answers := _outcome(future).answers) is not None:
                        errand.record(rows, answers)
            if time.monotonic() >= deadline:
                return

    def _settle(self, errand: _Errand, batch: _Batch, outcome: Outcome) -> None:
        rows = batch.rows
        if outcome.answers is not None:
            errand.record(rows, outcome.answers)
            # Each failure costs a batch's worth of repeats, so frequent failures keep batches small.
            cap = 0.1 * self.ledger.calls / self.errors if self.errors else math.inf
            self.pace.answered(len(rows), outcome.seconds, cap)
            return
        self.pace.failed(len(rows))
        errand.failure = outcome.failure
        if len(rows) > 1:
            errand.retries.extendleft(map(_Batch, np.array_split(rows, 2)[::-1]))
        elif outcome.lost and not batch.alone:
            errand.retries.append(_Batch(rows, alone=True))
        elif self.checker.on_error == "invalid":
            self.errors += 1
            errand.record(rows, None)
        else:
            raise self._error(rows, outcome.failure)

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

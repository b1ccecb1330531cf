"""The oracle: the one way to the user's check. It calls only what is allowed, unknown and affordable."""

import math
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import pandas as pd

from inbounds.errors import CheckerError
from inbounds.running.calls.dispatch import Dispatcher, Recorder
from inbounds.running.calls.stream import Stream
from inbounds.running.calls.usage import TimeUse
from inbounds.running.checker import Checker
from inbounds.running.dispatching import dispatcher_for
from inbounds.running.exchange.requests import Requests
from inbounds.running.solver.rounding import rounding_for
from inbounds.training.precision import is_users_precision, users_precision
from inbounds.training.threads import users_threads
from inbounds.trials.budget import Budget
from inbounds.trials.curves import refuse_bad_axes
from inbounds.trials.entries import UNKNOWN, VALID, Results, Source, row_keys
from inbounds.trials.failures import Failure, FailureKind
from inbounds.trials.journal import CURRENT_JOURNAL
from inbounds.trials.trials import Trials

UNJUDGED = -2  # the state of a row that was sent, but whose call failed untraced or ran out of time


class Waiting(Exception):
    """The `rows` must be run elsewhere before the run can go on."""

    def __init__(self, rows: np.ndarray) -> None:
        super().__init__()
        self.rows = rows


class Oracle:
    """Judges values by the domain, which is free, and then by the checker, if there is one.

    A check that is run elsewhere cannot be called: `requests` are then the rows that it has been
    handed. Any error that leaves an oracle's `with` block takes the answers so far with it.
    """

    def __init__(self, trials: Trials, checker: Checker | None, budget: Budget) -> None:
        self.trials, self.checker, self.budget = trials, checker, budget
        self.schema, self.specification = trials.schema, trials.specification
        self.requests: Requests | None = None
        self.on_progress: Callable[[int], object] = lambda rows: None
        self.rounding = rounding_for(checker, trials.domain)
        self.files_read: set[str] = set()  # by a Python function, before `on_files_read` is set
        self.on_files_read: Callable[[Collection[str]], object] = self.files_read.update
        self._first_outputs: set[str] | None = None
        self._dispatcher: Dispatcher | None = None
        if checker:
            self._dispatcher = dispatcher_for(checker, trials)
            self._dispatcher.on_files_read = lambda files: self.on_files_read(files)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if self._dispatcher:
            self._dispatcher.runner.close()
        if error and not isinstance(error, GeneratorExit):
            self._attach_answers(error)

    def _attach_answers(self, error: BaseException) -> None:
        rows = self.trials.rows()
        answers = {
            "rows": self.schema.batch(rows),
            "verdicts": self.trials.states(rows) == VALID,
            "outputs": self.trials.results(rows).frame() if self.trials.names else None,
        }
        vars(error)["answers"] = SimpleNamespace(**answers)

    @property
    def remaining(self) -> float:
        return self.budget.remaining

    @property
    def remaining_rechecks(self) -> float:
        """With those that are already in a queue."""
        return self.remaining + len(self.prepaid_rechecks)

    @property
    def prepaid_rechecks(self) -> np.ndarray:
        return self._dispatcher.prepaid_rechecks if self._dispatcher else self.schema.no_values()

    @property
    def errors(self) -> int:
        """The rows on which the checker failed, and that were counted as invalid."""
        return self._dispatcher.errors if self._dispatcher else 0

    @property
    def slots(self) -> int:
        """The calls that can run at once."""
        return self._dispatcher.runner.slots if self._dispatcher else 1

    @property
    def can_overlap(self) -> bool:
        """Whether several calls can run while this thread computes, in float32."""
        if self.checker and self.checker.queue:
            return self.waits
        shares_process = bool(self.checker and self.checker.executor)  # or it may
        return self.slots > 1 and (is_users_precision() or not shares_process)

    def stream(self, seconds: float, reserve: int) -> Stream:
        """For calls during the next `seconds` that leave `reserve` of the budget."""
        assert self._dispatcher
        self._dispatcher.runner.warm_up()
        rows, budget = self.schema.no_values(), self.budget.ceiling - reserve
        backlog = self._dispatcher.new_backlog(rows, self.recorder(Source.ASKED), budget, seconds)
        return Stream(self._dispatcher, backlog)

    def recorder(self, source: Source) -> Recorder:
        return Recorder(partial(self.record, source=source), source)

    @property
    def waits(self) -> bool:
        """False if a call that has not ended raises `StillQueued`."""
        return not self._dispatcher or self._dispatcher.waits

    @property
    def continues_jobs(self) -> bool:
        """Whether this question goes on with the jobs that another process left in a queue."""
        return bool(self._dispatcher and self._dispatcher.continues_jobs)

    @property
    def pending(self) -> np.ndarray:
        """The rows that are out with the user, or in a queue."""
        if self.requests:
            return self.requests.open()
        return self._dispatcher.in_flight if self._dispatcher else self.schema.no_values()

    def resuming(self, check_state: str) -> AbstractContextManager[None]:
        """See `Dispatcher.resuming`."""
        if not self._dispatcher:
            return nullcontext()
        return self._dispatcher.resuming(self.recorder, self.budget.ceiling, check_state)

    def time_use(self, seconds: float, cheap_seconds: float = 0) -> TimeUse | None:
        """Of a run that has taken `seconds`; None if it has called nothing."""
        if not self._dispatcher or not (watch := self._dispatcher.stopwatch).checking:
            return None
        return TimeUse(seconds, watch.checking, watch.in_calls, self.slots, cheap_seconds)

    def affordable(self, seconds: float) -> float:
        """The rows that the budget allows and that should take no more than `seconds`."""
        return min(
            self.remaining, self._dispatcher.within(seconds) if self._dispatcher else math.inf
        )

    def seconds_for(self, rows: float) -> float:
        """At the speed seen so far."""
        return rows / self._dispatcher.within(1.0) if self._dispatcher else 0.0

    def unasked(self, values: np.ndarray) -> np.ndarray:
        """The distinct, allowed `values` that have no verdict and are not out with the user.

        They are returned as a solver's deck will have them.
        """
        values = self.trials.unknown(values)
        if (written := self.rounding.designs(values)) is not values:
            values = self.trials.unknown(
                np.where(self.trials.is_build(values)[:, None], values, written)
            )
        return values[~self.requests.includes(values)] if self.requests else values

    def judge(
        self, values: np.ndarray, seconds: float = math.inf, source: Source = Source.ASKED
    ) -> np.ndarray:
        """Verdicts for `values`, or for as many leading rows as the budget and `seconds` allow."""
        states = self.states(values, seconds, source)
        return states[: np.append(states < 0, True).argmax()] == VALID

    def states(
        self, values: np.ndarray, seconds: float = math.inf, source: Source = Source.ASKED
    ) -> np.ndarray:
        """For each row: `VALID`, `INVALID`, `UNKNOWN` or `UNJUDGED`."""
        states = self.trials.may_call(values).astype(np.int8)
        if not self.checker and not self.requests:
            return states
        open_rows = np.flatnonzero(states)
        keys, new = row_keys(values[open_rows]), dict[bytes, int]()
        for i in np.flatnonzero(self.trials.lookup(keys) == UNKNOWN):
            new.setdefault(keys[i], open_rows[i])
        untraced = set(row_keys(self.ask(values[list(new.values())], seconds, source)))
        states[open_rows] = self.trials.lookup(keys)
        if untraced:
            states[open_rows[[key in untraced for key in keys]]] = UNJUDGED
        return states

    def ask(
        self, values: np.ndarray, seconds: float = math.inf, source: Source = Source.ASKED
    ) -> np.ndarray:
        """Have `values` run, known or not. Returns those that were sent but never judged."""
        if not self.requests:
            return self._send(values, seconds, self.recorder(source))
        out, new = self.requests.is_out(values), ~self.requests.includes(values)
        if (wanted := out | (new & (np.cumsum(new) <= self.remaining))).any():
            raise Waiting(values[wanted])
        return values[~out & ~new]  # other designs were run in their place

    def _send(self, values: np.ndarray, seconds: float, record: Recorder) -> np.ndarray:
        if not self._dispatcher:
            return values[:0]
        self.rounding.refuse_distorted(values)
        with users_precision(), users_threads():
            return self._dispatcher.ask(values, self.budget.ceiling, seconds, record)

    def ask_again(self, values: np.ndarray) -> list[tuple[np.ndarray, Any]]:
        """Batches of rows with fresh answers, which are counted but not stored."""
        found: list[tuple[np.ndarray, Any]] = []
        self._send(values, math.inf, Recorder(lambda *batch: found.append(batch)))
        return found

    def record(self, rows: np.ndarray, answers: Any, source: Source = Source.ASKED) -> None:
        """`answers` are verdicts or named outputs, or the `Failure` of the call."""
        self.on_progress(len(rows))
        if journal := CURRENT_JOURNAL.get():
            journal.add(self.schema, rows, answers)
        invalid = np.zeros(len(rows), dtype=bool)
        if isinstance(answers, Failure):
            source = source if source == Source.WITHHELD else Source.FAILED
            self.trials.record(rows, invalid, source, failure=answers)
        elif not isinstance(answers, pd.DataFrame):
            self.trials.record(rows, answers, source)
        elif not len(answers.columns):  # the solver failed on every row, and named no output
            self.trials.record(rows, invalid, source, failure=Failure(FailureKind.NAN))
        else:
            self._record_outputs(rows, answers, source)

    def _record_outputs(self, rows: np.ndarray, outputs: pd.DataFrame, source: Source) -> None:
        """They are stored before they can be refused, since they are paid for."""
        columns = set(map(str, self.schema.names))
        results = Results.of(outputs[[name for name in outputs if name not in columns]])
        self.specification.recognise(results.names, results.axes)
        self.trials.record(rows, self.specification.states(rows, results), source, results)
        if twice := columns & set(outputs):
            raise CheckerError(
                f"The simulator's output {min(twice)!r} is also a column of the data. Rename it "
                "or, if that column holds earlier results, name it in outputs= (--outputs)."
            )
        self._first_outputs = self._first_outputs or set(outputs)
        if odd := self._first_outputs ^ set(outputs):
            raise CheckerError(
                f"The simulator gave the output {min(odd)!r} in some calls only. It must name the "
                "same outputs each time, with NaN where the solver failed."
            )
        refuse_bad_axes(self.trials.stored(rows))
        if not results.failed.all() or self.trials.axes or not self.specification.reductions:
            self.specification.require(results.names)  # which needs to know the names of any axes
        self.trials.refuse_misreading(rows)

"""The oracle: the one way to the user's check. It counts calls, keeps the budget and asks once."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from inbounds.checking.answers import as_outputs, as_verdicts
from inbounds.checking.calls.call import Call
from inbounds.checking.calls.dispatch import Dispatcher, Errand
from inbounds.checking.calls.program import Program, SimulatorProgram
from inbounds.checking.calls.stream import Stream
from inbounds.checking.calls.usage import TimeUse
from inbounds.checking.checker import Checker
from inbounds.checking.exchange.requests import Requests
from inbounds.checking.ledger.entries import UNKNOWN, VALID, Results, Source, row_keys
from inbounds.checking.ledger.ledger import Ledger
from inbounds.checking.specification import Specification
from inbounds.data.rules.rules import Rule, all_hold
from inbounds.data.schema import Schema
from inbounds.errors import CheckerError, SamplingError
from inbounds.flow.precision import is_users_precision, users_precision
from inbounds.flow.threads import users_threads

UNJUDGED = -2  # the state of a row that was sent, but whose call failed untraced or ran out of time


class OutOfQueries(Exception):
    """The budget or the time ran out in the middle of a step that needs every answer."""


class Waiting(Exception):
    """The `rows` must be run elsewhere before the run can go on."""

    def __init__(self, rows: np.ndarray) -> None:
        super().__init__()
        self.rows = rows


class Answered(NamedTuple):
    """One call's rows, with a checker's verdicts or a simulator's outputs; None if it failed."""

    schema: Schema
    rows: np.ndarray
    answers: Any


_listener: ContextVar[Callable[[Answered], None] | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Callable[[Answered], None]) -> Iterator[None]:
    """Within the block, `listener` hears of every answer that any oracle gets."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


class Oracle:
    """Judges values by the rules, which are free, and then by the checker, if there is one.

    With a `specification`, the checker is a simulator, and its outputs are judged by that. A check
    that is run elsewhere cannot be called: `requests` are then the rows that it has been handed.
    Any error that leaves an oracle's `with` block takes the answers so far with it.
    """

    def __init__(
        self,
        schema: Schema,
        checker: Checker | None,
        rules: Sequence[Rule],
        ledger: Ledger,
        budget: float = math.inf,
        specification: Specification | None = None,
    ) -> None:
        self.schema, self.checker, self.rules, self.ledger = schema, checker, rules, ledger
        self.budget, self.specification = budget, specification
        self.requests: Requests | None = None
        self.on_progress: Callable[[int], object] = lambda rows: None
        self._first_outputs: set[str] | None = None
        self._sender: Dispatcher | None = None
        if checker:
            program, read = (
                (SimulatorProgram, as_outputs) if specification else (Program, as_verdicts)
            )
            check = program(checker.check) if isinstance(checker.check, str) else checker.check
            self._sender = Dispatcher(schema, checker, Call(check, read), ledger)
        if specification:
            ledger.judge_again(specification.states)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if self._sender:
            self._sender.runner.close()
        if error and not isinstance(error, GeneratorExit):
            self._attach_answers(error)

    def _attach_answers(self, error: BaseException) -> None:
        rows = self.ledger.rows()
        answers = {
            "rows": self.schema.batch(rows),
            "verdicts": self.ledger.states(rows) == VALID,
            "outputs": self.ledger.results(rows).frame() if self.ledger.names else None,
        }
        vars(error)["answers"] = SimpleNamespace(**answers)
        if not isinstance(error, SamplingError):  # whose rows are those that passed
            vars(error).update(answers)

    @property
    def remaining(self) -> float:
        return max(0, self.budget - self.ledger.calls)

    @property
    def errors(self) -> int:
        """The rows on which the checker failed, and that were counted as invalid."""
        return self._sender.errors if self._sender else 0

    @property
    def slots(self) -> int:
        """The calls that can run at once."""
        return self._sender.runner.slots if self._sender else 1

    @property
    def can_overlap(self) -> bool:
        """Whether several calls can run while this thread computes, in float32."""
        shares_process = bool(self.checker and self.checker.executor)  # or it may
        return self.slots > 1 and (is_users_precision() or not shares_process)

    def stream(self, seconds: float, reserve: int) -> Stream:
        """For calls during the next `seconds` that leave `reserve` of the budget."""
        assert self._sender
        self._sender.runner.warm_up()
        limits = self.budget - reserve, time.monotonic() + seconds
        return Stream(self._sender, Errand(self.schema.no_values(), self.record, *limits))

    def time_use(self, seconds: float) -> TimeUse | None:
        """Of a run that has taken `seconds`; None if it has called nothing."""
        if not self._sender or not (watch := self._sender.stopwatch).checking:
            return None
        return TimeUse(seconds, watch.checking, watch.in_calls, self.slots)

    def affordable(self, seconds: float) -> float:
        """The rows that the budget allows and that should take no more than `seconds`."""
        return min(self.remaining, self._sender.within(seconds) if self._sender else math.inf)

    def seconds_for(self, rows: float) -> float:
        """At the speed seen so far."""
        return rows / self._sender.within(1.0) if self._sender else 0.0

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
        states = all_hold(self.rules, values).astype(np.int8)
        if not self.checker and not self.requests:
            return states
        open_rows = np.flatnonzero(states)
        keys, new = row_keys(values[open_rows]), dict[bytes, int]()
        for i in np.flatnonzero(self.ledger.lookup(keys) == UNKNOWN):
            new.setdefault(keys[i], open_rows[i])
        untraced = set(row_keys(self._ask(values[list(new.values())], seconds, source)))
        states[open_rows] = self.ledger.lookup(keys)
        if untraced:
            states[open_rows[[key in untraced for key in keys]]] = UNJUDGED
        return states

    def _ask(self, values: np.ndarray, seconds: float, source: Source) -> np.ndarray:
        if not self.requests:
            return self._send(values, self.budget, seconds, partial(self.record, source=source))
        out, new = self.requests.is_out(values), ~self.requests.includes(values)
        if (wanted := out | (new & (np.cumsum(new) <= self.remaining))).any():
            raise Waiting(values[wanted])
        return values[~out & ~new]  # other designs were run in their place

    def _send(
        self, values: np.ndarray, budget: float, seconds: float, record: Callable[..., None]
    ) -> np.ndarray:
        if not self._sender:
            return values[:0]
        with users_precision(), users_threads():
            return self._sender.ask(values, budget, seconds, record)

    def ask_again(self, values: np.ndarray, budget: int) -> list[tuple[np.ndarray, Any]]:
        """Batches of rows with fresh answers, which are counted against `budget` but not stored."""
        found: list[tuple[np.ndarray, Any]] = []
        self._send(values, budget, math.inf, lambda *batch: found.append(batch))
        return found

    def record(self, rows: np.ndarray, answers: Any, source: Source = Source.ASKED) -> None:
        """`answers` are verdicts or named outputs, or None if the checker failed."""
        self.on_progress(len(rows))
        if listener := _listener.get():
            listener(Answered(self.schema, rows, answers))
        invalid = np.zeros(len(rows), dtype=bool)
        if answers is None:
            self.ledger.record(
                rows, invalid, source if source == Source.WITHHELD else Source.FAILED
            )
        elif not self.specification:
            self.ledger.record(rows, answers, source)
        elif not len(answers.columns):  # the solver failed on every row, and named no output
            self.ledger.record(rows, invalid, source)
        else:
            self._record_outputs(self.specification, rows, answers, source)

    def _record_outputs(
        self, specification: Specification, rows: np.ndarray, outputs: pd.DataFrame, source: Source
    ) -> None:
        """They are stored before they can be refused, since they are paid for."""
        columns = set(map(str, self.schema.names))
        results = Results.of(outputs[[name for name in outputs if name not in columns]])
        self.ledger.record(rows, specification.states(rows, results), source, results)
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
        specification.require(results.names)

    def note_on_infinity(self, values: np.ndarray | None = None) -> str:
        """What to say if any of `values`, by default all rows so far, pass with an infinite output."""
        if not self.specification:
            return ""
        values = self.ledger.rows() if values is None else values
        counts = self.specification.passing_by_infinity(values, self.ledger.results(values))
        listed = ", ".join(f"{name} is infinite in {count:,}" for name, count in counts.items())
        remedy = "If that stands for a failure, have the simulator return NaN there."
        return f"Among the rows that pass, {listed}. {remedy}" if counts else ""

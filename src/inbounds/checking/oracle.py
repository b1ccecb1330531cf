"""The one door to the user's checker. It counts calls, keeps the budget and never asks twice."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from inbounds.checking.call import Call
from inbounds.checking.checker import Checker, as_outputs, as_verdicts
from inbounds.checking.dispatch import Dispatcher
from inbounds.checking.ledger import LISTINGS, UNASKED, Ledger, Source, row_keys
from inbounds.checking.program import Program, SimulatorProgram
from inbounds.checking.specification import Specification
from inbounds.data.rules import Rule, all_hold
from inbounds.data.schema import Schema
from inbounds.errors import CheckerError, SamplingError
from inbounds.flow.precision import users_precision

UNJUDGED = -2  # sent in a batch that failed, and never traced


class OutOfQueries(Exception):
    """The budget or the time ran out in the middle of a step that needs every answer."""


class Waiting(Exception):
    """The `rows` must be run elsewhere before the run can go on."""

    def __init__(self, rows: np.ndarray) -> None:
        super().__init__()
        self.rows = rows


class Oracle:
    """Judges values by the rules, which are free, and then by the checker, if there is one.

    With a `specification`, the checker is a simulator, and its outputs are judged by that. One that
    is `elsewhere` cannot be called; see `exchange`.
    """

    def __init__(
        self,
        schema: Schema,
        checker: Checker | None,
        rules: Sequence[Rule],
        ledger: Ledger,
        budget: float = math.inf,
        specification: Specification | None = None,
        elsewhere: bool = False,
    ) -> None:
        self.schema, self.checker, self.rules, self.ledger = schema, checker, rules, ledger
        self.budget, self.specification, self._sender = budget, specification, None
        self.elsewhere = elsewhere
        self.on_progress: Callable[[int], object] = lambda rows: None
        if checker:
            program, read = (
                (SimulatorProgram, as_outputs) if specification else (Program, as_verdicts)
            )
            check = program(checker.check) if isinstance(checker.check, str) else checker.check
            self._sender = Dispatcher(schema, checker, Call(check, read), ledger)
        if specification and ledger.names:
            specification.bind(ledger.names)
            ledger.judge_again(specification.passes)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._sender:
            self._sender.runner.close()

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
        return states[: np.append(states < 0, True).argmax()] == 1

    def states(
        self, values: np.ndarray, seconds: float = math.inf, source: Source = Source.ASKED
    ) -> np.ndarray:
        """For each row: 1 if valid, 0 if invalid, or else `UNASKED` or `UNJUDGED`."""
        states = all_hold(self.rules, values).astype(np.int8)
        if not self.checker and not self.elsewhere:
            return states
        open_rows = np.flatnonzero(states)
        keys, new = row_keys(values[open_rows]), dict[bytes, int]()
        for i in np.flatnonzero(self.ledger.lookup(keys) == UNASKED):
            new.setdefault(keys[i], open_rows[i])
        untraced = set(row_keys(self._ask(values[list(new.values())], seconds, source)))
        states[open_rows] = self.ledger.lookup(keys)
        if untraced:
            states[open_rows[[key in untraced for key in keys]]] = UNJUDGED
        return states

    def _ask(self, values: np.ndarray, seconds: float, source: Source) -> np.ndarray:
        if not self.elsewhere:
            return self._send(values, self.budget, seconds, partial(self.record, source=source))
        times = np.array([self.ledger.requests.get(key, (0, 0))[1] for key in row_keys(values)])
        wanted = (times < LISTINGS) & ((times > 0) | (np.cumsum(times == 0) <= self.remaining))
        if wanted.any():
            raise Waiting(values[wanted])
        return values[times >= LISTINGS]

    def _send(
        self, values: np.ndarray, budget: float, seconds: float, record: Callable[..., None]
    ) -> np.ndarray:
        if not self._sender:
            return values[:0]
        with self.keeping_answers(CheckerError), users_precision():
            return self._sender.ask(values, budget, seconds, record)

    def ask_again(self, values: np.ndarray, budget: int) -> list[tuple[np.ndarray, Any]]:
        """Batches of rows with fresh answers, which are counted against `budget` but not stored."""
        found: list[tuple[np.ndarray, Any]] = []
        self._send(values, budget, math.inf, lambda *batch: found.append(batch))
        return [(rows, answers) for rows, answers in found if answers is not None]

    def record(self, rows: np.ndarray, answers: Any, source: Source = Source.ASKED) -> None:
        """`answers` are verdicts or named outputs, or None if the checker failed."""
        verdicts, outputs = np.zeros(len(rows), dtype=bool), None
        self.on_progress(len(rows))
        if answers is None:
            source = Source.WITHHELD if source == Source.WITHHELD else Source.FAILED
        elif not self.specification:
            verdicts = answers
        elif len(answers.columns):
            outputs = self._in_order(answers)
            try:
                self.specification.bind(self.ledger.names)
                verdicts = self.specification.passes(rows, outputs)
            finally:  # a misspelt rule must not lose what was paid for
                self.ledger.record(rows, verdicts, source, outputs)
            return
        self.ledger.record(rows, verdicts, source)

    def _in_order(self, outputs: pd.DataFrame) -> np.ndarray:
        names = self.ledger.names or list(outputs)
        if odd := set(names) ^ set(outputs):
            raise CheckerError(
                f"The simulator gave the output {min(odd)!r} in some calls only. It must name the "
                "same outputs each time, with NaN where the solver failed."
            )
        if twice := set(names) & set(map(str, self.schema.names)):
            raise CheckerError(
                f"The simulator's output {min(twice)!r} is also a column of the data. Rename it "
                "or, if that column holds earlier results, name it in outputs= (--outputs)."
            )
        self.ledger.name_outputs(names)
        return outputs[names].to_numpy()

    @contextmanager
    def keeping_answers(self, *kinds: type[BaseException]) -> Iterator[None]:
        """An error of these `kinds` leaves with the answers that have been paid for."""
        try:
            yield
        except kinds as error:
            if isinstance(error, SamplingError):  # whose rows are those that passed
                raise
            (rows, verdicts), names = self.ledger.entries(), self.ledger.names
            outputs = pd.DataFrame(self.ledger.outputs(rows), columns=names) if names else None
            vars(error).update(rows=self.schema.batch(rows), verdicts=verdicts, outputs=outputs)
            raise

"""The cheap model: its calls, and a ledger of their own.

Its results are only ever learned from. They have no verdict, and no way into the real trials.
"""

import math
from typing import Any

import numpy as np
import pandas as pd

from inbounds.errors import CheckerError
from inbounds.running.calls.dispatch import Dispatcher, Recorder
from inbounds.trials.budget import Budget
from inbounds.trials.entries import ANSWERED, UNKNOWN, Results, Source, among, row_keys
from inbounds.trials.failures import Failure, FailureKind
from inbounds.trials.trials import Trials

RECHECKED_ROWS = 3


class CheapModel:
    """With no `dispatcher` it cannot be called: it is a table of old results, or there is none."""

    def __init__(
        self, trials: Trials, size: float = 0, dispatcher: Dispatcher | None = None
    ) -> None:
        self._trials, self._dispatcher = trials, dispatcher
        self.budget = Budget(trials, size if dispatcher else 0)
        self.last_failure: Failure | None = None

    @property
    def rows(self) -> np.ndarray:
        """Those that have results, oldest first."""
        return self._trials.rows(*ANSWERED)

    def results(self, rows: np.ndarray) -> Results:
        return self._trials.stored(rows)

    @property
    def remaining(self) -> float:
        return self.budget.remaining

    @property
    def calls(self) -> int:
        return self._trials.calls

    @property
    def own_calls(self) -> int:
        """Those of this question."""
        return self._trials.own_calls

    @property
    def failed_calls(self) -> int:
        return sum(self._trials.failure_counts().values())

    @property
    def seconds(self) -> float:
        """For which it has been running, since the question was last asked."""
        return self._dispatcher.stopwatch.checking if self._dispatcher else 0.0

    def untried(self, rows: np.ndarray) -> np.ndarray:
        """The distinct ones among `rows` that it has not been run on."""
        rows = self._trials.domain.variation.unrepeated(rows)
        rows = rows[sorted({key: i for i, key in enumerate(row_keys(rows))}.values())]
        return rows[~among(rows, self._trials.rows())]

    def count_tried(self, rows: np.ndarray) -> int:
        """The distinct ones among `rows` that it has been run on."""
        rows = self._trials.domain.variation.unrepeated(rows)
        return len({*row_keys(rows)} & {*row_keys(self._trials.rows())})

    def _send(self, rows: np.ndarray, seconds: float, keep: Any) -> None:
        if self._dispatcher and len(rows):
            try:
                self._dispatcher.ask(rows, self.budget.ceiling, seconds, Recorder(keep))
            except CheckerError as error:
                raise CheckerError(f"In the cheap model: {error}") from error

    def run(self, rows: np.ndarray, seconds: float = math.inf) -> None:
        """As many of the untried `rows` as the budget and `seconds` allow."""
        self._send(self.untried(rows), seconds, self.record)

    def record(self, rows: np.ndarray, answers: pd.DataFrame | Failure) -> None:
        no_verdicts = np.full(len(rows), UNKNOWN)
        if not isinstance(answers, Failure) and len(answers.columns):
            self._trials.record(rows, no_verdicts, Source.ASKED, Results.of(answers))
            return
        failure = answers if isinstance(answers, Failure) else Failure(FailureKind.NAN)
        self.last_failure = failure
        self._trials.record(rows, no_verdicts, Source.FAILED, failure=failure)

    def _fresh_outputs(self, row: np.ndarray, names: list[str]) -> np.ndarray:
        found = [np.full(len(names), np.nan)]

        def keep(_: np.ndarray, answers: pd.DataFrame | Failure) -> None:
            if not isinstance(answers, Failure):
                found.append(Results.of(answers).select(names).outputs[0])

        self._send(row[None], math.inf, keep)
        return found[-1]

    def has_changed(self) -> bool:
        """Run a few stored rows again. One that differs is run twice, to tell a change from noise."""
        rows = self.rows[:: 1 + len(self.rows) // RECHECKED_ROWS]
        names, stored, *_ = self.results(rows)
        for row, before in zip(rows, stored, strict=True):
            now = self._fresh_outputs(row, names)
            if (differs := ~np.isclose(now, before, 1e-6, 0) & ~np.isnan(now)).any():
                return bool((self._fresh_outputs(row, names) == now)[differs].any())
        return False

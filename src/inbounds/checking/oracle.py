"""The one door to the user's checker. It counts calls, keeps the budget and never asks twice."""

import math
import time
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import NamedTuple, Self

import numpy as np

from inbounds.checking.checker import Checker
from inbounds.checking.ledger import Ledger, row_keys
from inbounds.checking.pace import BATCH_SECONDS, Pace
from inbounds.checking.rules import Rule, all_hold
from inbounds.checking.workers import Outcome, Runner
from inbounds.data.schema import Schema
from inbounds.errors import CheckerError, InboundsError, InboundsWarning


class OutOfQueries(Exception):
    """The budget or the time ran out in the middle of a step that needs every answer."""


class _Call(NamedTuple):
    rows: np.ndarray
    started: float


class Oracle:
    """Judges values by the rules, which are free, and then by the checker, if there is one."""

    def __init__(
        self,
        schema: Schema,
        checker: Checker | None,
        rules: Sequence[Rule],
        ledger: Ledger,
        budget: float = math.inf,
    ) -> None:
        self.schema, self.checker, self.rules, self.ledger = schema, checker, rules, ledger
        self.budget, self.errors = budget, 0
        self.on_progress: Callable[[int], object] = lambda rows: None
        self._runner = Runner(checker) if checker else None
        self._pace, self._untraced = Pace(checker.timeout if checker else None), ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._runner:
            self._runner.close()

    @property
    def remaining(self) -> float:
        return max(0, self.budget - self.ledger.calls)

    def affordable(self, seconds: float) -> float:
        """The rows that the budget allows and that should take no more than `seconds`."""
        if not self._runner or not self._pace.seconds_a_row:
            return self.remaining
        return min(self.remaining, max(0, seconds) * self._runner.slots / self._pace.seconds_a_row)

    def judge(self, values: np.ndarray, seconds: float = math.inf) -> np.ndarray:
        """Verdicts for `values`, or for as many leading rows as the budget and `seconds` allow."""
        verdicts = all_hold(self.rules, values).astype(np.int8)
        if self._runner:
            open_rows = np.flatnonzero(verdicts)
            keys = row_keys(values[open_rows])
            known = self.ledger.lookup(keys)
            new: dict[bytes, int] = {}
            for i in np.flatnonzero(known < 0):
                new.setdefault(keys[i], open_rows[i])
            try:
                self._ask(self._runner, values[list(new.values())], time.monotonic() + seconds)
            except CheckerError as error:
                rows, error.verdicts = self.ledger.entries()
                error.rows = self.schema.batch(rows)
                raise
            verdicts[open_rows] = self.ledger.lookup(keys)
        unanswered = np.flatnonzero(verdicts < 0)
        return verdicts[: unanswered[0] if len(unanswered) else None] == 1

    def _ask(self, runner: Runner, values: np.ndarray, deadline: float) -> None:
        running: dict[Future[Outcome], _Call] = {}
        retries: deque[np.ndarray] = deque()
        total = len(values)
        try:
            while True:
                while len(running) < runner.slots and (retries or len(values)):
                    left = deadline - time.monotonic()
                    room = self.affordable(left) if left > 0 else 0
                    if retries:
                        rows = retries.popleft()
                    else:
                        rows, values = np.split(
                            values, [int(min(self._pace.size(total, runner.slots), room))]
                        )
                    if len(rows) > room:
                        self._give_up(
                            rows,
                            f"It is one of {len(rows)} rows in a call that failed:\n{self._untraced}",
                        )
                    elif len(rows):
                        self.ledger.spend(len(rows))
                        future = runner.start(self.schema.arguments(rows))
                        running[future] = _Call(rows, time.monotonic())
                    else:
                        break
                overdue = time.monotonic() > deadline + 2 * (
                    BATCH_SECONDS + self._pace.seconds_a_row
                )
                wait(running, timeout=0.1, return_when=FIRST_COMPLETED)
                if not running or (overdue and not any(future.done() for future in running)):
                    break
                for future, call in list(running.items()):
                    if outcome := self._outcome(future, call):
                        del running[future]
                        retries.extendleft(self._settle(call.rows, outcome))
        except BrokenExecutor as error:
            raise CheckerError(f"The executor broke, so a checker call crashed: {error}") from error
        finally:
            for future in running:
                future.cancel()
        if self._untraced and not self.errors:
            message = (
                f"A checker call failed, but its rows passed when asked again.\n{self._untraced}"
            )
            warnings.warn(message, InboundsWarning, stacklevel=2)
        self._untraced = ""

    def _outcome(self, future: Future[Outcome], call: _Call) -> Outcome | None:
        assert self.checker
        if not future.done():
            limit = self.checker.timeout if self.checker.executor else None
            if limit and time.monotonic() - call.started > limit:
                future.cancel()
                return Outcome(None, f"It hung: no answer within the timeout of {limit:g} s.")
            return None
        try:
            return future.result()
        except (InboundsError, BrokenExecutor):
            raise
        except Exception as error:  # the executor lost the call, as when a worker dies
            return Outcome(None, f"The executor reported {error!r}.")

    def _settle(self, rows: np.ndarray, outcome: Outcome) -> list[np.ndarray]:
        """Record an outcome. A failed batch comes back in halves, to find the row at fault."""
        if outcome.verdicts is None:
            self._pace.failed(len(rows))
            self._untraced = outcome.failure
            if len(rows) > 1:
                return np.array_split(rows, 2)[::-1]
            self._give_up(rows, outcome.failure)
            return []
        self.ledger.record(rows, outcome.verdicts)
        self.on_progress(len(rows))
        # Each failure costs a batch's worth of repeats, so frequent failures keep batches small.
        cap = 0.1 * self.ledger.calls / self.errors if self.errors else math.inf
        self._pace.answered(len(rows), outcome.seconds, cap)
        return []

    def _give_up(self, rows: np.ndarray, failure: str) -> None:
        assert self.checker
        if self.checker.on_error == "invalid":
            self.errors += len(rows)
            self.ledger.record(rows, np.zeros(len(rows), dtype=bool))
            return
        if self.schema.is_image:
            shown = "an image"
        else:
            cells = self.schema.frame(rows[:1]).astype(object).iloc[0].items()
            shown = "this row:\n  " + ", ".join(f"{name}={value!r}" for name, value in cells)
        raise CheckerError(
            f"The checker failed on {shown}\n{failure}\nFix the checker, or count such rows as "
            'invalid with Checker(..., on_error="invalid") or --on-error invalid.'
        )

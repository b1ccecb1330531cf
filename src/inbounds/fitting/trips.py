"""Ask and tell: a run that stops to hand a batch out, and goes on when results come back."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from inbounds.checking.exchange import Exchange
from inbounds.checking.ledger import LISTINGS, UNASKED, row_keys
from inbounds.checking.oracle import Oracle
from inbounds.errors import InboundsError
from inbounds.files.cells import Reading
from inbounds.files.writing import write_table
from inbounds.fitting.problem import Problem
from inbounds.training.run import Run

USUAL_BATCH = 100


@dataclass(frozen=True)
class Told:
    """A file of results, with the command line's flags for reading it."""

    path: Path
    reading: Reading


class Trips:
    def __init__(self, problem: Problem, oracle: Oracle, run: Run) -> None:
        self._problem, self._oracle, self._run = problem, oracle, run
        self._exchange = Exchange(oracle, problem.values, list(problem.stored))
        self.remarks: list[str] = []

    def take_in(self) -> None:
        """Take what is told, and make sure that the next batch will replace no results."""
        told, ask = self._problem.tell, self._problem.ask
        if told is not None:
            source, reading = (
                (told.path, told.reading) if isinstance(told, Told) else (told, Reading())
            )
            if not isinstance(source, pd.DataFrame | str | Path):
                raise InboundsError(
                    "tell takes a DataFrame or a file, with the batch and its results."
                )
            self.remarks = self._exchange.tell(source, reading)[1]
        if not isinstance(ask, bool) and Path(ask).is_file() and Path(ask).stat().st_size:
            try:
                untold = self._exchange.tell(ask, Reading(), record=False)[0]
            except InboundsError:
                untold = 1
            if untold:
                raise InboundsError(
                    f"{ask} holds results that have not been told, or is not a batch, and would be "
                    "overwritten. Tell it first, or ask for another file."
                )

    def _answers(self) -> int:
        return len(self._oracle.ledger.entries()[0])

    def unanswered(self) -> np.ndarray | None:
        """The last batch, if nothing has been told since it went out."""
        saved = self._run.load("asked")
        return saved[1]["rows"].numpy() if saved and saved[0] == self._answers() else None

    def hand_out(self, wanted: np.ndarray) -> pd.DataFrame | None:
        """The next batch: rows that came back blank, once more, and then new ones."""
        ledger, ask = self._oracle.ledger, self._problem.ask
        if ask is False:
            return None
        if (rows := self.unanswered()) is None:
            listed = {key: row for key, (row, times) in ledger.requests.items() if times < LISTINGS}
            listed = {
                key: listed[key]
                for key, state in zip(listed, ledger.lookup(list(listed)), strict=True)
                if state == UNASKED
            }
            listed |= dict(zip(row_keys(wanted), wanted, strict=True))
            rows = np.array(list(listed.values()))[: self._problem.batch or USUAL_BATCH]
            ledger.request(rows)
            self._run.folder.save("asked", self._answers(), {"rows": torch.tensor(rows)})
        table = self._exchange.table(rows)
        if ask is not True:
            write_table(table, Path(ask))
        return table

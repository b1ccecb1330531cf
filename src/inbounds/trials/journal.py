"""For a command that has no run folder: every answer is added to a CSV file as it comes."""

import contextlib
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from inbounds.domain.curves import Curve
from inbounds.domain.schema import Schema
from inbounds.files.writing import as_csv
from inbounds.trials.failures import Failure


class Journal:
    """It writes to the first of `places` that works. `files` are those that it has begun."""

    def __init__(self, places: Iterator[Path]) -> None:
        self._places, self.files = places, list[Path]()
        self._path: Path | None = None
        self._names: list[str] | None = None
        self._unnamed: list[pd.DataFrame] = []  # rows that failed before any output had a name

    def add(self, schema: Schema, rows: np.ndarray, answers: Any) -> None:
        """`answers` are verdicts or named outputs, or the `Failure` of the call."""
        if not schema.columns:  # a CSV file has no place for them
            return
        answers = None if isinstance(answers, Failure) else answers
        table = pd.DataFrame({"valid": answers} if isinstance(answers, np.ndarray) else answers)
        table = table.map(lambda cell: repr(cell) if isinstance(cell, Curve) else cell)
        table = table.rename(columns={name: f"{name}_result" for name in schema.names})
        self._unnamed.append(schema.frame(rows).join(table))
        if len(table.columns) or self._names:
            table, self._unnamed = pd.concat(self._unnamed, ignore_index=True), []
            self._names = self._names or list(table)
            self._append(table.reindex(columns=self._names))

    def _append(self, table: pd.DataFrame) -> None:
        while path := self._path or next(self._places, None):
            try:
                text = as_csv(table, header=self._path is None)
                with path.open("a", encoding="utf-8", newline="") as file:
                    if path not in self.files:
                        self.files.append(path)
                    file.write(text)
                self._path = path
                return
            except OSError:
                self._path = None
        print(as_csv(table, header=True), file=sys.stderr)  # no disk has room

    @contextlib.contextmanager
    def kept(self) -> Iterator[None]:
        """It gets every answer within the block. Its files are removed if that ends well."""
        token = CURRENT_JOURNAL.set(self)
        try:
            yield
        finally:
            CURRENT_JOURNAL.reset(token)
        for path in self.files:
            with contextlib.suppress(OSError):
                path.unlink()


CURRENT_JOURNAL: ContextVar[Journal | None] = ContextVar("journal", default=None)

"""The designs that have been handed out. Each is paid for once, and is open until it has a verdict."""

import numpy as np

from inbounds.trials.entries import among, row_key, row_keys
from inbounds.trials.trials import Trials

LISTINGS = 2  # a row that so many batches have listed no longer takes a new row's place


class Requests:
    """`rows` are all of them, oldest first. The current batch is listed until most of it is back."""

    def __init__(self, trials: Trials) -> None:
        self._trials, self._file, like = trials, trials.file, trials.schema.no_values()
        self.rows, self._listings = like, dict[bytes, int]()
        self._replacements: dict[bytes, np.ndarray] = {}
        self._batch = np.concatenate([like, *(rows for rows, _ in self._file.designs("batch"))])
        for rows, _ in self._file.designs("requests"):
            self._count(rows)
        for rows, cells in self._file.designs("replacements"):
            others, _ = self._file.codebook.from_file([stored for (stored,) in cells])
            self._replacements |= zip(row_keys(rows), others, strict=True)

    def _count(self, rows: np.ndarray) -> None:
        new = []
        for i, key in enumerate(row_keys(rows)):
            if key not in self._listings:
                new.append(i)
            self._listings[key] = self._listings.get(key, 0) + 1
        self.rows = np.concatenate([self.rows, rows[new]])

    def identifiers(self, values: np.ndarray) -> list[str]:
        """They follow from the cells, so those of another run mean nothing here; and stay text."""
        return [f"id-{key[:5].hex()}" for key in self._file.codebook.keys(values)]

    def includes(self, values: np.ndarray) -> np.ndarray:
        return np.array([key in self._listings for key in row_keys(values)], dtype=bool)

    def is_out(self, values: np.ndarray) -> np.ndarray:
        """Which of `values` are paid for, and have not been replaced by another design."""
        replaced = [key in self._replacements for key in row_keys(values)]
        return self.includes(values) & ~np.array(replaced, dtype=bool)

    def replacement(self, row: np.ndarray) -> np.ndarray | None:
        """The changed design that was run in the place of `row`, if one was."""
        return self._replacements.get(row_key(row))

    def _still_open(self, rows: np.ndarray) -> np.ndarray:
        """A row that is not allowed today can still be told, but is not waited for."""
        return self._trials.unknown(rows[self.is_out(rows)])

    def open(self) -> np.ndarray:
        return self._still_open(self.rows)

    def current(self) -> np.ndarray:
        """The open rows of the current batch."""
        return self._still_open(self._batch)

    def add(self, rows: np.ndarray, calls: np.ndarray) -> None:
        """`calls` has a design for each call that this costs."""
        if len(calls):
            self._trials.spend(len(calls), calls)
        self._file.add_designs("requests", rows)
        self._count(rows)

    def replace(self, row: np.ndarray, other: np.ndarray) -> None:
        self._file.add_designs("replacements", row[None], self._file.encoded(other[None]))
        self._replacements[row_key(row)] = other

    def end_batch(self) -> None:
        self._file.clear("batch")
        self._batch = self._batch[:0]

    def begin_batch(self, wanted: np.ndarray, size: int) -> None:
        """Open rows come first, and then the `wanted` ones. With none wanted, every open row is."""
        waiting = self.open()
        if len(wanted):
            recent = [self._listings[key] < LISTINGS for key in row_keys(waiting)]
            waiting = waiting[np.array(recent, dtype=bool) | among(waiting, wanted)]
        with self._file.transaction():
            self.end_batch()
            self.extend_batch(np.concatenate([waiting, wanted[~among(wanted, waiting)]])[:size])

    def extend_batch(self, rows: np.ndarray) -> None:
        rows = rows[~among(rows, self._batch)]
        with self._file.transaction():
            self.add(rows, calls=rows[~self.includes(rows)])
            self._file.add_designs("batch", rows)
        self._batch = np.concatenate([self._batch, rows])

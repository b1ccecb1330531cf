"""The permanent number of a design: the place of its first call among all the calls of the study.

A result that was told, and never asked for, takes a place too. The ledger's file only grows, so a number
follows from it alone, and is never given to another design.
"""

from collections import defaultdict

import numpy as np

from inbounds.domain.variation import Variation
from inbounds.trials.entries import row_keys
from inbounds.trials.file import LedgerFile

NUMBER = "number"  # the name of its column in a table


class Numbering:
    def __init__(self, variation: Variation) -> None:
        self._variation, self._numbers, self.places = variation, dict[bytes, int](), 0

    @classmethod
    def of(cls, file: LedgerFile, variation: Variation) -> "Numbering":
        answered = defaultdict[int, list[bytes]](list)  # by how many batches had been sent
        for row, batch in file.rows("verdicts", "row, call"):
            answered[batch].append(row)
        order: list[bytes | None] = []
        seen: set[bytes] = set()
        counts = [None, *file.column("calls", "rows")]
        for batch, (count, sent) in enumerate(zip(counts, [[], *file.sent()], strict=False)):
            order += [None] if count == 0 else sent  # a refused job keeps its place
            seen.update(sent)
            order += (told := [row for row in dict.fromkeys(answered[batch]) if row not in seen])
            seen.update(told)
        numbering, places = cls(variation), np.flatnonzero([row is not None for row in order])
        if len(places):
            calls, is_held, _ = file.codebook.decoded([row for row in order if row is not None])
            numbering._name(calls[is_held], places[is_held] + 1)
        numbering.places = len(order)
        return numbering

    def _name(self, calls: np.ndarray, numbers: np.ndarray) -> None:
        for key, number in zip(
            row_keys(self._variation.designs(calls)), numbers.tolist(), strict=True
        ):
            self._numbers.setdefault(key, number)

    def extend(self, calls: np.ndarray) -> None:
        self._name(calls, self.places + 1 + np.arange(len(calls)))
        self.places += len(calls)

    def __call__(self, calls: np.ndarray) -> np.ndarray:
        """The number of each one's design; 0 if it has never been sent or told."""
        keys = row_keys(self._variation.designs(calls))
        return np.array([self._numbers.get(key, 0) for key in keys], dtype=int)

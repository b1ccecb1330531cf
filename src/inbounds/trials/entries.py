"""The words in which a ledger speaks of its rows."""

import hashlib
from collections.abc import Container, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Verdict(IntEnum):
    """What today's rules say of a design. It is unknown until the check has had its whole word."""

    VALID = 1
    INVALID = 0
    UNKNOWN = -1


VALID, INVALID, UNKNOWN = Verdict.VALID, Verdict.INVALID, Verdict.UNKNOWN


def row_keys(values: np.ndarray) -> list[bytes]:
    if values.dtype.kind == "f":  # -0.0 equals 0.0, and all NaNs are one empty cell
        values = np.where(np.isnan(values), np.nan, values + 0.0)
    return [hashlib.blake2b(row, digest_size=12).digest() for row in np.ascontiguousarray(values)]


def among(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which rows of `values` are also rows of `others`."""
    known = set(row_keys(others))
    return np.array([key in known for key in row_keys(values)], dtype=bool)


def unused_name(name: Any, taken: Container[Any]) -> Any:
    """`name`, with as many trailing underscores as set it apart from the user's own names."""
    while name in taken:
        name = f"{name}_"
    return name


def beside(table: pd.DataFrame, more: pd.DataFrame) -> pd.DataFrame:
    """Joined by their index. A name of `more` that `table` has taken gets a trailing underscore."""
    taken = {*table.columns, *more.columns}
    return table.join(
        more.rename(columns=lambda name: unused_name(name, taken) if name in table else name)
    )


class Source(IntEnum):
    """Where a verdict came from."""

    ASKED = 0
    GIVEN = 1  # by the user, with no call
    FAILED = 2  # the checker failed on the row, and that counts as invalid
    WITHHELD = 3  # asked for a certificate whose rows nothing may learn from
    UNGUIDED = 4  # asked about a sample of the plain flow, which shows what rejection would cost
    PROBED = 5  # asked about a scrambled row, which is no design
    TOLD = 6  # run elsewhere, and told by the user


ANSWERED = Source.ASKED, Source.UNGUIDED, Source.TOLD
CALLED = *ANSWERED, Source.FAILED, Source.PROBED


class Results(NamedTuple):
    """The outputs of n rows, (n, len(names)). NaN is a solver's failure only where it is `measured`."""

    names: list[str]
    outputs: np.ndarray
    measured: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Results":
        """From a table in which every cell was measured."""
        return cls(list(table), table.to_numpy(float), np.ones(table.shape, dtype=bool))

    @property
    def failed(self) -> np.ndarray:
        return (np.isnan(self.outputs) & self.measured).any(1)

    def select(self, names: Sequence[str]) -> "Results":
        """The same rows under `names`. A name that is new has not been measured."""
        shape = len(self.outputs), len(names)
        outputs, measured = np.full(shape, np.nan), np.zeros(shape, dtype=bool)
        for i, name in enumerate(names):
            if name in self.names:
                place = self.names.index(name)
                outputs[:, i], measured[:, i] = self.outputs[:, place], self.measured[:, place]
        return Results(list(names), outputs, measured)

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.outputs, columns=self.names)


def row_key(row: np.ndarray) -> bytes:
    return row_keys(row[None])[0]

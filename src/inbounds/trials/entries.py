"""The words in which a ledger speaks of its rows."""

import hashlib
from collections.abc import Container, Iterable, Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inbounds.domain.curves import Curve, is_curve_column
from inbounds.domain.rules.reductions import CallOutputs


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
    """The outputs of n rows, (n, len(names)). NaN is a solver's failure only where it is `measured`.

    For each output that is a curve, `curves` has n objects, each a `Curve` or None; and `outputs` has
    their checksums.
    """

    names: list[str]
    outputs: np.ndarray
    measured: np.ndarray
    curves: Mapping[str, np.ndarray] = {}

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Results":
        """From a table in which every cell was measured."""
        curves = {
            str(name): objects(cell if isinstance(cell, Curve) else None for cell in cells)
            for name, cells in table.items()
            if is_curve_column(cells)
        }
        if curves:
            sums = {k: [c.checksum if c else np.nan for c in each] for k, each in curves.items()}
            table = table.assign(**sums)
        return cls(list(table), table.to_numpy(float), np.ones(table.shape, dtype=bool), curves)

    @property
    def failed(self) -> np.ndarray:
        return (np.isnan(self.outputs) & self.measured).any(1)

    @property
    def number_names(self) -> list[str]:
        return [name for name in self.names if name not in self.curves]

    @property
    def axes(self) -> dict[str, str]:
        """The name of each curve's axis."""
        return {
            name: next(filter(None, (each and each.along for each in curves)), "")
            for name, curves in self.curves.items()
        }

    def select(self, names: Sequence[str]) -> "Results":
        """The same rows under `names`. A name that is new has not been measured."""
        shape = len(self.outputs), len(names)
        outputs, measured = np.full(shape, np.nan), np.zeros(shape, dtype=bool)
        for i, name in enumerate(names):
            if name in self.names:
                place = self.names.index(name)
                outputs[:, i], measured[:, i] = self.outputs[:, place], self.measured[:, place]
        curves = {name: each for name, each in self.curves.items() if name in names}
        return Results(list(names), outputs, measured, curves)

    def at(self, rows: np.ndarray | slice) -> "Results":
        curves = {name: each[rows] for name, each in self.curves.items()}
        return Results(self.names, self.outputs[rows], self.measured[rows], curves)

    def followed_by(self, later: "Results") -> "Results":
        """Its rows and then those of `later`, under the names of both."""
        names = list(dict.fromkeys([*self.names, *later.names]))
        parts = self.select(names), later.select(names)
        curves = {
            name: np.concatenate(
                [part.curves.get(name, np.full(len(part.outputs), None)) for part in parts]
            )
            for name in {*self.curves, *later.curves}
        }
        outputs, measured = (np.concatenate([part[i] for part in parts]) for i in (1, 2))
        return Results(names, outputs, measured, curves)

    def call(self, i: int | np.integer, row: np.ndarray) -> CallOutputs:
        """Row `i`, whose values are `row`."""
        curves = {name: each[i] for name, each in self.curves.items() if each[i]}
        numbers = zip(self.names, self.outputs[i].tolist(), strict=True)
        return CallOutputs(row, {k: y for k, y in numbers if k not in self.curves}, curves)

    def frame(self) -> pd.DataFrame:
        """The outputs that are numbers."""
        return pd.DataFrame(self.outputs, columns=self.names).drop(columns=list(self.curves))

    def table(self) -> pd.DataFrame:
        """The inverse of `of`."""
        return pd.DataFrame(self.outputs, columns=self.names).assign(**self.curves)


def objects(items: Iterable[Any]) -> np.ndarray:
    return np.fromiter(items, object)


def row_key(row: np.ndarray) -> bytes:
    return row_keys(row[None])[0]

"""One column of a table: its type, and its cells as float64 values and back."""

import decimal
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from inbounds.domain import foreign, times
from inbounds.errors import InboundsError, suggestion

EXACT_INTEGERS = 2**53  # up to which float64 holds every whole number

LARGEST = 1e150  # the square of a larger number would overflow
MAX_CATEGORIES = 1_000


class Role(StrEnum):
    """What a column of a call holds; see `variation`."""

    DESIGN = ""
    CASE = "case"
    UNCERTAIN = "uncertain"
    REPLICATE = "replicate"
    OUTPUT = "output"  # only in the schema that a rule on outputs is read by


def plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


@dataclass(frozen=True)
class Column:
    """`kind` is "number", "date", "duration" or "category"; booleans are categories.

    `form` is the format of a time as text or of a Decimal, "time" for times of day, or the closed
    side of bins, whose ends are `edges`. `arrow` is an Arrow type that the cells come back in.
    In a `Space`, the column applies only `when` that rule holds, and the levels of a catalogue
    are `described` by a list of cells for each property.
    """

    name: Any
    kind: str
    dtype: str
    levels: list[Any] = field(default_factory=list)
    ordered: bool = False
    form: str = ""
    zone: str = ""
    arrow: str = ""
    edges: list[list[float]] = field(default_factory=list)
    when: str = ""
    described: dict[str, list[Any]] = field(default_factory=dict)
    role: str = Role.DESIGN

    @cached_property
    def properties(self) -> dict[str, tuple["Column", np.ndarray]]:
        """Each as a column, with its value for each level and lastly for an empty cell."""
        found = {}
        for name, listed in self.described.items():
            cells = pd.Series([*listed, None], dtype=object)
            column = Column(name, "number", "float64")
            if any(isinstance(cell, str | bool) for cell in listed):
                column = Column.category(name, cells, np.inf)
            found[name] = column, column.values(cells)
        return found

    @classmethod
    def category(cls, name: Any, cells: pd.Series, most: float = MAX_CATEGORIES) -> "Column":
        declared = isinstance(cells.dtype, pd.CategoricalDtype)
        found = cells.cat.categories if declared else cells.dropna().unique()
        if isinstance(found, pd.IntervalIndex) and found.left.dtype.kind in "if":  # as from pd.cut
            edges = [[plain(each.left), plain(each.right)] for each in found]
            labels = list(map(str, found))
            return cls(
                name,
                "category",
                "category",
                labels,
                bool(cells.cat.ordered),
                found.closed,
                edges=edges,
            )
        levels = [plain(level) for level in found]
        if not all(isinstance(level, str | int | float) for level in levels):
            raise InboundsError(
                f"Column {name!r} holds values that are not text, numbers, booleans or dates. "
                "Convert it with astype(str), or drop it."
            )
        if len(levels) > most:
            raise InboundsError(
                f"Column {name!r} has {len(levels):,} categories; the limit is {MAX_CATEGORIES:,}. "
                "Group the rare ones, or drop the column."
            )
        if not declared:
            levels.sort(key=lambda level: (isinstance(level, str), level))
        return cls(name, "category", str(cells.dtype), levels, declared and bool(cells.cat.ordered))

    @property
    def type_name(self) -> str:
        """The type in a user's words."""
        if self.kind == "category":
            boolean = self.levels and all(isinstance(level, bool) for level in self.levels)
            return "boolean" if boolean else "category"
        if self.kind == "duration" and self.form:
            return "time"
        return "integer" if "int" in self.dtype.lower() else self.kind

    def values(self, cells: pd.Series, strict: bool = True, finite: bool = True) -> np.ndarray:
        cells = foreign.from_arrow(cells) if isinstance(cells.dtype, pd.ArrowDtype) else cells
        if self.kind == "category":
            labels = cells.astype(object).map(str) if self.edges else cells.astype(object)
            codes = pd.Index(self.levels, dtype=object).get_indexer(labels)
            empty = cells.isna().to_numpy()
            if strict and (unseen := cells[(codes < 0) & ~empty]).size:
                value = plain(unseen.iloc[0])
                raise InboundsError(
                    f"Column {self.name!r} has no category {value!r}. {suggestion(value, self.levels)}"
                )
            return np.where(empty, np.nan, codes)
        try:
            if self.kind != "number":
                cells = (
                    times.date_seconds(cells, self.time_zone())
                    if self.kind == "date"
                    else times.span_seconds(cells)
                )
            values = cells.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise InboundsError(f"Column {self.name!r} must hold a {self.kind}: {error}") from error
        if finite and (np.abs(values) > LARGEST).any():
            raise InboundsError(
                f"Column {self.name!r} holds infinity. Remove or replace those cells."
            )
        if self.type_name == "integer" and (np.abs(values) > EXACT_INTEGERS).any():
            raise InboundsError(
                f"Column {self.name!r} holds integers beyond 2^53. Make it text or float, or drop it."
            )
        return values

    def holds(self, values: np.ndarray) -> np.ndarray:
        """Which of `values` would come back from a column of this type exactly as they are."""
        empty, present = np.isnan(values), np.nan_to_num(values)
        if self.type_name == "integer":
            limits = np.iinfo(self.dtype.lower().removesuffix("[pyarrow]"))
            exact = (present % 1 == 0) & (present >= limits.min) & (present <= limits.max)
        elif self.kind == "category":
            exact = present >= 0
        else:
            exact = self.values(self.series(present), finite=False) == present
        never_empty = self.dtype.startswith(("int", "uint")) or self.dtype == "bool"
        return np.where(empty, bool(self.arrow) or not never_empty, exact)

    def moment(self, text: str) -> float:
        """The value of a date as a rule writes it: in the column's own zone, unless it has one."""
        moment = pd.Timestamp(text)
        if moment.tz is None:
            moment = moment.tz_localize(
                self.time_zone() or "UTC", ambiguous=True, nonexistent="shift_forward"
            )
        return moment.timestamp()

    def time_zone(self) -> Any:
        if self.zone:
            return pd.DatetimeTZDtype(tz=self.zone).tz
        return getattr(types.pandas_dtype(self.dtype), "tz", None) if "," in self.dtype else None

    def series(self, values: np.ndarray) -> pd.Series:
        make = {"number": self._numbers, "category": self._categories}.get(self.kind, self._times)
        return foreign.to_arrow(make(values), self.arrow) if self.arrow else make(values)

    def _numbers(self, values: np.ndarray) -> pd.Series:
        if not self.form:
            # An old result may have a fraction in what is now a column of whole numbers.
            fits = self.type_name != "integer" or self.holds(values).all()
            return pd.Series(values, copy=True).astype(self.dtype if fits else "float64")
        cells = [
            None if np.isnan(x) else decimal.Decimal(format(x, self.form)) for x in values.tolist()
        ]
        return pd.Series(cells, dtype=object)

    def _categories(self, values: np.ndarray) -> pd.Series:
        codes = np.nan_to_num(values, nan=-1).astype(int)
        if self.dtype != "category":
            return pd.Series(np.array([*self.levels, None], dtype=object)[codes], dtype=self.dtype)
        bins = (
            pd.IntervalIndex.from_tuples(list(map(tuple, self.edges)), self.form)
            if self.edges
            else None
        )
        return pd.Series(
            pd.Categorical.from_codes(codes, self.levels if bins is None else bins, self.ordered)
        )

    def _times(self, values: np.ndarray) -> pd.Series:
        ticks = np.where(np.isnan(values), np.iinfo(np.int64).min, np.round(values * 1e6)).astype(
            np.int64
        )
        if self.kind == "duration" and not self.form:
            return pd.Series(ticks.view("m8[us]")).astype(self.dtype)
        dates = pd.Series(ticks.view("M8[us]"))
        if zone := self.time_zone():
            dates = dates.dt.tz_localize("UTC").dt.tz_convert(zone)
        if "%" in self.form:
            return times.as_text(dates, self.form).astype(self.dtype)
        if self.dtype == "date" or self.form == "time":
            return dates.dt.time if self.form else dates.dt.date
        if self.dtype == "object":
            return pd.Series(
                [None if pd.isna(x) else x.to_pydatetime() for x in dates], dtype=object
            )
        return dates.astype(self.dtype)

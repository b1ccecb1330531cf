"""One column of a table: its type, and its cells as float64 values and back."""

import datetime
import decimal
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from inbounds.errors import InboundsError, suggestion

MAX_CATEGORIES = 1_000
_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|uuid|guid)|index|row|no\.?|#|unnamed: \d+)|.*[a-z](Id|ID)"
)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


@dataclass(frozen=True)
class Column:
    """`kind` is "number", "date", "duration" or "category"; booleans are categories."""

    name: Any
    kind: str
    dtype: str
    levels: list[Any] = field(default_factory=list)
    ordered: bool = False

    @classmethod
    def category(cls, name: Any, cells: pd.Series, most: float = MAX_CATEGORIES) -> "Column":
        declared = isinstance(cells.dtype, pd.CategoricalDtype)
        found = cells.cat.categories if declared else cells.dropna().unique()
        levels = [_plain(level) for level in found]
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
        return "integer" if "int" in self.dtype.lower() else self.kind

    def values(self, cells: pd.Series, strict: bool = True, finite: bool = True) -> np.ndarray:
        if self.kind == "category":
            codes = pd.Index(self.levels, dtype=object).get_indexer(cells.astype(object))
            empty = cells.isna().to_numpy()
            if strict and (unseen := cells[(codes < 0) & ~empty]).size:
                value = _plain(unseen.iloc[0])
                raise InboundsError(
                    f"Column {self.name!r} has no category {value!r}. {suggestion(value, self.levels)}"
                )
            return np.where(empty, np.nan, codes)
        try:
            if self.kind == "date":
                cells = pd.to_datetime(cells)
                if cells.dt.tz is None:
                    cells = cells.dt.tz_localize(self._zone() or "UTC")
                cells = cells.dt.tz_convert(None) - np.datetime64(0, "s")
            if self.kind != "number":
                cells = pd.to_timedelta(cells).dt.total_seconds()
            values = cells.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise InboundsError(f"Column {self.name!r} must hold a {self.kind}: {error}") from error
        if finite and (np.abs(values) > 1e150).any():
            raise InboundsError(
                f"Column {self.name!r} holds infinity. Remove or replace those cells."
            )
        if self.type_name == "integer" and (np.abs(values) > 2**53).any():
            raise InboundsError(
                f"Column {self.name!r} holds integers beyond 2^53. Make it text or float, or drop it."
            )
        return values

    def moment(self, text: str) -> float:
        """The value of a date as a rule writes it: in the column's own zone, unless it has one."""
        moment = pd.Timestamp(text)
        if moment.tz is None:
            moment = moment.tz_localize(
                self._zone() or "UTC", ambiguous=True, nonexistent="shift_forward"
            )
        return moment.timestamp()

    def _zone(self) -> Any:
        return getattr(types.pandas_dtype(self.dtype), "tz", None) if self.dtype != "date" else None

    def series(self, values: np.ndarray) -> pd.Series:
        if self.kind == "number":
            return pd.Series(values, copy=True).astype(self.dtype)
        if self.kind == "category":
            codes = np.nan_to_num(values, nan=-1).astype(int)
            if self.dtype == "category":
                return pd.Series(pd.Categorical.from_codes(codes, self.levels, self.ordered))
            return pd.Series(np.array([*self.levels, None], dtype=object)[codes], dtype=self.dtype)
        ticks = np.where(np.isnan(values), np.iinfo(np.int64).min, np.round(values * 1e6))
        if self.kind == "duration":
            return pd.Series(ticks.astype(np.int64).view("m8[us]")).astype(self.dtype)
        dates = pd.Series(ticks.astype(np.int64).view("M8[us]"))
        if self.dtype == "date":
            return dates.dt.date
        return (dates.dt.tz_localize("UTC") if self._zone() else dates).astype(self.dtype)


def describe(name: Any, cells: pd.Series, most: float = MAX_CATEGORIES) -> Column:
    dtype, present = cells.dtype, cells.dropna()
    if types.is_datetime64_any_dtype(dtype):
        return Column(name, "date", str(dtype))
    if types.is_timedelta64_dtype(dtype):
        return Column(name, "duration", str(dtype))
    if types.is_integer_dtype(dtype) or types.is_float_dtype(dtype):
        return Column(name, "number", str(dtype))
    if types.is_object_dtype(dtype) and len(present):
        held = set(map(type, present))
        if held == {datetime.date}:
            return Column(name, "date", "date")
        if held <= {int, float, decimal.Decimal, np.float64, np.int64} and held - {int, np.int64}:
            return Column(name, "number", "object")
    return Column.category(name, cells, most)


def _why_left_out(name: Any, cells: pd.Series) -> str | None:
    text = types.infer_dtype(cells, skipna=True) == "string"
    named = types.is_integer_dtype(cells.dtype) and _ID_NAME.fullmatch(str(name))
    if not text and not named:
        return None
    count, distinct = cells.count(), cells.nunique()
    if count >= 20 and distinct >= 0.95 * count and (named or not cells.str.contains(" ").any()):
        return "an identifier"
    return "free text" if text and distinct >= 20 and distinct > 0.5 * count else None


def describe_columns(frame: pd.DataFrame) -> tuple[tuple[Column, ...], list[str]]:
    """The columns worth learning, and a note for each that is left out."""
    names = [_plain(name) for name in frame.columns]
    if not all(isinstance(name, str | int | float) for name in names):
        raise InboundsError("Column names must be text or numbers. Flatten or rename them.")
    if twice := [name for name in names if list(map(str, names)).count(str(name)) > 1]:
        raise InboundsError(f"Two columns are named {twice[0]!r}. Rename one.")
    columns, notes = [], []
    for name in names:
        if reason := _why_left_out(name, frame[name]):
            notes.append(
                f"Left out column {name!r}: it looks like {reason}. "
                "Give it the type category or number to keep it."
            )
        else:
            columns.append(describe(name, frame[name]))
    if not columns:
        raise InboundsError(f"No column is left to learn from. {notes[0]}")
    return tuple(columns), notes

"""What each column of a user's table is, and which ones are not worth learning."""

import datetime
import decimal
import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from inbounds.domain import foreign, times
from inbounds.domain.columns import MAX_CATEGORIES, Column, plain
from inbounds.errors import InboundsError

FEW_TEXTS = 20  # so few dates or times, as text, are categories
LEAST_DISTINCT = 20  # fewer distinct values say nothing about being identifiers or free text
LEAST_NUMBERED = 50  # rows, to tell row numbers by their values alone
EXPECTED_REPEATS = 10  # that chance would give, where the lack of any marks row numbers
FIRST_YEAR, LAST_YEAR, MOST_YEARS = 1_000, 2_200, 300
EIGHT_DIGITS = 10**7
_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|uuid|guid)|index|row|no\.?|#|unnamed: \d+)|.*[a-z](Id|ID)"
)
_SERIAL_NAME = re.compile(r"(?i:.*[\W_](no|nr|key)\.?)")


def _objects(name: Any, present: pd.Series) -> Column | None:
    held = set(map(type, present))
    if held == {datetime.date}:
        return Column(name, "date", "date")
    if held == {decimal.Decimal}:
        places = max(-min(0, int(each.as_tuple().exponent)) for each in present if each.is_finite())
        return Column(name, "number", "object", form=f".{places}f")
    if held <= {int, float, decimal.Decimal, np.float64, np.int64} and held - {int, np.int64}:
        return Column(name, "number", "object")
    if held <= {datetime.datetime, pd.Timestamp}:
        zones = {times.zone_name(each.tzinfo) if each.tzinfo else "" for each in present}
        return Column(
            name,
            "date",
            "object",
            zone=zones.pop() if len(zones) == 1 else times.likely_zone(present),
        )
    if held == {datetime.time}:
        return Column(name, "duration", "object", form="time")
    return (
        Column(name, "duration", "object") if held <= {datetime.timedelta, pd.Timedelta} else None
    )


def _text_time(name: Any, cells: pd.Series) -> Column | None:
    if types.infer_dtype(cells, skipna=True) != "string" or cells.nunique() < FEW_TEXTS:
        return None
    texts = pd.Series(cells.dropna().unique(), dtype=object)
    if found := times.iso_form(texts):
        return Column(name, "date", str(cells.dtype), form=found[0], zone=found[1])
    form = times.clock_form(texts)
    return Column(name, "duration", str(cells.dtype), form=form) if form else None


def describe(
    name: Any, cells: pd.Series, most: float = MAX_CATEGORIES, text_times: bool = False
) -> Column:
    dtype = cells.dtype
    if isinstance(dtype, pd.ArrowDtype):
        return replace(
            describe(name, foreign.from_arrow(cells), most, text_times),
            arrow=foreign.arrow_type(cells),
        )
    if isinstance(dtype, pd.DatetimeTZDtype):
        return Column(name, "date", f"datetime64[{dtype.unit}, {times.zone_name(dtype.tz)}]")
    if types.is_datetime64_any_dtype(dtype) or isinstance(dtype, pd.PeriodDtype):
        return Column(name, "date", str(dtype))
    if types.is_timedelta64_dtype(dtype):
        return Column(name, "duration", str(dtype))
    if types.is_integer_dtype(dtype) or types.is_float_dtype(dtype):
        return Column(name, "number", str(dtype))
    found = (
        _objects(name, cells.dropna()) if types.is_object_dtype(dtype) and cells.count() else None
    )
    return (
        found
        or (_text_time(name, cells) if text_times else None)
        or Column.category(name, cells, most)
    )


def _numbers_rows(name: Any, cells: pd.Series) -> bool:
    """Whether distinct integers lie too close together to be distinct by chance."""
    values = cells.dropna().to_numpy(float)
    if len(values) < LEAST_NUMBERED or len(np.unique(values)) < len(values):
        return False
    low, high = np.quantile(values, [0.1, 0.9])
    are_years = FIRST_YEAR <= values.min() <= values.max() <= LAST_YEAR and len(values) < MOST_YEARS
    as_days = pd.to_datetime(cells.dropna().astype(str), format="%Y%m%d", errors="coerce")
    calendar = are_years or bool(as_days.notna().all() and values.min() > EIGHT_DIGITS)
    step = np.gcd.reduce(np.diff(np.sort(values)).astype(np.int64))  # a sweep takes larger steps
    expected_repeats = (0.8 * len(values)) ** 2 / 2 / (high - low)
    return not calendar and (
        (step == 1 and expected_repeats > EXPECTED_REPEATS)
        or bool(_SERIAL_NAME.fullmatch(str(name)))
    )


def _why_left_out(name: Any, cells: pd.Series, by_values: bool) -> str | None:
    text = types.infer_dtype(cells, skipna=True) == "string"
    whole = types.is_integer_dtype(cells.dtype)
    named = whole and _ID_NAME.fullmatch(str(name))
    if not text and not named:
        return "row numbers" if whole and by_values and _numbers_rows(name, cells) else None
    count, distinct = cells.count(), cells.nunique()
    if (
        count >= LEAST_DISTINCT
        and distinct >= 0.95 * count
        and (named or not cells.str.contains(" ").any())
    ):
        return "an identifier"
    return "free text" if text and distinct >= LEAST_DISTINCT and distinct > 0.5 * count else None


def describe_columns(
    frame: pd.DataFrame, by_values: bool = True, needed: Collection[str] = ()
) -> tuple[tuple[Column, ...], list[str]]:
    """The columns worth learning, and a note for each that is left out.

    `by_values` also looks for dates in text and for row numbers, except in columns that are `needed`.
    """
    names = [plain(name) for name in frame.columns]
    if not all(isinstance(name, str | int | float) for name in names):
        raise InboundsError("Column names must be text or numbers. Flatten or rename them.")
    if twice := [name for name in names if list(map(str, names)).count(str(name)) > 1]:
        raise InboundsError(f"Two columns are named {twice[0]!r}. Rename one.")
    columns, notes = [], []
    for name in names:
        cells = frame[name]
        reason = _why_left_out(name, cells, by_values and str(name) not in needed)
        if reason and not (by_values and _text_time(name, cells)):
            notes.append(
                f"Left out column {name!r}: it looks like {reason}. "
                "Give it the type category or number to keep it."
            )
        else:
            columns.append(describe(name, cells, text_times=by_values))
    if not columns:
        raise InboundsError(f"No column is left to learn from. {notes[0]}")
    return tuple(columns), notes

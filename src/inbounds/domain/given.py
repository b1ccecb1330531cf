"""The values and ranges that a user gives for columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from inbounds.domain.columns import Column, plain
from inbounds.errors import InboundsError


def as_mapping(given: Any) -> dict[Any, Any]:
    if not isinstance(given, Mapping | pd.Series | None):
        raise InboundsError("given takes a dict of columns and their values, as in {'span': 900}.")
    return {} if given is None else {name: plain(value) for name, value in given.items()}


def given_values(column: Column, cells: list[Any]) -> np.ndarray:
    if column.kind == "category":
        by_text = {str(level): level for level in column.levels}
        fold = str.title if column.type_name == "boolean" else str
        cells = [by_text.get(fold(str(each)), each) for each in cells]
    codes = column.values(pd.Series(cells))
    if (odd := np.isnan(codes) | ((column.type_name == "integer") & (codes % 1 != 0))).any():
        raise InboundsError(
            f"Column {column.name!r} needs a value of type {column.type_name}, not {cells[odd.argmax()]!r}."
        )
    return codes


def given_range(value: Any, column: Column) -> list[Any] | None:
    if column.kind == "category":
        return None
    if isinstance(value, pd.Interval):
        return [value.left, value.right]
    if isinstance(value, str) and ".." in value:
        return [end.strip() for end in value.split("..", 1)]
    match value:
        case tuple((low, high)):
            return [low, high]
    return None


def ends_of(column: Column, value: Any) -> tuple[float, float]:
    """The least and greatest value that one given value, or one range, allows."""
    if ends := given_range(value, column):
        low, high = column.values(pd.Series(ends))
        return low, high
    if pd.api.types.is_list_like(value):
        raise InboundsError(f"Give one value or one range for {column.name!r}, not a list.")
    return (code := given_values(column, [value])[0]), code

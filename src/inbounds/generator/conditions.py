"""The rows of condition values that sampling starts from."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from inbounds.errors import InboundsError, InboundsWarning
from inbounds.generator.sampler import Sampler

CONDITION_ROWS = 5_000


def condition_rows(values: np.ndarray, columns: list[int], seed: int) -> np.ndarray:
    """A sample of the condition columns that keeps every category and both extremes."""
    firsts = [np.unique(values[:, i], return_index=True)[1] for i in columns]
    rare = np.concatenate([each if len(each) <= 1_000 else each[[0, -2, -1]] for each in firsts])
    chosen = np.union1d(np.random.default_rng(seed).permutation(len(values))[:CONDITION_ROWS], rare)
    return np.where(np.isin(np.arange(values.shape[1]), columns), values[chosen], np.nan)


def given_rows(sampler: Sampler, wanted: Mapping[Any, Any] | None) -> np.ndarray | None:
    """Condition rows with the `wanted` values; the other conditions come from similar rows."""
    rows = sampler.conditions
    for name, value in (wanted or {}).items():
        i = sampler.schema.index(name)
        if rows is None or sampler.conditions is None or i not in sampler.condition_columns:
            raise InboundsError(
                f"{name!r} is not a condition of this model. Fit with conditions=[{name!r}] "
                "(--condition)."
            )
        column = sampler.schema.columns[i]
        if column.kind == "category":
            typed = str(value).title() if column.type_name == "boolean" else str(value)
            value = {str(level): level for level in column.levels}.get(typed, value)
        code = column.values(pd.Series([value]))[0]
        low, high = np.nanmin(sampler.conditions[:, i]), np.nanmax(sampler.conditions[:, i])
        if np.isnan(code) or (column.type_name == "integer" and code % 1):
            raise InboundsError(
                f"Column {name!r} needs a value of type {column.type_name}, not {value!r}."
            )
        if column.kind == "category" and code not in sampler.conditions[:, i]:
            raise InboundsError(f"No valid training row has {name} = {value!r}. Choose another.")
        if not low - 0.1 * (high - low) <= code <= high + 0.1 * (high - low):
            shown = " to ".join(map(str, column.series(np.array([low, high]))))
            message = (
                f"{name} = {value} is far outside the data ({shown}); the samples may be "
                "unrealistic."
            )
            warnings.warn(message, InboundsWarning, stacklevel=4)
        apart = rows[:, i] != code if column.kind == "category" else np.abs(rows[:, i] - code)
        apart = np.nan_to_num(apart.astype(float), nan=np.inf)
        near = apart.min() if column.kind == "category" else np.sort(apart)[len(apart) // 20]
        rows = rows[apart <= near]
        rows[:, i] = code
    return rows

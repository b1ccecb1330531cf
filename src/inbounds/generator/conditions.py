"""The rows of condition values that sampling starts from."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from inbounds.domain.columns import Column
from inbounds.domain.foreign import as_pandas
from inbounds.domain.given import given_range, given_values
from inbounds.errors import InboundsError, SamplingError, warn
from inbounds.generator.sampler import PATIENCE, Sampler

MOST_LEVELS = 1_000  # of a column with more values, only the extremes are sure to be kept
CONDITION_ROWS = 5_000


def condition_rows(values: np.ndarray, columns: list[int], seed: int) -> np.ndarray:
    """A sample of the condition columns that keeps every category and both extremes."""
    firsts = [np.unique(values[:, i], return_index=True)[1] for i in columns]
    rare = np.concatenate(
        [each if len(each) <= MOST_LEVELS else each[[0, -2, -1]] for each in firsts]
    )
    chosen = np.union1d(np.random.default_rng(seed).permutation(len(values))[:CONDITION_ROWS], rare)
    return np.where(np.isin(np.arange(values.shape[1]), columns), values[chosen], np.nan)


def _place(sampler: Sampler, name: Any) -> tuple[int, np.ndarray]:
    i = sampler.schema.index(name)
    if sampler.conditions is None or i not in sampler.condition_columns:
        raise InboundsError(
            f"{name!r} is not a condition of this model. Fit with conditions=[{name!r}] (--condition)."
        )
    return i, sampler.conditions[:, i]


def _codes(column: Column, cells: list[Any], seen: np.ndarray) -> np.ndarray:
    name = column.name
    codes = given_values(column, cells)
    low, high = np.nanmin(seen), np.nanmax(seen)
    if column.kind == "category" and (odd := ~np.isin(codes, seen)).any():
        raise InboundsError(
            f"No valid training row has {name} = {cells[odd.argmax()]!r}. Choose another."
        )
    if (odd := np.abs(codes - (low + high) / 2) > 0.6 * (high - low)).any():
        shown = " to ".join(map(str, column.series(np.array([low, high]))))
        message = f"{name} = {cells[odd.argmax()]} is far outside the data ({shown}); "
        message += "the samples may be unrealistic."
        warn(message)
    return codes


def _near(rows: np.ndarray, i: int, code: float, column: Column) -> np.ndarray:
    """The rows most like `code` in column i, with that value put in."""
    apart = rows[:, i] != code if column.kind == "category" else np.abs(rows[:, i] - code)
    apart = np.nan_to_num(apart.astype(float), nan=np.inf)
    reach = apart.min() if column.kind == "category" else np.sort(apart)[len(apart) // 20]
    rows = rows[apart <= reach]
    rows[:, i] = code
    return rows


def read_given(sampler: Sampler, given: Any) -> tuple[np.ndarray | None, pd.DataFrame]:
    """Condition rows with the values and ranges that all samples share; and those of each sample."""
    given = as_pandas(given)
    if isinstance(given, pd.Series) and str(given.name) in (
        str(sampler.schema.names[i]) for i in sampler.condition_columns
    ):
        given = given.to_frame()
    elif isinstance(given, list) and all(isinstance(row, Mapping) for row in given):
        given = pd.DataFrame(given)
    if not isinstance(given, Mapping | pd.DataFrame | pd.Series | None):
        raise InboundsError(
            "given takes a dict or a DataFrame of condition columns, as in {'size': 3}."
        )
    rows, each = sampler.conditions, {}
    for name, value in () if given is None else given.items():
        (i, seen), value = _place(sampler, name), as_pandas(value)
        column = sampler.schema.columns[i]
        assert rows is not None
        if ends := given_range(value, column):
            low, high = column.values(pd.Series(ends))
            if not len(rows := rows[(rows[:, i] >= low) & (rows[:, i] <= high)]):
                raise InboundsError(
                    f"No training row has {name} from {ends[0]} to {ends[1]}. Widen that range."
                )
        elif pd.api.types.is_list_like(value):
            each[i] = _codes(column, list(value), seen)
        else:
            rows = _near(rows, i, _codes(column, [value], seen)[0], column)
    if len(sizes := sorted(set(map(len, each.values())))) > 1:
        raise InboundsError(
            f"The lists of given values differ in length: {sizes[0]} and {sizes[-1]}."
        )
    return rows, pd.DataFrame(each)


class Slots:
    """One sample for each row of conditions. A row is drawn for again until its sample is taken."""

    def __init__(self, sampler: Sampler, shared: np.ndarray, each: pd.DataFrame, seed: int) -> None:
        self._sampler, self._generator = sampler, torch.Generator().manual_seed(seed)
        self._rows, rng = np.empty((len(each), shared.shape[1])), np.random.default_rng(seed)
        for codes, places in each.groupby(list(each)).indices.items():
            like = shared
            for i, code in zip(each, np.atleast_1d(codes), strict=True):
                like = _near(like, i, code, sampler.schema.columns[i])
            self._rows[places] = like[rng.integers(len(like), size=len(places))]

    def draw(self, places: np.ndarray, screen: bool, noisy: bool) -> np.ndarray:
        """For each of `places`, a sample that the screen lets through."""
        sampler, found, waiting = self._sampler, self._rows[places], np.arange(len(places))
        for _ in range(PATIENCE + len(places) // sampler.chunk):
            if not len(waiting):
                return found
            tried = np.resize(waiting, min(sampler.chunk, 16 * len(waiting)))
            values = sampler.generate(self._generator, self._rows[places[tried]], noisy=noisy)
            kept = sampler.kept(values, screen)
            found[tried[kept]], waiting = values[kept], np.setdiff1d(waiting, tried[kept])
        if len(waiting):
            raise SamplingError(
                f"The rules and the screen rejected every sample for row {places[waiting[0]]} of the given "
                "values. Check that they allow a valid row, or sample with screen=False (--no-screen)."
            )
        return found

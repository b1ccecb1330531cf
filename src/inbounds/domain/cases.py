"""Cases: the temperatures, supplies or loads in each of which a design must pass."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from inbounds.domain.axis import Axis
from inbounds.domain.columns import Column, Role, plain
from inbounds.domain.foreign import as_pandas
from inbounds.domain.space import Choice, read_column
from inbounds.errors import InboundsError

MOST_CASES = 1_000
_FORMS = (
    "cases takes a dict of lists, as in {'celsius': [-40, 125]}, or a DataFrame with a row a case."
)


def _table(cases: Any) -> pd.DataFrame:
    if isinstance(cases := as_pandas(cases), pd.DataFrame):
        return cases
    if isinstance(cases, list) and all(isinstance(row, Mapping) for row in cases):
        return pd.DataFrame(cases)
    if not isinstance(cases, Mapping):
        raise InboundsError(_FORMS)
    lists = [list(each) if pd.api.types.is_list_like(each) else [each] for each in cases.values()]
    if (count := math.prod(map(len, lists))) > MOST_CASES:
        raise InboundsError(
            f"The cases have {count:,} combinations; the limit is {MOST_CASES:,}. List those that "
            "matter in a table, or make some of the columns uncertain."
        )
    return pd.DataFrame(itertools.product(*lists), columns=list(cases))


def read_cases(cases: Any) -> tuple[list[Column], list[Axis], np.ndarray]:
    """Their columns, and their values with a row a case. With no cases there is one, of no columns."""
    if cases is None or (isinstance(cases, Mapping) and not cases):
        return [], [], np.zeros((1, 0))
    table = _table(cases)
    if not 0 < len(table) <= MOST_CASES or table.columns.has_duplicates:
        raise InboundsError(f"Give from 1 to {MOST_CASES:,} cases, and name each column once.")
    columns, axes = [], []
    for name, cells in table.items():
        if cells.isna().any():
            raise InboundsError(f"A case has no value for {name!r}. Fill that cell in.")
        column, axis = read_column(name, Choice([plain(cell) for cell in cells]))
        columns.append(replace(column, role=Role.CASE))
        axes.append(axis)
    values = np.column_stack([column.values(table[column.name]) for column in columns])
    return columns, axes, values[np.sort(np.unique(values, axis=0, return_index=True)[1])]

"""A catalogue: a column whose choices are parts, each described by a row of a table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from inbounds.domain.columns import LARGEST, Column, plain
from inbounds.errors import InboundsError

MOST_PARTS = 10_000
MOST_KINDS = 20  # a text that describes parts in more ways is a name, and nothing to learn from


def _ranks(cells: np.ndarray) -> np.ndarray:
    """From 0 to 1, evenly; an empty cell is in the middle."""
    ranks = pd.Series(cells).rank().to_numpy() - 1
    return np.nan_to_num(ranks / max(1, np.count_nonzero(~np.isnan(cells)) - 1), nan=0.5)


def _logarithms(cells: np.ndarray) -> np.ndarray:
    """From 0 to 1, on a scale where products of positive numbers are linear."""
    x = np.log(cells) if np.nanmin(cells) > 0 else cells
    return np.nan_to_num((x - np.nanmin(x)) / (np.nanmax(x) - np.nanmin(x)), nan=0.5)


def part_features(column: Column) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each part: its numbers by rank, the same by logarithm, and its texts one-hot.

    The last row is for a part that is absent, or not in the catalogue.
    """
    none = np.zeros((len(column.levels) + 1, 0))
    ranks, logarithms, kinds = [none], [none], [none]
    for described, cells in column.properties.values():
        if len(np.unique(cells[~np.isnan(cells)])) <= 1:
            continue
        if described.kind != "category":
            ranks.append(_ranks(cells))
            logarithms.append(_logarithms(cells))
        elif len(described.levels) <= min(MOST_KINDS, len(column.levels) - 1):
            kinds.append(cells[:, None] == np.arange(len(described.levels)))
    return np.column_stack(ranks), np.column_stack(logarithms), np.column_stack(kinds)


def _cells(name: str, cells: pd.Series) -> list:
    if cells.dtype.kind in "iuf" and (cells.abs() > LARGEST).any():
        raise InboundsError(f"Column {name!r}: the catalogue's {cells.name!r} holds infinity.")
    is_text = cells.dtype.kind not in "iufb"
    return [None if pd.isna(x) else str(x) if is_text else plain(x) for x in cells]


def _column(name: str, table: pd.DataFrame) -> Column:
    labels = [plain(label) for label in table.index]
    described = {str(title): _cells(name, cells) for title, cells in table.items()}
    return Column(name, "category", str(pd.Series(labels).dtype), labels, described=described)


def catalogue(name: str, table: pd.DataFrame) -> Column:
    """Its parts are put in an order in which neighbours are alike, for a search to step along."""
    if not 0 < len(table) <= MOST_PARTS:
        raise InboundsError(
            f"Column {name!r}: its catalogue has {len(table):,} parts. Give from 1 to {MOST_PARTS:,}."
        )
    for labels, what in ((table.index, "part"), (table.columns.map(str), "column")):
        if labels.has_duplicates:
            raise InboundsError(
                f"Column {name!r}: its catalogue has the {what} {labels[labels.duplicated()][0]!r} "
                "twice. Give each its own name."
            )
    if {type(plain(label)) for label in table.index} not in ({str}, {int}):
        raise InboundsError(
            f"Column {name!r}: the index of its catalogue names the parts, and must be all texts or "
            "all whole numbers. Use set_index to choose it."
        )
    ranks, _, kinds = part_features(_column(name, table))
    if not (features := np.hstack([ranks, kinds])[:-1]).size and len(table) > 1:
        raise InboundsError(
            f"Column {name!r}: no column of its catalogue tells the parts apart. Add their "
            "properties as numbers, or give a list of the names."
        )
    if features.size:
        main = np.linalg.svd(features - features.mean(0), full_matrices=False)[2][0]
        table = table.iloc[
            np.argsort((features @ main * np.sign(main.sum())).round(9), kind="stable")
        ]
    return _column(name, table)


def _parts(column: Column, names: Sequence[str]) -> dict[Any, tuple[Any, ...]]:
    """Each level's cells under `names`."""
    blank = [None] * len(column.levels)
    cells = [column.described.get(name, blank) for name in names]
    return {level: tuple(each[i] for each in cells) for i, level in enumerate(column.levels)}


def redescribed(column: Column, old: Column) -> list[int]:
    """The codes of the parts that `old` gave other properties."""
    shared = [name for name in column.described if name in old.described]
    now, before = _parts(column, shared), _parts(old, shared)
    return [code for code, level in enumerate(now) if before.get(level, now[level]) != now[level]]


def with_retired(column: Column, old: Column) -> Column:
    """The levels that only `old` has come last, so that their results can still be told and learned from."""
    today, kinds = set(column.levels), set(map(type, column.levels))
    before = _parts(old, list(column.described))
    retired = [level for level in old.levels if level not in today and type(level) in kinds]
    described = {
        name: [*cells, *(before[level][i] for level in retired)]
        for i, (name, cells) in enumerate(column.described.items())
    }
    return replace(column, levels=[*column.levels, *retired], described=described)

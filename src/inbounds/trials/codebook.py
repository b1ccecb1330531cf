"""The columns that a ledger's file was written for.

Values hold a category as its index among the examples' categories, so other examples give the same
design other values. The file keeps its own order of columns and categories, which only ever grows.

The columns of circumstances (see `variation`) may come and go. A row has NaN in those that its call did
not have, or ends before them. It counts only while the study has the same ones. Replicate 1 is no number.
"""

from typing import Any

import numpy as np

from inbounds.domain.columns import Role
from inbounds.domain.schema import Schema
from inbounds.trials.entries import row_key, row_keys


def _layout(schema: Schema) -> dict[str, Any]:
    """What must agree for a row to mean the same."""
    return {
        "shape": list(schema.shape),
        "pixels": schema.pixel_type,
        "labels": schema.labels and schema.labels.levels,
        "kinds": {str(column.name): column.kind for column in schema.columns},
    }


def _recoded(codes: np.ndarray, source: list[Any], target: list[Any]) -> np.ndarray:
    """Indices into `source` as indices into `target`, with -1 for a category that is not there."""
    index = {level: place for place, level in enumerate(target)}
    places = np.array([*(index.get(each, -1) for each in source), -1])
    return np.where(np.isnan(codes), np.nan, places[np.nan_to_num(codes).astype(int)])


class OtherColumns(Exception):
    """Says how today's columns differ from the file's."""


def _refuse_other(before: dict[str, Any], today: dict[str, Any], may_go: list[str]) -> None:
    old, new = before["kinds"], today["kinds"]
    for name in sorted(name for name, _ in old.items() ^ new.items()):
        if name not in may_go or (name in old and name in new):
            raise OtherColumns(f"the column {name!r} is new, gone or of another type")
    if not may_go and before != today:
        raise OtherColumns("their shape, type or labels differ")


class Codebook:
    """Translates between today's `schema` and the file. `saved` is an earlier `description`."""

    def __init__(self, schema: Schema, saved: dict[str, Any] | None = None) -> None:
        today = _layout(schema)
        self._schema, self.description = schema, saved or {"layout": today, "columns": {}}
        if own := [str(column.name) for column in schema.columns if column.role]:
            earlier = self.description.get("circumstances", [])
            self.description["circumstances"] = list(dict.fromkeys([*earlier, *own]))
        self._circumstances = self.description.get("circumstances", [])
        _refuse_other(self.description["layout"], today, self._circumstances)
        self.description["layout"]["kinds"] |= today["kinds"]
        columns = self.description["columns"]
        for column in schema.columns:
            known = columns.setdefault(str(column.name), {"levels": [], "types": []})
            known["levels"] = list(dict.fromkeys([*known["levels"], *column.levels]))
            if (cell_type := f"{column.dtype} {column.form}") not in known["types"]:
                known["types"].append(cell_type)
        self._known = [columns[str(name)] for name in schema.names]
        self._places = [list(columns).index(str(name)) for name in schema.names]

    @property
    def has_circumstances(self) -> bool:
        return bool(self._circumstances)

    def _widened(self, rows: np.ndarray) -> np.ndarray:
        missing = len(self.description["columns"]) - rows.shape[1]
        return np.pad(rows, ((0, 0), (0, missing)), constant_values=np.nan)

    def keys(self, values: np.ndarray) -> list[bytes]:
        """They stay the same while columns come and go."""
        rows, first = self.to_file(values), self.description["layout"]["shape"][0]
        if not self._circumstances:
            return row_keys(rows)
        ends = (max(first, np.flatnonzero(~np.isnan(row)).max(initial=0) + 1) for row in rows)
        return [row_key(row[:end]) for row, end in zip(rows, ends, strict=True)]

    def rows(self, stored: list[bytes]) -> tuple[np.ndarray, np.ndarray]:
        """The file's rows, and which of them have today's columns of circumstances."""
        like, held = self._schema.no_values(), np.ones(len(stored), dtype=bool)
        if not self._circumstances:
            return np.frombuffer(b"".join(stored), like.dtype).reshape(-1, like.shape[1]), held
        parts = (self._widened(np.frombuffer(row)[None]) for row in stored)
        rows = np.concatenate([self._widened(like[:, :0]), *parts])
        today = {str(column.name): column for column in self._schema.columns}
        for name in self._circumstances:
            cells = rows[:, list(self.description["columns"]).index(name)]
            if name in today and today[name].role == Role.REPLICATE:
                cells[np.isnan(cells)] = 1
            held &= np.isnan(cells) != (name in today)
        return rows, held

    def to_file(self, values: np.ndarray) -> np.ndarray:
        rows = self._widened(values[:, :0]) if self._circumstances else values.copy()
        for i, (column, place) in enumerate(zip(self._schema.columns, self._places, strict=True)):
            rows[:, place] = values[:, i]
            if column.role == Role.REPLICATE:
                rows[values[:, i] == 1, place] = np.nan
            if column.kind == "category":
                rows[:, place] = _recoded(values[:, i], column.levels, self._known[i]["levels"])
        return rows

    def from_file(self, stored: list[bytes]) -> tuple[np.ndarray, np.ndarray]:
        """Values, and which of them today's columns can hold. The others wait in the file."""
        rows, held = self.rows(stored)
        values = rows[:, : self._schema.no_values().shape[1]].copy()
        for i, (column, place) in enumerate(zip(self._schema.columns, self._places, strict=True)):
            values[:, i] = rows[:, place]
            if column.kind == "category":
                values[:, i] = _recoded(rows[:, place], self._known[i]["levels"], column.levels)
                held &= ~(values[:, i] < 0)
            has_changed_type = len(self._known[i]["types"]) > 1  # as from float64 to float32
            if has_changed_type and column.type_name != "integer":
                held &= column.holds(values[:, i])
        return values, held

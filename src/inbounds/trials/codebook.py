"""The columns that a ledger's file was written for.

Values hold a category as its index among the examples' categories, so other examples give the same
design other values. The file keeps its own order of columns and categories, which only ever grows.
"""

from typing import Any

import numpy as np

from inbounds.domain.schema import Schema


def _layout(schema: Schema) -> dict[str, Any]:
    """What must agree for a row to mean the same."""
    return {
        "shape": list(schema.shape),
        "pixels": schema.dtype if schema.is_image else None,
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


class Codebook:
    """Translates between today's `schema` and the file. `saved` is an earlier `description`."""

    def __init__(self, schema: Schema, saved: dict[str, Any] | None = None) -> None:
        today = _layout(schema)
        self._schema, self.description = schema, saved or {"layout": today, "columns": {}}
        if (before := self.description["layout"]) != today:
            odd = sorted(name for name, _ in before["kinds"].items() ^ today["kinds"].items())
            raise OtherColumns(
                f"the column {odd[0]!r} is new, gone or of another type"
                if odd
                else "their shape, type or labels differ"
            )
        columns = self.description["columns"]
        for column in schema.columns:
            known = columns.setdefault(str(column.name), {"levels": [], "types": []})
            known["levels"] = list(dict.fromkeys([*known["levels"], *column.levels]))
            if (cell_type := f"{column.dtype} {column.form}") not in known["types"]:
                known["types"].append(cell_type)
        self._known = [columns[str(name)] for name in schema.names]
        self._places = [list(columns).index(str(name)) for name in schema.names]

    def to_file(self, values: np.ndarray) -> np.ndarray:
        rows = values.copy()
        for i, (column, place) in enumerate(zip(self._schema.columns, self._places, strict=True)):
            rows[:, place] = values[:, i]
            if column.kind == "category":
                rows[:, place] = _recoded(values[:, i], column.levels, self._known[i]["levels"])
        return rows

    def from_file(self, stored: list[bytes]) -> tuple[np.ndarray, np.ndarray]:
        """Values, and which of them today's columns can hold. The others wait in the file."""
        like = self._schema.no_values()
        rows = np.frombuffer(b"".join(stored), like.dtype).reshape(len(stored), like.shape[1])
        values, held = rows.copy(), np.ones(len(rows), dtype=bool)
        for i, (column, place) in enumerate(zip(self._schema.columns, self._places, strict=True)):
            values[:, i] = rows[:, place]
            if column.kind == "category":
                values[:, i] = _recoded(rows[:, place], self._known[i]["levels"], column.levels)
                held &= ~(values[:, i] < 0)
            if (
                len(self._known[i]["types"]) > 1 and column.type_name != "integer"
            ):  # such as float32
                held &= column.holds(values[:, i])
        return values, held

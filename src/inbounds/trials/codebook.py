"""The columns that a ledger's file was written for.

Values hold a category as its index among the examples' categories, so other examples give the same
design other values. The file keeps its own order of columns and categories, which only ever grows.

The columns of circumstances (see `variation`) may come and go. A row has NaN in those that its call did
not have, or ends before them. It counts only while the study has the same ones. Replicate 1 is stored as NaN.

The columns of a `Space` may come and go too. Each spell in which the study lacked a column is an *absence*,
and has the value that the solver then used, if that is known. A row of the k-th absence holds that value
in the column, or else the mark (k + 1)·1e300. A row that ends before the column is of the first absence.
"""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from inbounds.domain.columns import Role
from inbounds.domain.conditional import ConditionalColumns
from inbounds.domain.schema import Schema
from inbounds.trials.entries import row_key, row_keys

ABSENT = 1e300  # above any value that a column can hold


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
        if name in old and name in new:
            raise OtherColumns(f"the column {name!r} was a {old[name]}, and is a {new[name]}")
        if name not in may_go:
            raise OtherColumns(f"the column {name!r} is {'gone' if name in old else 'new'}")
    if any(
        before[key] != today[key] for key in ("pixels", "labels", *(["shape"] if not new else []))
    ):
        raise OtherColumns("their shape, type or labels differ")


class NoFormerValue(OtherColumns):
    """A column of a `Space` is new, and nothing says what value the earlier calls had."""

    def __init__(self, name: str) -> None:
        super().__init__(f"the column {name!r} is new")
        self.name = name


class Codebook:
    """Translates between today's `schema` and the file. `saved` is an earlier `description`.

    `elsewhere` is None unless the schema is that of a `Space`. It then has the `was` of its columns, and the
    values that the solver has for other names. `change` says in words what those alter in the file's
    meaning. Until that is confirmed, the file keeps the description that is `unconfirmed`.
    """

    def __init__(
        self,
        schema: Schema,
        saved: dict[str, Any] | None = None,
        elsewhere: Mapping[str, Any] | None = None,
    ) -> None:
        today = _layout(schema)
        self._schema, self.description = schema, saved or {"layout": today, "columns": {}}
        if own := [str(column.name) for column in schema.columns if column.role]:
            earlier = self.description.get("circumstances", [])
            self.description["circumstances"] = list(dict.fromkeys([*earlier, *own]))
        self._circumstances = self.description.get("circumstances", [])
        kinds, self._absences = (
            self.description["layout"]["kinds"],
            self.description.get("absences", {}),
        )
        added_or_dropped = [] if elsewhere is None else sorted(kinds.keys() ^ today["kinds"].keys())
        gone = [name for name, each in self._absences.items() if each["is_gone"]]
        for name in sorted({*gone} & {*today["kinds"]}) if elsewhere is None else ():
            raise OtherColumns(
                f"the column {name!r} was dropped, and only a Space can bring it back"
            )
        _refuse_other(
            self.description["layout"], today, [*self._circumstances, *added_or_dropped, *gone]
        )
        for name in sorted({*added_or_dropped} - {*kinds, *self._circumstances}):
            self._absences[name] = {"values": [None], "is_gone": True}
            self.description["absences"] = self._absences
        kinds |= today["kinds"]
        columns = self.description["columns"]
        for column in schema.columns:
            known = columns.setdefault(str(column.name), {"levels": [], "types": []})
            known["levels"] = list(dict.fromkeys([*known["levels"], *column.levels]))
            if (cell_type := f"{column.dtype} {column.form}") not in known["types"]:
                known["types"].append(cell_type)
        self._known = [columns[str(name)] for name in schema.names]
        self._places = [list(columns).index(str(name)) for name in schema.names]
        self.unconfirmed, self.change = copy.deepcopy(self.description), ""
        self.shows_set_aside = (
            False  # the rows with another value in a dropped column, and no others
        )
        if elsewhere is not None:
            self._note_absences(elsewhere)

    def _note_absences(self, elsewhere: Mapping[str, Any]) -> None:
        today = set(map(str, self._schema.names))
        for name in (
            name for name in self.description["columns"] if name not in self._circumstances
        ):
            absences, value = self._absences.get(name), elsewhere.get(name)
            is_gone = bool(absences and absences["is_gone"])
            is_other = absences and value not in (None, absences["values"][-1])
            if name not in today and (not is_gone or is_other):
                values = [*(absences["values"] if absences else [None]), value]
                self._absences[name] = {"values": values, "is_gone": True}
                self.description["absences"], self.change = (
                    self._absences,
                    f"the column {name!r} {'has another fixed value' if is_gone else 'is gone'}",
                )
            elif name in today and absences and (is_gone or is_other):
                absences["values"][-1] = absences["values"][-1] if value is None else value
                absences["is_gone"] = False
                self.change = (
                    f"the column {name!r} {'is new, with' if is_gone else 'now has'} was={value!r}"
                )

    def require_former_values(self) -> None:
        """A column that only sometimes applies needs none, as it may never have applied."""
        for column in self._schema.columns:
            absences = self._absences.get(name := str(column.name))
            was_gone = self.unconfirmed.get("absences", {}).get(name, {}).get("is_gone")
            if was_gone and absences["values"][-1] is None and not column.when:
                raise NoFormerValue(name)

    @property
    def dropped(self) -> list[str]:
        return [name for name, each in self._absences.items() if each["is_gone"]]

    @property
    def era(self) -> str:
        """It tells a question with a dropped column from the same one before that column was added."""
        counts = {name: len(self._absences[name]["values"]) for name in self.dropped}
        return "".join(f" {name}:{count}" for name, count in counts.items() if count > 1)

    @property
    def has_circumstances(self) -> bool:
        return bool(self._circumstances)

    @property
    def _has_one_width(self) -> bool:
        return not self._circumstances and not self._absences

    def _place(self, name: str) -> int:
        return list(self.description["columns"]).index(name)

    def _cell(self, name: str, absence: int) -> float:
        """The value of a column in one of its absences; or, if that is not known, the absence's mark."""
        values, levels = self._absences[name]["values"], self.description["columns"][name]["levels"]
        value = values[absence]
        if levels:
            value = levels.index(value) if value in levels else None
        return (
            float(value) if isinstance(value, int | float) else (absence % len(values) + 1) * ABSENT
        )

    def _widened(self, rows: np.ndarray) -> np.ndarray:
        names = list(self.description["columns"])[rows.shape[1] :]
        padding = [ABSENT if name in self._absences else np.nan for name in names]
        return np.hstack([rows, np.tile(padding, (len(rows), 1))])

    def keys(self, values: np.ndarray) -> list[bytes]:
        """They stay the same while columns come and go."""
        rows, first = self.to_file(values), self.description["layout"]["shape"][0]
        if self._has_one_width:
            return row_keys(rows)
        for name in self._absences:
            cells = rows[:, self._place(name)]
            cells[cells == self._cell(name, 0)] = np.nan
        ends = (max(first, np.flatnonzero(~np.isnan(row)).max(initial=0) + 1) for row in rows)
        return [row_key(row[:end]) for row, end in zip(rows, ends, strict=True)]

    def rows(self, stored: list[bytes]) -> tuple[np.ndarray, np.ndarray]:
        """The file's rows, and which of them have today's columns of circumstances."""
        like, held = self._schema.no_values(), np.ones(len(stored), dtype=bool)
        if self._has_one_width:
            return np.frombuffer(b"".join(stored), like.dtype).reshape(-1, like.shape[1]), held
        parts = (self._widened(np.frombuffer(row)[None]) for row in stored)
        rows = np.concatenate([self._widened(like[:, :0]), *parts])
        today = {str(column.name): column for column in self._schema.columns}
        for name in self._circumstances:
            cells = rows[:, self._place(name)]
            if name in today and today[name].role == Role.REPLICATE:
                cells[np.isnan(cells)] = 1
            held &= np.isnan(cells) != (name in today)
        for name, absences in self._absences.items():
            cells = rows[:, self._place(name)]
            for absence in range(len(absences["values"])):
                cells[cells == (absence + 1) * ABSENT] = self._cell(name, absence)
        return rows, held

    def to_file(self, values: np.ndarray) -> np.ndarray:
        rows = values.copy() if self._has_one_width else self._widened(values[:, :0])
        for name in self.dropped:
            rows[:, self._place(name)] = self._cell(name, -1)
        for i, (column, place) in enumerate(zip(self._schema.columns, self._places, strict=True)):
            rows[:, place] = values[:, i]
            if column.role == Role.REPLICATE:
                rows[values[:, i] == 1, place] = np.nan
            if column.kind == "category":
                rows[:, place] = _recoded(values[:, i], column.levels, self._known[i]["levels"])
        return rows

    def from_file(self, stored: list[bytes]) -> tuple[np.ndarray, np.ndarray]:
        """Values, and which of them today's columns can hold. The others wait in the file."""
        values, holds_design, holds_circumstances = self.decoded(stored)
        return values, holds_design & holds_circumstances

    def decoded(self, stored: list[bytes]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Values; whether today's columns can hold each one's design; and its circumstances."""
        rows, holds_circumstances = self.rows(stored)
        values = rows[:, : self._schema.no_values().shape[1]].copy()
        is_set_aside = np.zeros(len(rows), dtype=bool)
        for name in self.dropped:  # where a column was empty, it did not apply
            cells = rows[:, self._place(name)]
            is_set_aside |= (cells != self._cell(name, -1)) & ~np.isnan(cells)
        held = is_set_aside == self.shows_set_aside
        is_unknown = rows[:, self._places] >= ABSENT if self._absences else None
        for i, (column, place) in enumerate(zip(self._schema.columns, self._places, strict=True)):
            values[:, i], holds = rows[:, place], holds_circumstances if column.role else held
            if column.kind == "category":
                codes = np.where(rows[:, place] >= ABSENT, np.nan, rows[:, place])
                values[:, i] = _recoded(codes, self._known[i]["levels"], column.levels)
                holds &= ~(values[:, i] < 0)
            has_changed_type = len(self._known[i]["types"]) > 1  # as from float64 to float32
            if has_changed_type and column.type_name != "integer":
                holds &= column.holds(values[:, i])
        if is_unknown is not None:
            values[is_unknown] = 0
            values = ConditionalColumns(self._schema).emptied(torch.tensor(values)).numpy()
            held &= ~(is_unknown & ~np.isnan(values)).any(1)
        return values, held, holds_circumstances

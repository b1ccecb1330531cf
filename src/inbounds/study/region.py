"""Where a search may go: within a `Space`, if it has one, and at the values that are given."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from inbounds.data.columns import Column, plain
from inbounds.data.encodings.box import BoxEncoding
from inbounds.data.rules.rules import Rule, all_hold
from inbounds.data.schema import Schema
from inbounds.data.space import Axis, Space
from inbounds.errors import InboundsError
from inbounds.generator.conditions import ends_of

DRAWS, MOST_TRIES = 2_000, 100
LIKENESS = 0.75  # of a column's name, at which a given name is taken for a slip of the hand


def as_mapping(given: Any) -> dict[Any, Any]:
    if not isinstance(given, Mapping | pd.Series | None):
        raise InboundsError("given takes a dict of columns and their values, as in {'span': 900}.")
    return {} if given is None else {name: plain(value) for name, value in given.items()}


def _as_number(value: Any) -> Any:
    """If it is one, or a text of one, as from the command line."""
    try:
        return value if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        return value


def including(space: Space, given: Any) -> Space:
    """With a column of one value for each given name that it lacks."""
    added = {
        name: _as_number(value)
        for name, value in as_mapping(given).items()
        if name not in space.columns
        and not difflib.get_close_matches(str(name), space.columns, cutoff=LIKENESS)
    }
    if not added:
        return space
    columns = space.columns | {name: [value] for name, value in added.items()}
    examples = space.examples
    if examples is not None:
        if own := [name for name in added if name in examples]:
            raise InboundsError(
                f"The examples have a column {own[0]!r}, but the Space does not. Add its range."
            )
        examples = examples.assign(**added)
    return Space(columns, examples)


def _given_axis(column: Column, value: Any, axis: Axis | None) -> Axis:
    low, high = ends_of(column, value)
    if axis and not (
        axis.holds(np.array([low]))[0] if low == high else axis.low <= low < high <= axis.high
    ):
        raise InboundsError(
            f"{column.name} = {value!r} is outside the Space. Widen that column, or give another value."
        )
    return Axis(low, high)


@dataclass(frozen=True)
class Region:
    """`axes` are a `Space`'s, and empty for a table. `fixed` holds the `given` columns, by index."""

    axes: list[Axis]
    given: dict[Any, Any]
    fixed: dict[int, Axis]

    @classmethod
    def read(cls, schema: Schema, space: Space | None, given: Any) -> "Region":
        axes, given, fixed = space._axes if space else [], as_mapping(given), {}
        for name, value in given.items():
            i = schema.index(name)
            fixed[i] = _given_axis(schema.columns[i], value, axes[i] if axes else None)
        return cls(axes, given, fixed)

    def holds(self, values: np.ndarray) -> np.ndarray:
        inside = np.ones(len(values), dtype=bool)
        for i, axis in [*enumerate(self.axes), *self.fixed.items()]:
            inside &= axis.holds(values[:, i])
        return inside

    def draws(self, schema: Schema, rules: list[Rule]) -> np.ndarray:
        """Designs from all over the space that keep the `rules`: the same ones for any seed."""
        encoding, found = BoxEncoding.of(schema, self.axes, [], rules), schema.no_values()
        for attempt in range(MOST_TRIES):
            rows = encoding.draws(DRAWS, attempt)
            if len(found := np.concatenate([found, rows[all_hold(rules, rows)]])) >= DRAWS:
                break
        if not len(found):
            raise InboundsError(
                f"None of {DRAWS * MOST_TRIES:,} designs in the Space keeps the rules on columns: "
                f"{'; '.join(rule.text for rule in rules)}. Loosen those, or change the ranges."
            )
        return found[:DRAWS]

"""A design space: each column's range or choices, for users who have no table."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from inbounds.domain import foreign
from inbounds.domain.columns import LARGEST, MAX_CATEGORIES, Column, plain
from inbounds.domain.schema import MAX_COLUMNS, Schema
from inbounds.errors import InboundsError

LARGEST_WHOLE = 2**53
ON_STEP = 1e-6  # of a step: so near a multiple is rounding error
LIKENESS = 0.75  # of a column's name, at which a given name is taken for a slip of the hand
_FORMS = 'Give a pair (0.5, 2.0), a range(1, 9), a list ["a", "b"] or an inbounds.Range.'


@dataclass(frozen=True)
class Range:
    """The numbers from `low` to `high`, both included.

    Args:
        log: Spread designs evenly over the logarithm, as suits a range of several decades.
        step: Allow only `low` and whole steps above it. If both are ints, so is the column.
    """

    low: float
    high: float
    log: bool = False
    step: float | None = None


@dataclass(frozen=True)
class Axis:
    """The values (see `schema`) that one column may take. A `step` of 0 allows any in the range.

    `choices` are the numbers to choose among, in rising order, if the column has a list of them.
    An `optional` column may also be empty.
    """

    low: float
    high: float
    log: bool = False
    step: float = 0.0
    choices: list[float] = field(default_factory=list)
    optional: bool = False

    def holds(self, cells: np.ndarray) -> np.ndarray:
        return self._takes(cells) | (np.isnan(cells) & self.optional)

    def between(self, low: float, high: float) -> "Axis | None":
        """The part from `low` to `high`; None if that leaves the axis, or holds none of its values."""
        if not self.low <= low <= high <= self.high:
            return None
        if self.choices:
            kept = [each for each in self.choices if low <= each <= high]
            return replace(self, low=kept[0], high=kept[-1], choices=kept) if kept else None
        if self.step:
            first = math.ceil((low - self.low) / self.step - ON_STEP)
            last = math.floor((high - self.low) / self.step + ON_STEP)
            low, high = (float(f"{self.low + self.step * k:.15g}") for k in (first, last))
        return replace(self, low=low, high=high) if low <= high else None

    def _takes(self, cells: np.ndarray) -> np.ndarray:
        if self.choices:
            return np.isin(cells, self.choices)
        inside = (cells >= self.low) & (cells <= self.high)
        if not self.step:
            return inside
        nearest = self.low + self.step * ((cells - self.low) / self.step).round()
        return inside & np.isclose(cells, nearest, rtol=1e-14, atol=ON_STEP * self.step)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _as_number(value: Any) -> Any:
    """If it is one, or a text of one, as from the command line."""
    try:
        return value if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        return value


def _is_held(number: Any) -> bool:
    return abs(number) < (LARGEST_WHOLE if isinstance(number, Integral) else LARGEST)


def _fault(given: Range) -> str:
    """What is wrong with a range, and the remedy; or ""."""
    low, high, step = given.low, given.high, given.step
    if not all(_is_number(end) and _is_held(end) for end in (low, high)):
        return (
            f"its ends must be finite numbers, not {low!r} and {high!r}. For choices, give a list."
        )
    if low > high:
        return f"its range from {low} to {high} is reversed. Put the lower end first."
    if low == high:
        return f"its range from {low} to {high} is empty. Widen it or, to fix it, give [{low}]."
    if not isinstance(given.log, bool):
        return f"log must be true or false, not {given.log!r}."
    if given.log and low <= 0:
        return (
            f"a logarithmic range must stay above 0, but starts at {low}. Raise that, or drop log."
        )
    if step is not None and not (_is_number(step) and 0 < step <= (high - low) * (1 + ON_STEP)):
        return f"its step must be above 0 and at most {high - low:g}, not {step!r}."
    return ""


def _from_range(name: str, given: Range) -> tuple[Column, Axis]:
    if fault := _fault(given):
        raise InboundsError(f"Column {name!r}: {fault}")
    low, high, step = float(given.low), float(given.high), float(given.step or 0)
    if step:
        high = float(f"{low + step * math.floor((high - low) / step + ON_STEP):.15g}")
    is_whole = isinstance(given.low, Integral) and isinstance(given.step, Integral)
    return Column(name, "number", "int64" if is_whole else "float64"), Axis(
        low, high, given.log, step
    )


def _from_choices(name: str, given: list[Any]) -> tuple[Column, Axis]:
    if not 0 < len(given) <= MAX_CATEGORIES:
        raise InboundsError(
            f"Column {name!r} has {len(given):,} choices. Give from 1 to {MAX_CATEGORIES:,}."
        )
    if all(_is_number(each) and _is_held(each) for each in given):
        numbers, is_whole = sorted(set(map(float, given))), all(type(x) is int for x in given)
        column = Column(name, "number", "int64" if is_whole else "float64")
        return column, Axis(numbers[0], numbers[-1], choices=numbers)
    if set(map(type, given)) not in ({str}, {bool}):
        raise InboundsError(
            f"Column {name!r}: its choices must be all texts, all finite numbers or all booleans."
        )
    column = Column.category(name, pd.Series(given))
    return column, Axis(0.0, len(column.levels) - 1.0, step=1.0)


def _read(name: Any, given: Any) -> tuple[Column, Axis]:
    if not isinstance(name, str) or not name:
        raise InboundsError(f"A column's name must be a text, not {name!r}.")
    match given:
        case Range():
            return _from_range(name, given)
        case range() if len(given) > 1:
            ends = sorted([given[0], given[-1]])
            return _from_range(name, Range(ends[0], ends[1], step=abs(given.step)))
        case range() if not given:
            raise InboundsError(f"Column {name!r}: {given} is empty. Put the lower end first.")
        case tuple((low, high)):
            return _from_range(name, Range(low, high))
        case list() | range() | np.ndarray():
            return _from_choices(name, [plain(each) for each in given])
    raise InboundsError(f"Column {name!r}: {given!r} is neither a range nor choices. {_FORMS}")


class Space:
    """Where designs may go, in place of a table of examples.

    Args:
        columns: For each name, a pair for any number between the two, a `range` for whole numbers,
            a `Range` for logarithmic or stepped ones, or a list of choices.
        examples: A DataFrame of designs to try first, however few. It may have further columns of
            earlier results, which a verb's `outputs` names.
    """

    def __init__(self, columns: Mapping[str, Any], examples: Any = None) -> None:
        if not isinstance(columns, Mapping) or not 0 < len(columns) <= MAX_COLUMNS:
            raise InboundsError(
                f"A Space takes a dict of 1 to {MAX_COLUMNS:,} columns, as in {{'width': (10, 80)}}."
            )
        described, axes = zip(*(_read(*each) for each in columns.items()), strict=True)
        self._schema, self._axes = Schema("frame", "", (len(axes),), described), list(axes)
        self.columns, self.examples = dict(columns), foreign.as_pandas(examples)
        if isinstance(examples, list) and all(isinstance(row, Mapping) for row in examples):
            self.examples = pd.DataFrame(examples)
        if not isinstance(self.examples, pd.DataFrame | None):
            raise InboundsError("A Space's examples must be a DataFrame, with its columns' names.")
        self._values = self._checked_examples()

    def __repr__(self) -> str:
        return f"Space({self.columns!r})"

    def _including(self, given: Mapping[Any, Any]) -> "Space":
        """With a column of one value for each `given` name that it lacks."""
        added = {
            name: _as_number(value)
            for name, value in given.items()
            if name not in self.columns
            and not difflib.get_close_matches(str(name), self.columns, cutoff=LIKENESS)
        }
        if not added:
            return self
        columns = self.columns | {name: [value] for name, value in added.items()}
        if self.examples is None:
            return Space(columns)
        if own := [name for name in added if name in self.examples]:
            raise InboundsError(
                f"The examples have a column {own[0]!r}, but the Space does not. Add its range."
            )
        return Space(columns, self.examples.assign(**added))

    def _checked_examples(self) -> np.ndarray:
        if self.examples is None or not len(self.examples):
            return self._schema.no_values()
        values = self._schema.values(self.examples, strict=False)
        for name, axis, cells in zip(self.columns, self._axes, values.T, strict=True):
            if not (inside := axis.holds(cells)).all():
                row = int(inside.argmin())
                raise InboundsError(
                    f"Example {row + 1} has {name} = {plain(self.examples[name].iloc[row])!r}, which "
                    f"is outside {self.columns[name]}. Widen that column, or leave the example out."
                )
        return values

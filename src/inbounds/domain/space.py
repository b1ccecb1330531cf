"""A design space: each column's range or choices, for users who have no table."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from inbounds.domain import foreign
from inbounds.domain.axis import ON_STEP, Axis
from inbounds.domain.catalogue import catalogue
from inbounds.domain.columns import EXACT_INTEGERS, LARGEST, MAX_CATEGORIES, Column, plain
from inbounds.domain.conditional import ConditionalColumns
from inbounds.domain.schema import MAX_COLUMNS, Schema
from inbounds.domain.series import SERIES, preferred
from inbounds.errors import LIKENESS, InboundsError, suggestion

_FORMS = 'Give a pair (0.5, 2.0), a range(1, 9), a list ["a", "b"], an inbounds.Range or an inbounds.Choice.'


@dataclass(frozen=True)
class Range:
    """The numbers from `low` to `high`, both included.

    Args:
        log: Spread designs evenly over the logarithm, as suits a range of several decades.
        step: Allow only `low` and whole steps above it. If both are ints, so is the column.
        series: Allow only preferred numbers: "E6" to "E96", or "R5" to "R40".
        when: A rule on other columns. Where it does not hold, this one does not apply, and is empty.
        was: For a column that is new to a study: the value that it had in the earlier calls.
    """

    low: float
    high: float
    log: bool = False
    step: float | None = None
    series: str | None = None
    when: str | None = None
    was: float | None = None


@dataclass(frozen=True, eq=False)
class Choice:
    """One of a list of `options`; or one part of a catalogue.

    Args:
        options: Texts, numbers or booleans. Or a DataFrame, whose index names the parts and whose
            columns describe them. Rules and aims can name those columns, and the surrogate learns on them.
        when: As for a `Range`.
        was: As for a `Range`.
    """

    options: Any
    when: str | None = None
    was: Any = None

    def __repr__(self) -> str:
        is_table = isinstance(self.options, pd.DataFrame)
        options = f"<{len(self.options):,} parts>" if is_table else repr(self.options)
        stated = {"when": self.when, "was": self.was}
        keywords = "".join(f", {k}={value!r}" for k, value in stated.items() if value is not None)
        return f"Choice({options}{keywords})"


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _as_number(value: Any) -> Any:
    """If it is one, or a text of one, as from the command line."""
    try:
        return value if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        return value


def _is_held(number: Any) -> bool:
    return abs(number) < (EXACT_INTEGERS if isinstance(number, Integral) else LARGEST)


def _fault(given: Range) -> str:
    """What is wrong with a range, and the remedy; or ""."""
    low, high, step = given.low, given.high, given.step
    if not all(_is_number(end) and _is_held(end) for end in (low, high)):
        return (
            f"its ends must be finite numbers such as 1e3, not {low!r} and {high!r}. "
            "For choices, give a list."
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
    if given.series is None:
        return ""
    if not isinstance(given.series, str) or given.series.upper() not in SERIES:
        return f"there is no series {given.series!r}. Choose from: {', '.join(SERIES)}."
    if step is not None or low <= 0:
        return "a series takes no step, and must stay above 0."
    if not preferred(given.series.upper(), low, high):
        return f"{given.series} has no value from {low} to {high}. Widen the range."
    return ""


def _from_range(name: str, given: Range) -> tuple[Column, Axis]:
    if fault := _fault(given):
        raise InboundsError(f"Column {name!r}: {fault}")
    low, high, step = float(given.low), float(given.high), float(given.step or 0)
    if given.series:
        numbers = preferred(given.series.upper(), low, high)
        return Column(name, "number", "float64"), Axis(
            numbers[0], numbers[-1], True, choices=numbers
        )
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


def _from_form(name: str, given: Any) -> tuple[Column, Axis]:
    match given:
        case Choice(options=options) if isinstance(
            table := foreign.as_pandas(options), pd.DataFrame
        ):
            column = catalogue(name, table)
            return column, Axis(0.0, len(column.levels) - 1.0, step=1.0)
        case Choice(
            options=list() | tuple() | range() | np.ndarray() | pd.Series() | pd.Index() as options
        ):
            return _from_choices(name, [plain(each) for each in options])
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


def _former_value(column: Column, given: Any) -> Any:
    """A number may lie outside the range."""
    if (was := plain(getattr(given, "was", None))) is None:
        return None
    if column.kind == "category" and was not in column.levels:
        raise InboundsError(
            f"Column {column.name!r}: was={was!r} is none of its choices. {suggestion(was, column.levels)}"
        )
    is_number = (
        _is_number(was) and _is_held(was) and not (column.type_name == "integer" and was % 1)
    )
    if column.kind != "category" and not is_number:
        raise InboundsError(f"Column {column.name!r}: was={was!r} is no {column.type_name}.")
    return was


def read_column(name: Any, given: Any) -> tuple[Column, Axis]:
    if not isinstance(name, str) or not name:
        raise InboundsError(f"A column's name must be a text, not {name!r}.")
    column, axis = _from_form(name, given)
    if (when := getattr(given, "when", None)) is None:
        return column, axis
    if not isinstance(when, str) or not when.strip():
        raise InboundsError(
            f"Column {name!r}: when is a rule such as \"kind == 'fan'\", not {when!r}."
        )
    may_be_empty = {"int64": "Int64", "bool": "boolean"}
    dtype = may_be_empty.get(column.dtype, column.dtype)
    return replace(column, when=when, dtype=dtype), replace(axis, optional=True)


class Space:
    """Where designs may go, in place of a table of examples.

    Args:
        columns: For each name, a pair for any number between the two, a `range` for whole numbers,
            a list of choices, or a `Range` or a `Choice` for more.
        examples: A DataFrame of designs to try first, however few. It may have further columns of
            earlier results, which `outputs` names. One outside the ranges is only learned from.
    """

    def __init__(self, columns: Mapping[str, Any], examples: Any = None) -> None:
        if not isinstance(columns, Mapping) or not 0 < len(columns) <= MAX_COLUMNS:
            raise InboundsError(
                f"A Space takes a dict of 1 to {MAX_COLUMNS:,} columns, as in {{'width': (10, 80)}}."
            )
        described, axes = zip(*(read_column(*each) for each in columns.items()), strict=True)
        self._schema, self._axes = Schema.of(described), list(axes)
        self.columns, self.examples = dict(columns), foreign.as_pandas(examples)
        if isinstance(examples, list) and all(isinstance(row, Mapping) for row in examples):
            self.examples = pd.DataFrame(examples)
        if not isinstance(self.examples, pd.DataFrame | None):
            raise InboundsError("A Space's examples must be a DataFrame, with its columns' names.")
        former = {each.name: _former_value(each, columns[each.name]) for each in described}
        self._was = {name: value for name, value in former.items() if value is not None}
        if self.examples is not None and (lacking := self._was.keys() - {*self.examples}):
            self.examples = self.examples.assign(
                **{name: self._was[name] for name in sorted(lacking)}
            )
        ConditionalColumns(self._schema)  # which refuses a bad condition
        self._values = self._schema.no_values()
        if self.examples is not None and len(self.examples):
            self._values = self._schema.values(self.examples, strict=False)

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
        for column in self._schema.columns:
            for name in set(added) & set(column.described):
                raise InboundsError(
                    f"{name!r} is a column of the catalogue {column.name!r}. Choose parts by a rule, "
                    f'as in "{name} == {added[name]!r}".'
                )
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

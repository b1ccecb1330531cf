"""Where each of a solver's outputs is written, and reading it from there."""

import csv
import json
import re
from collections.abc import Callable, Mapping
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from inbounds.domain.curves import Curve
from inbounds.errors import InboundsError, suggestion
from inbounds.files.sheets import printed_rows
from inbounds.running.solver.matching import every_result, is_all_numbers, last_result
from inbounds.running.solver.numbers import Ambiguous, Missing, number, numbers


def _by_json(text: str, path: str) -> Any:
    try:
        found = json.loads(text)
        for step in re.findall(r"[^.\[\]]+", path.removeprefix("$")):
            found = found[int(step) if isinstance(found, list) else step]
    except json.JSONDecodeError as error:
        raise Missing(f"it is not JSON ({error})") from error
    except (LookupError, ValueError, TypeError, RecursionError) as error:
        raise Missing(f"the JSON has no {path}") from error
    return found


def _table(text: str) -> tuple[list[str], list[list[str]]]:
    """The header and the rows. With one column, a blank line is a row whose cell is empty."""
    try:
        header, *rows = printed_rows(text) or [[]]
    except csv.Error as error:
        raise Missing(f"it is not CSV ({error})") from error
    return header, [row for row in rows if row != [""]] if len(header) > 1 else rows


def _by_column(text: str, name: str) -> Any:
    """In the last row."""
    header, rows = _table(text)
    if header.count(name) != 1 or not rows:
        raise Missing(f"there is no one column {name!r} with a value")
    if len(rows[-1]) != len(header):
        raise Missing(f"the last row has {len(rows[-1])} cells, and the header {len(header)}")
    return rows[-1][header.index(name)]


WAYS: dict[str, Callable[[str, str], Any]] = {
    "regex": last_result,
    "json": _by_json,
    "column": _by_column,
}
Points = tuple[list[Any] | None, list[Any]]  # the cells of any axis, and those of the values


def _every_match(text: str, pattern: str, along: str | None) -> Points:
    """With two groups, the first is the axis."""
    *axis, values = every_result(text, pattern)
    return axis[0] if axis else None, values


def _whole_list(text: str, path: str, along: str | None) -> Points:
    found = [_by_json(text, each) for each in filter(None, (along, path))]
    if not all(isinstance(each, list) and len(each) == len(found[0]) for each in found):
        raise Missing(f"{path} is no list, or not as long as its axis")
    return found[0] if along else None, found[-1]


def _whole_column(text: str, column: str, along: str | None) -> Points:
    """Of CSV, or of columns with spaces between, as ngspice's `wrdata` writes them.

    A `column` of digits is a place, from 1. With no header, the first column is the axis.
    """
    header, rows = _table(text)
    if len(header) == 1 and len(header[0].split()) > 1 and header != [column]:
        header, *rows = filter(None, map(str.split, text.splitlines()))
    if is_all_numbers(" ".join(header)):
        along = along or (None if column == "1" else "axis")
        header, rows = [along or "", *[""] * (len(header) - 1)], [header, *rows]
    if any(len(row) != len(header) for row in rows) or not rows:
        raise Missing("its rows are missing, or differ in length")
    if header.count(column) > 1:
        raise Ambiguous("it has two columns, as a complex vector has. Write its db, mag or ph")
    place = (
        header.index(column) if column in header else int(column) - 1 if column.isdigit() else -1
    )
    if not 0 <= place < len(header) or (along and along not in header):
        raise Missing(
            f"it has not both {column!r} and {along!r}, but {header}"
            if along
            else f"it has no column {column!r}"
        )
    columns = list(map(list, zip(*rows, strict=True)))
    return columns[header.index(along)] if along else None, columns[place]


CURVE_WAYS = {"regex": _every_match, "json": _whole_list, "column": _whole_column}


def with_plain_newlines(text: str) -> str:
    """A progress line that is rewritten after a bare carriage return counts as a new line.

    A terminal's colour codes are dropped too.
    """
    return re.sub(r"\r*\n|\r", "\n", re.sub(r"\x1b\[[\d;]*[mK]", "", text))


def is_inside(name: str) -> bool:
    """Whether a relative path stays within its folder."""
    return (
        not PurePath(name).anchor
        and ".." not in PurePath(name).parts
        and bool(PurePath(name).parts)
    )


class Output(NamedTuple):
    """With no `file`, it is in what the commands print. A curve may lie `along` a named axis."""

    way: str
    where: str
    file: str | None
    is_curve: bool = False
    along: str | None = None

    @classmethod
    def of(cls, name: str, given: Any) -> "Output":
        keys = dict(given) if isinstance(given, Mapping) else {"regex": given}
        known = [*WAYS, "file", "along", "all"]
        if odd := [key for key in keys if key not in known]:
            raise InboundsError(
                f"Output {name!r}: there is no key {odd[0]!r}. {suggestion(odd[0], known)}"
            )
        file, along = keys.pop("file", None), keys.pop("along", None)
        if not isinstance(is_curve := keys.pop("all", along is not None), bool):
            raise InboundsError(f"Output {name!r}: all is true or false.")
        if is_curve and type(keys.get("column")) is int:
            keys["column"] = str(keys["column"])
        if len(keys) != 1 or not all(
            isinstance(each, str) for each in (*keys.values(), file or "", along or "")
        ):
            raise InboundsError(
                f"Output {name!r} needs one of regex, json and column, as text; and perhaps a file."
            )
        if file is not None and not is_inside(file):
            raise InboundsError(
                f"Output {name!r}: {file} is outside the call's folder, where calls could mix."
            )
        found = cls(*keys.popitem(), file, is_curve or bool(along), along)
        try:
            if found.way == "regex":
                found._refuse_groups(re.compile(found.where).groups)
        except re.error as error:
            raise InboundsError(
                f"Output {name!r}: cannot use the regex '{found.where}': {error}."
            ) from error
        return found

    def _refuse_groups(self, count: int) -> None:
        if self.along and count != len(("axis", "value")):
            raise re.error("with along, it needs two groups: the axis, and then the value")
        if count > 1 + self.is_curve:
            raise re.error("it has several groups; write the others as (?:...)")

    @property
    def axis_name(self) -> str:
        """That of a JSON path is its last part."""
        return (self.along or "").rpartition(".")[2] if self.way == "json" else self.along or ""

    @property
    def identity(self) -> tuple[Any, ...]:
        """What a fingerprint holds of it."""
        return tuple(self) if self.is_curve else (self.way, self.where, self.file)

    def read(self, text: str) -> float | Curve:
        text = with_plain_newlines(text)
        if not self.is_curve:
            return number(WAYS[self.way](text, self.where))
        axis, values = CURVE_WAYS[self.way](text, self.where, self.along)
        places = np.arange(len(values), dtype=float) if axis is None else numbers(axis)
        try:
            return Curve(places, numbers(values), self.axis_name)
        except InboundsError as error:
            raise Ambiguous(str(error)) from error

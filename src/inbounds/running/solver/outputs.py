"""Where each of a solver's outputs is written, and reading it from there."""

import csv
import json
import re
from collections.abc import Callable, Mapping
from pathlib import PurePath
from typing import Any, NamedTuple

from inbounds.errors import InboundsError, suggestion
from inbounds.files.sheets import printed_rows
from inbounds.running.solver.matching import last_result
from inbounds.running.solver.numbers import Missing, number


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


def _by_column(text: str, name: str) -> Any:
    """In the last row. With one column, a blank line is a row whose cell is empty."""
    try:
        header, *rows = printed_rows(text) or [[]]
    except csv.Error as error:
        raise Missing(f"it is not CSV ({error})") from error
    if len(header) > 1:
        rows = [row for row in rows if row != [""]]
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
    """With no `file`, it is in what the commands print."""

    way: str
    where: str
    file: str | None

    @classmethod
    def of(cls, name: str, given: Any) -> "Output":
        keys = dict(given) if isinstance(given, Mapping) else {"regex": given}
        if odd := [key for key in keys if key not in (*WAYS, "file")]:
            raise InboundsError(
                f"Output {name!r}: there is no key {odd[0]!r}. {suggestion(odd[0], [*WAYS, 'file'])}"
            )
        file = keys.pop("file", None)
        if len(keys) != 1 or not all(
            isinstance(each, str) for each in (*keys.values(), file or "")
        ):
            raise InboundsError(
                f"Output {name!r} needs one of regex, json and column, as text; and perhaps a file."
            )
        if file is not None and not is_inside(file):
            raise InboundsError(
                f"Output {name!r}: {file} is outside the call's folder, where calls could mix."
            )
        found = cls(*keys.popitem(), file)
        try:
            if found.way == "regex" and re.compile(found.where).groups > 1:
                raise re.error("it has several groups; write the others as (?:...)")
        except re.error as error:
            raise InboundsError(
                f"Output {name!r}: cannot use the regex '{found.where}': {error}."
            ) from error
        return found

    def read(self, text: str) -> float:
        return number(WAYS[self.way](with_plain_newlines(text), self.where))

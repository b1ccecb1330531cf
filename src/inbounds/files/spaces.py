"""A design space as a TOML file: one line a column."""

import re
import tomllib
from pathlib import Path
from typing import Any

from inbounds.domain.rules.rules import QUOTED
from inbounds.domain.space import Choice, Range
from inbounds.errors import InboundsError, suggestion
from inbounds.files.cells import Reading
from inbounds.files.reading import read_cells, read_data
from inbounds.files.text import read_text

RANGE_KEYS = "low", "high", "log", "step", "series"
KEYS = *RANGE_KEYS, "choices", "catalogue", "when", "was"
PAIR = 2
_NUMBER = r"[-+]?(?:\d+\.\d+|\d+|\.\d+)(?:[eE][-+]?\d+)?"
_RANGE_AS_TEXT = re.compile(
    rf"(?:range)?[\[(]? *({_NUMBER}) *(?:\.\.\.?|…|[-–:,;]|to) *({_NUMBER}) *[\])]?"
)


def _catalogue(path: Path) -> Any:
    """Its first column names the parts, as text: 007 is not 7."""
    names = read_cells(path, Reading(), [])[0].columns[0]
    return read_data(path, Reading(types={names: "category"}))[0].set_index(names)


def _listed(name: str, given: Any) -> list[Any]:
    if isinstance(given, str) and (ends := _RANGE_AS_TEXT.fullmatch(given.strip())):
        raise InboundsError(
            f"Column {name!r}: {given!r} is a text. For a range, write {name} = "
            f'{{ low = {ends[1]}, high = {ends[2]} }}; for that text alone, {name} = ["{given}"].'
        )
    choices = given if isinstance(given, list) else [given]
    if len(choices) == PAIR and all(type(each) in (int, float) for each in choices):
        raise InboundsError(
            f"Column {name!r}: two numbers could be a range or a choice. Write "
            f"{{ low = {choices[0]}, high = {choices[1]} }} or {{ choices = {choices} }}."
        )
    return choices


def _column(name: str, given: Any, folder: Path) -> Range | Choice | list[Any]:
    if not isinstance(given, dict):
        return _listed(name, given)
    if odd := [key for key in given if key not in KEYS]:
        raise InboundsError(
            f"Column {name!r}: there is no key {odd[0]!r}. {suggestion(odd[0], KEYS)}"
        )
    keys = set(given) - {"when", "was"}
    if keys == {"choices"} and isinstance(given["choices"], list):
        return Choice(given["choices"], given.get("when"), given.get("was"))
    if keys == {"catalogue"} and isinstance(given["catalogue"], str):
        return Choice(_catalogue(folder / given["catalogue"]), given.get("when"), given.get("was"))
    if not {"low", "high"} <= keys <= set(RANGE_KEYS):
        raise InboundsError(
            f"Column {name!r} needs either low and high, or a list of choices, or the file of a catalogue."
        )
    return Range(**given)


def is_column(table: dict[str, Any]) -> bool:
    return (
        bool(table)
        and set(table) <= set(KEYS)
        and not any(isinstance(each, dict) for each in table.values())
    )


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path, None, []))
    except (ValueError, RecursionError) as error:
        raise InboundsError(
            f"{path} is not valid TOML: {error}. Write a column as width = {{ low = 10, high = 80 }}, "
            "and a regex in single quotes."
        ) from error


def columns_of(columns: dict[str, Any], path: Path) -> dict[str, Range | Choice | list[Any]]:
    """The columns of a `Space`, from a table of the file at `path`."""
    if not columns:
        raise InboundsError(
            f"{path} names no column. Write one as width = {{ low = 10, high = 80 }}."
        )
    return {name: _column(name, given, path.parent) for name, given in columns.items()}


def read_columns(path: Path) -> dict[str, Range | Choice | list[Any]]:
    return columns_of(read_toml(path), path)


def read_rules(path: Path) -> list[str]:
    """One rule a line. A # outside quotes starts a comment."""
    lines = read_text(path, None, []).split("\n")
    bare = (
        re.sub(rf"{QUOTED.pattern}|#.*", lambda found: found[1] or "", line).strip()
        for line in lines
    )
    if rules := [rule for rule in bare if rule]:
        return rules
    raise InboundsError(f"{path} holds no rules. Write one a line, such as: low <= high")

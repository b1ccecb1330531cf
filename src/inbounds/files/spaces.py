"""A design space as a TOML file: one line a column."""

import tomllib
from pathlib import Path
from typing import Any

from inbounds.domain.space import Range
from inbounds.errors import InboundsError, suggestion
from inbounds.files.text import read_text

RANGE_KEYS = "low", "high", "log", "step"
PAIR = 2


def _column(name: str, given: Any) -> Range | list[Any]:
    if not isinstance(given, dict):
        choices = given if isinstance(given, list) else [given]
        if len(choices) == PAIR and all(type(each) in (int, float) for each in choices):
            raise InboundsError(
                f"Column {name!r}: two numbers could be a range or a choice. Write "
                f"{{ low = {choices[0]}, high = {choices[1]} }} or {{ choices = {choices} }}."
            )
        return choices
    if odd := [key for key in given if key not in (*RANGE_KEYS, "choices")]:
        raise InboundsError(
            f"Column {name!r}: there is no key {odd[0]!r}. {suggestion(odd[0], [*RANGE_KEYS, 'choices'])}"
        )
    if list(given) == ["choices"] and isinstance(given["choices"], list):
        return list(given["choices"])
    if "choices" in given or not {"low", "high"} <= set(given):
        raise InboundsError(f"Column {name!r} needs either low and high, or a list of choices.")
    return Range(**given)


def read_columns(path: Path) -> dict[str, Range | list[Any]]:
    """The columns of a `Space`."""
    try:
        columns = tomllib.loads(read_text(path, None, []))
    except (ValueError, RecursionError) as error:
        raise InboundsError(
            f"{path} is not valid TOML: {error}. Write a column as width = {{ low = 10, high = 80 }}."
        ) from error
    if not columns:
        raise InboundsError(
            f"{path} names no column. Write one as width = {{ low = 10, high = 80 }}."
        )
    return {name: _column(name, given) for name, given in columns.items()}

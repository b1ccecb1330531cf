"""A text in which each `{{name}}` or `{{name:format}}` stands for a design's value."""

import contextlib
import re
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inbounds.errors import CheckerError, InboundsError, suggestion
from inbounds.running.solver.numbers import number_text

_PLACEHOLDER = re.compile(r"\{\{ *([^{}:\r\n]+?) *(?::([^{}\r\n]*))?\}\}")
_UNCLOSED = re.compile(r"\{\{ *(\w+) *\}(?!\})")
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?#?(\d*)")
ROUNDING = 1e-4  # of a column's range: a format that rounds by more would verify another design


def _written(value: Any, form: str) -> str:
    if pd.isna(value):
        return " " * _width(form)
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not form:
        return number_text(value)
    is_count = isinstance(value, bool) or (
        isinstance(value, float) and form.endswith("d") and value % 1 == 0
    )
    return format(int(value) if is_count else value, form)


def _width(form: str) -> int:
    found = _WIDTH.match(form)
    return int(found[1] or 0) if found else 0


def _allowed_rounding(values: np.ndarray) -> np.ndarray:
    """Among positive numbers, a small one must keep its digits too."""
    width = np.ptp(values) or abs(values[0])
    return ROUNDING * np.minimum(
        width, 10 * values if values.min() > 0 and np.median(values) < width / 10 else np.inf
    )


class Placeholder(NamedTuple):
    """A column's `name` and its format. `where` names the placeholder in a message."""

    name: str
    form: str
    where: str

    def as_written(self, value: float) -> float:
        """The number that a solver reads here. One that the format cannot hold is left as it is."""
        try:
            return float(_written(value, self.form))
        except (ValueError, TypeError):
            return value


class Template(NamedTuple):
    """`title` names it in a message."""

    title: str
    text: str

    @classmethod
    def read(cls, source: Path) -> "Template":
        """Bytes that are not UTF-8 come through unchanged."""
        try:
            raw = source.read_bytes()
        except OSError as error:
            raise InboundsError(f"Cannot read the template {source}: {error.strerror}.") from error
        if b"\0" in raw:
            raise InboundsError(
                f"The template {source} is not plain text. Save it as UTF-8, or list it in files."
            )
        return cls(source.name, raw.decode(errors="surrogateescape"))

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(found[1] for found in _PLACEHOLDER.finditer(self.text)))

    @property
    def placeholders(self) -> list[Placeholder]:
        return [
            Placeholder(found[1], found[2] or "", f"{found[0]} in {self.title}")
            for found in _PLACEHOLDER.finditer(self.text)
        ]

    def _value(self, found: re.Match[str], design: Mapping[str, Any]) -> str:
        name, form, where = found[1], found[2] or "", f"{found[0]} in {self.title}"
        if name not in design:
            raise CheckerError(f"{where} is no column. {suggestion(name, design)}")
        try:
            text = _written(design[name], form)
        except (ValueError, TypeError) as error:
            raise CheckerError(f"{where} cannot hold {design[name]!r}: {error}.") from error
        if 0 < _width(form) < len(text):
            raise CheckerError(f"{where} is too narrow for {text}. Widen it.")
        if re.search(r"[\r\n\0]", text):
            raise CheckerError(f"{where} would get {text!r}, which is more than one line.")
        return text

    def filled(self, design: Mapping[str, Any]) -> str:
        """In one pass, so that a value is never read as a placeholder."""
        return _PLACEHOLDER.sub(lambda found: self._value(found, design), self.text)

    def check_placeholders(self, designs: list[dict[str, Any]]) -> None:
        """Raise if one of the typical `designs` could not be written, or would be rounded into another."""
        if slips := [found[0] for found in _UNCLOSED.finditer(self.text) if found[1] in designs[0]]:
            raise CheckerError(f"{slips[0]} in {self.title} lacks a closing brace.")
        for found in _PLACEHOLDER.finditer(self.text):
            pairs = []
            for design in designs:
                text, value = self._value(found, design), design[found[1]]
                if found[2] and isinstance(value, Real) and not pd.isna(value):
                    with contextlib.suppress(ValueError):
                        pairs.append((float(value), float(text)))
            exact, rounded = np.array(pairs).reshape(-1, 2).T
            if len(pairs) and (excess := abs(exact - rounded) - _allowed_rounding(exact)).max() > 0:
                worst = excess.argmax()
                raise CheckerError(
                    f"{found[0]} in {self.title} rounds {exact[worst]:.9g} to {rounded[worst]:.9g}, "
                    "so the solver "
                    "would check another design. Give it more digits, or give the column a step."
                )

"""Numbers as text: how they are written into a deck, and read from what a solver wrote."""

import contextlib
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

FIELD_WIDTH = 20  # characters; CalculiX silently ignores the rest of a longer number
MOST_DIGITS = 17  # enough for any float64

# SPICE's scale suffixes, as powers of ten. `M` is left out: it is milli in SPICE and mega in SI.
SCALES = {
    "f": -15, "p": -12, "n": -9, "u": -6, "\u00b5": -6, "\u03bc": -6, "m": -3,
    "k": 3, "meg": 6, "Meg": 6, "MEG": 6, "G": 9,
}  # fmt: skip
_MANTISSA = r"[-+]?(?:\d+\.?\d*|\.\d+)"
_FORTRAN = re.compile(rf"({_MANTISSA})(?:[dDqQ]([-+]?\d+))|([-+]?\d*\.\d*)([-+]\d{{1,3}})")
_SUFFIXED = re.compile(rf"({_MANTISSA})([eE][-+]?\d+)?(?![eEdD]$)([^\W\d_]+|%)")
_WITH_COMMA = re.compile(r"[-+]?[\d.]+(,[\d.]+)+([eE][-+]?\d+)?")


class Missing(Exception):
    """An output is not where it should be, so the call has failed. The message says what was found."""


class Ambiguous(Exception):
    """An output could mean two numbers. That is a fault of the set-up, not of the design."""


def _spellings(value: float) -> Iterator[str]:
    """Python's own text for `value`, and then ever shorter ones, down to a single digit."""
    yield repr(value)
    for digits in range(MOST_DIGITS, 0, -1):
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        yield f"{mantissa}e{int(exponent)}"


def number_text(value: float) -> str:
    """The nearest number to `value` that fits in `FIELD_WIDTH` characters: 13 digits or more."""
    return next(text for text in _spellings(value) if len(text) <= FIELD_WIDTH)


def _scaled(text: str, mantissa: str, exponent: str | None, suffix: str) -> float:
    """A number with a suffix. `m` is milli only in engineering notation, since it may be metres."""
    is_engineering = 1 <= abs(float(mantissa)) < 10**3
    if exponent or suffix not in SCALES or (suffix == "m" and not is_engineering):
        raise Ambiguous(
            f"it is {text!r}, and {suffix!r} could be a scale or a unit. Have the solver print a "
            f"plain number or, if it is a unit that never changes, end the regex with it, "
            f"as in (\\S+){suffix}"
        )
    return float(f"{mantissa}e{SCALES[suffix]}")


def number(cell: Any) -> float:
    """Read a number, in Fortran's forms (`1.0D+03`, `1.5-3`) and SPICE's (`3.2k`) too."""
    if isinstance(cell, bool):
        return float(cell)
    text = str(cell).strip().rstrip(",;").replace("\u2212", "-")
    text = re.sub(r"(?<=\d)\.$", "", text)  # a sentence's full stop
    if suffixed := _SUFFIXED.fullmatch(text):
        return _scaled(text, *suffixed.groups())
    if _WITH_COMMA.fullmatch(text):
        raise Ambiguous(
            f"it is {text!r}, whose comma could mark decimals, thousands or the next number. Have "
            "the solver print a point, as with LC_NUMERIC=C, or end the regex's group at the comma"
        )
    if fortran := _FORTRAN.fullmatch(text):
        text = "e".join(filter(None, fortran.groups()))
    try:
        value = math.nan if "_" in text else float(text)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise Missing(f"it is {str(cell)[:60]!r}, not a number")
    return value


def numbers(cells: list[Any]) -> np.ndarray:
    """Each as `number` reads it."""
    with contextlib.suppress(ValueError, TypeError):  # plain ones are read all at once
        if not np.isnan(found := np.array(cells, dtype=float)).any() and found.ndim == 1:
            return found
    return np.array(list(map(number, cells)))

"""Reading tolerances as a drawing gives them, and the correlations between whatever scatters."""

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from inbounds.domain import scatter
from inbounds.domain.schema import Schema
from inbounds.errors import InboundsError, suggestion

SHAPES = "normal", "uniform"
PAIR = 2
ROUNDING = 1e-9  # of an eigenvalue
_SIZE = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)? *%?"
_TEXT = re.compile(
    rf"(?:(?:±|\+/?-)? *(?P<both>{_SIZE})|(?P<one>[-+]? *{_SIZE}) */ *(?P<other>[-+]? *{_SIZE}))"
    rf"[ ,]*(?P<shape>{'|'.join(SHAPES)})?"
)


@dataclass(frozen=True)
class Tolerance:
    """A build lies from `minus` below its nominal value to `plus` above it.

    Args:
        minus: A size of 0 or more, or a share of the nominal value such as "3%".
        plus: The same, above the nominal value.
        shape: "uniform" fills that band evenly. "normal" is centred on it, with three standard
            deviations to either end.
    """

    minus: float | str
    plus: float | str
    shape: str = "normal"


def _size(given: Any) -> tuple[float, bool]:
    """NaN if it is no number; and whether it is in percent."""
    text = str(given).replace(" ", "")
    try:
        return float(text.removesuffix("%")), text.endswith("%")
    except ValueError:
        return math.nan, False


def _band(name: Any, given: Any) -> tuple[list[tuple[float, bool]], Any]:
    """Its two ends, each from the nominal value, and its shape."""
    if isinstance(given, Mapping):
        if {*given} - {"shape"} != {"minus", "plus"}:
            raise InboundsError(f"The tolerance of {name!r} takes minus, plus and perhaps shape.")
        given = Tolerance(**given)
    if isinstance(given, Tolerance):
        (below, is_share), above = _size(given.minus), _size(given.plus)
        if below < 0 or above[0] < 0:
            raise InboundsError(
                f"The tolerance of {name!r} takes minus and plus without a sign. For a band on one "
                'side of the nominal value, write its ends as a text: "+0.2/+0.1".'
            )
        return [(-below, is_share), above], given.shape
    if not (found := _TEXT.fullmatch(str(given).strip().replace("−", "-"))):
        return [(math.nan, False)] * 2, "normal"
    ends = [f"-{found['both']}", found["both"]] if found["both"] else [found["one"], found["other"]]
    if not found["both"] and any(end[0] not in "+-" and _size(end)[0] for end in ends):
        raise InboundsError(
            f'The tolerance of {name!r} needs a sign at each end, as in "+0.2/-0.1".'
        )
    return sorted(map(_size, ends)), found["shape"] or "normal"


def _tolerance(name: Any, given: Any, schema: Schema) -> scatter.CentredNormal | scatter.Band:
    try:
        i = schema.index(name)
    except InboundsError as error:
        raise InboundsError(f"In the tolerances: {error}") from error
    if (column := schema.columns[i]).kind != "number":
        raise InboundsError(
            f"{name!r} is a {column.type_name}, and only a number can have a tolerance."
        )
    ends, shape = _band(name, given)
    (low, _), (high, _) = ends
    if not 0 < high - low < math.inf:
        raise InboundsError(
            f"The tolerance of {name!r} must be a number above 0, a share such as '3%', two ends such "
            f"as '+0.2/-0', or an inbounds.Tolerance; not {given!r}."
        )
    if len(units := {is_share for size, is_share in ends if size}) > 1:
        raise InboundsError(
            f"The tolerance of {name!r} has one end in percent. Give both so, or neither."
        )
    if shape not in SHAPES:
        raise InboundsError(
            f"The tolerance of {name!r} has no shape {shape!r}. {suggestion(shape, SHAPES)}"
        )
    unit = 100 if (is_relative := units.pop()) else 1
    if shape == "normal" and low == -high:
        return scatter.CentredNormal(i, high / scatter.DEVIATIONS / unit, is_relative)
    return scatter.Band(i, low / unit, high / unit, is_relative, shape == "uniform")


def read_tolerances(tolerances: Any, schema: Schema) -> list[scatter.CentredNormal | scatter.Band]:
    if not isinstance(tolerances, Mapping | None):
        raise InboundsError("tolerances takes a dict, as in {'ohms': '3%', 'wall_mm': 0.1}.")
    found = (_tolerance(*each, schema) for each in (tolerances or {}).items())
    return sorted(found, key=lambda each: each.column)


def stated_pairs(given: Any) -> list[tuple[Any, Any]]:
    """Each key with its number. A study file's `pin.hole = 0.6` is a table within a table."""
    if not isinstance(given, Mapping):
        raise InboundsError("correlations takes a dict, as in {('pin', 'hole'): 0.6}.")
    found: list[tuple[Any, Any]] = []
    for key, value in given.items():
        if isinstance(value, Mapping):
            found += [((key, other), number) for other, number in value.items()]
        else:
            found.append(
                (tuple(map(str.strip, key.split(","))) if isinstance(key, str) else key, value)
            )
    return found


def _is_possible(matrix: np.ndarray, kept: list[int]) -> bool:
    return bool(np.linalg.eigvalsh(matrix[np.ix_(kept, kept)]).min() > -ROUNDING)


def _refuse_impossible(matrix: np.ndarray, names: list[str]) -> None:
    """It names a set of variables that is impossible, and would not be without any one of them."""
    if _is_possible(matrix, kept := list(range(len(names)))):
        return
    for i in range(len(names)):
        if not _is_possible(matrix, others := [k for k in kept if k != i]):
            kept = others
    pairs = (
        f"{names[a]} and {names[b]} at {matrix[a, b]:g}{'' if matrix[a, b] else ' (not stated)'}"
        for a, b in itertools.combinations(kept, 2)
    )
    raise InboundsError(f"No variables can have these correlations at once: {'; '.join(pairs)}.")


def read_correlations(given: Any, names: list[str]) -> list[list[float]]:
    """The matrix over the variables with these `names`; empty if they are independent."""
    matrix, seen = np.eye(len(names)), set[frozenset[int]]()
    for pair, number in stated_pairs({} if given is None else given):
        if not isinstance(pair, tuple) or not len({*pair}) == len(pair) == PAIR:
            raise InboundsError(f"A correlation is of two different names, not of {pair!r}.")
        for name in (name for name in map(str, pair) if name not in names):
            advice = suggestion(name, names) if names else ""
            raise InboundsError(
                f"{name!r} has no tolerance and is no uncertain input, so it has no correlation. {advice}"
            )
        if isinstance(number, bool) or not isinstance(number, Real) or not abs(float(number)) <= 1:
            raise InboundsError(f"The correlation of {pair!r} is from -1 to 1, not {number!r}.")
        a, b = (names.index(str(name)) for name in pair)
        if frozenset((a, b)) in seen and matrix[a, b] != number:
            raise InboundsError(f"The correlation of {pair!r} is given twice, with two values.")
        seen.add(frozenset((a, b)))
        matrix[a, b] = matrix[b, a] = float(number)
    if (matrix == np.eye(len(names))).all():
        return []
    _refuse_impossible(matrix, names)
    return list(matrix.tolist())

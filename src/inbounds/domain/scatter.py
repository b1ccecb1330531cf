"""How the builds of a design scatter: tolerances on its columns, and inputs that nobody chooses.

Each has one standard normal *score*, so a row of scores turns a design into one build of it.
"""

import ast
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from inbounds.domain.schema import Schema
from inbounds.errors import InboundsError

DEVIATIONS = 3  # in a tolerance
SCORES = np.linspace(-6, 6, 241)  # at which a distribution's quantiles are kept


class Tolerance(NamedTuple):
    column: int
    deviation: float
    is_relative: bool

    def built(self, cells: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return cells + scores * self.deviation * (abs(cells) if self.is_relative else 1)


class Uncertain(NamedTuple):
    """A distribution as its `quantiles`, so that a run folder holds it as plain numbers."""

    column: int
    quantiles: list[float]

    def at(self, scores: Any) -> np.ndarray:
        values = np.interp(scores, SCORES, self.quantiles)
        is_count = all(each % 1 == 0 for each in self.quantiles)
        return values.round() if is_count else values

    def built(self, cells: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return self.at(scores)


def _tolerance(name: Any, given: Any, schema: Schema) -> Tolerance:
    try:
        i = schema.index(name)
    except InboundsError as error:
        raise InboundsError(f"In the tolerances: {error}") from error
    if (column := schema.columns[i]).kind != "number":
        raise InboundsError(
            f"{name!r} is a {column.type_name}, and only a number can have a tolerance."
        )
    text = str(given).strip().removeprefix("±").removeprefix("+-").removeprefix("+/-")
    try:
        size = float(text.removesuffix("%"))
    except ValueError:
        size = math.nan
    if not 0 < size < math.inf:
        raise InboundsError(
            f"The tolerance of {name!r} must be a number above 0, or a share such as '3%'; "
            f"not {given!r}."
        )
    is_relative = text.endswith("%")
    return Tolerance(i, size / DEVIATIONS / (100 if is_relative else 1), is_relative)


def read_tolerances(tolerances: Any, schema: Schema) -> list[Tolerance]:
    if not isinstance(tolerances, Mapping | None):
        raise InboundsError("tolerances takes a dict, as in {'ohms': '3%', 'wall_mm': 0.1}.")
    return sorted(_tolerance(*each, schema) for each in (tolerances or {}).items())


def _named(text: str) -> Any:
    """A distribution of SciPy's, written as `norm(900, 60)`. Only its numbers are read."""
    match ast.parse(text.strip(), mode="eval").body:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)) as call if isinstance(
            family := getattr(stats, name, None), stats.rv_continuous | stats.rv_discrete
        ):
            named = {str(each.arg): ast.literal_eval(each.value) for each in call.keywords}
            return family(*map(ast.literal_eval, call.args), **named)
    return None


def quantiles_of(name: Any, distribution: Any) -> list[float]:
    try:
        found = _named(distribution) if isinstance(distribution, str) else distribution
        inverse = getattr(found, "ppf", None) or found.icdf
        quantiles = np.asarray(inverse(stats.norm.cdf(SCORES)), dtype=float)
    except (AttributeError, SyntaxError, TypeError, ValueError):
        quantiles = np.zeros(0)
    if quantiles.shape != SCORES.shape or not np.isfinite(quantiles).all() or not np.ptp(quantiles):
        raise InboundsError(
            f"The uncertain input {name!r} needs one distribution of scipy.stats with a spread, "
            f"such as norm(900, 60); not {distribution!r}."
        )
    return [float(f"{each:.12g}") for each in quantiles]

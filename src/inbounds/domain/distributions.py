"""Reading the distribution of an uncertain input: a SciPy object, or a text such as `norm(900, 60)`."""

import ast
from typing import Any

import numpy as np
import scipy  # whose `stats` is slow to import, and loads on first use
from scipy.special import ndtr, ndtri

from inbounds.domain.scatter import SCORES, Continuous, Discrete, Uncertain
from inbounds.errors import InboundsError

MOST_VALUES = (
    2_000  # of a discrete distribution; with more, each of these stands for those nearest to it
)
LEAST_CHANCE = 1e-12  # of a value that is looked for


def _refuse_ambiguous(name: Any, family: Any, arguments: list[Any]) -> None:
    """SciPy reads `uniform(800, 1000)` as a start and a width, and a person as two ends."""
    *shapes, loc, scale = arguments
    if not loc or not np.isfinite(family.support(*shapes)).all():
        return

    def spelled(width: float) -> str:
        start, end = family.support(*shapes, loc=loc, scale=width)
        numbers = ", ".join([*map(str, shapes), f"loc={loc:.12g}", f"scale={width:.12g}"])
        return f"{family.name}({numbers}) for {start:.12g} to {end:.12g}"

    forms = [spelled(width) for width in (scale - loc, scale) if width > 0]
    raise InboundsError(
        f"The uncertain input {name!r} is ambiguous: SciPy takes {scale} as a width, not as the upper "
        f"end. Name the arguments: write {', or '.join(forms)}."
    )


def _from_text(name: Any, text: str) -> Any:
    """Only the family's name and its numbers are read; nothing is run."""
    match ast.parse(text.strip(), mode="eval").body:
        case ast.Call(func=ast.Name(id=word) | ast.Attribute(attr=word)) as call if isinstance(
            family := getattr(scipy.stats, word, None),
            scipy.stats.rv_continuous | scipy.stats.rv_discrete,
        ):
            arguments = list(map(ast.literal_eval, call.args))
            if (
                isinstance(family, scipy.stats.rv_continuous)
                and len(arguments) == family.numargs + 2
            ):
                _refuse_ambiguous(name, family, arguments)
            named = {str(each.arg): ast.literal_eval(each.value) for each in call.keywords}
            return family(*arguments, **named)
    return None


def _plain(numbers: np.ndarray) -> list[float]:
    return [float(f"{each:.12g}") for each in numbers]


def _discrete(column: int, distribution: Any, inverse_cdf: Any, values: np.ndarray) -> Discrete:
    """`values` are some of its values. Any rare one between them is found as the next after another."""
    while len(values) < MOST_VALUES:
        following = inverse_cdf(distribution.cdf(values[:-1]) + LEAST_CHANCE)
        if not len(new := np.setdiff1d(following, values)):
            break
        values = np.union1d(values, new)
    edges = ndtri(distribution.cdf((values[:-1] + values[1:]) / 2)).round(12)
    return Discrete(column, _plain(values), edges.tolist())


def read_uncertain(name: Any, given: Any, column: int) -> Uncertain:
    try:
        distribution = _from_text(name, given) if isinstance(given, str) else given
        inverse_cdf = getattr(distribution, "ppf", None) or distribution.icdf
        quantiles = np.asarray(inverse_cdf(ndtr(SCORES)), dtype=float)
    except (AttributeError, SyntaxError, TypeError, ValueError):
        quantiles = np.zeros(0)
    if quantiles.shape != SCORES.shape or not np.isfinite(quantiles).all() or not np.ptp(quantiles):
        raise InboundsError(
            f"The uncertain input {name!r} needs one distribution of scipy.stats with a spread, "
            f"such as norm(900, 60); not {given!r}."
        )
    if hasattr(distribution, "pmf") and np.any(distribution.pmf(quantiles) > 0):
        return _discrete(column, distribution, inverse_cdf, np.unique(quantiles))
    return Continuous(column, _plain(quantiles))

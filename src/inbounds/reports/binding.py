"""What holds the best designs back: the limits that they touch, and the ends of the ranges."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.spatial.distance import cdist

from inbounds.domain.domain import Domain
from inbounds.domain.rules.bounds import bounds
from inbounds.trials.trials import Trials
from inbounds.wording import shown

NEAR = 0.01  # of a range
WIDTH = 12**0.5  # of a range, when it is standardised
NEAR_MARGIN = 0.02  # of the limit, and of the larger margins among the rows tried
OFTEN = 0.25  # of the designs must touch it


def _limits(
    designs: np.ndarray, trials: Trials, places: Callable[[np.ndarray], np.ndarray]
) -> Iterator[str]:
    """A limit is touched if its margin is small, and a short step would use that up."""
    tried = trials.tried()[0]
    apart = cdist(places(designs), places(tried)) / WIDTH
    apart[apart == 0] = np.inf
    neighbours = apart.argsort(1)[:, : 2 * designs.shape[1] + 2]
    steps = np.take_along_axis(apart, neighbours, 1)[..., None]
    theirs, rules = trials.margins(tried), [*trials.specification.rules, *trials.domain.rules]
    sizes = {
        rule.text: max((abs(each.value) for each in bounds(rule)), default=0) for rule in rules
    }
    for text, own in trials.margins(designs).items():
        others = np.ma.masked_invalid(theirs[text])
        with np.errstate(invalid="ignore"):
            slopes = (abs(others[neighbours] - own[:, None]) / steps).max(1).filled(0)
        larger = [
            np.quantile(abs(each.compressed()), 0.8) if each.count() else 0 for each in others.T
        ]
        touches = abs(own) <= np.minimum(
            NEAR * slopes, NEAR_MARGIN * np.minimum(larger, sizes[text] or np.inf)
        )
        if (touches.mean(0) >= OFTEN).any():
            yield text


def _ends(designs: np.ndarray, domain: Domain) -> Iterator[str]:
    for i, axis in domain.axes.items():
        column = domain.schema.columns[i]
        if column.kind == "category" or not axis.low < axis.high:
            continue
        cells, ends = designs[:, i], np.array([axis.low, axis.high])
        bounds = column.series(ends)
        if axis.log:
            cells, ends = np.log(cells), np.log(ends)
        for end, word, value in zip(ends, ("lower", "upper"), bounds, strict=True):
            if (abs(cells - end) <= NEAR * np.ptp(ends)).mean() >= OFTEN:
                yield f"{column.name} at its {word} bound, {shown(value)}"


def binding(
    designs: np.ndarray, trials: Trials, places: Callable[[np.ndarray], np.ndarray]
) -> list[str]:
    """`places` gives points between which distances are meaningful."""
    if not len(designs):
        return []
    return [*_limits(designs, trials, places), *_ends(designs, trials.domain)]


def tightest_places(designs: np.ndarray, trials: Trials) -> dict[str, str]:
    """For each aim and rule on a curve, where on its axis the first of `designs` is tightest."""
    texts = [*(aim.text for aim in trials.specification.aims), *trials.specification.texts]
    places = {
        text: trials.tightest_places(text, design) for design in designs[:1] for text in texts
    }
    return {text: place for text, place in places.items() if place}

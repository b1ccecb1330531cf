"""Whether the known calls show what the scatter does in every case.

A surrogate that has never seen a load vary at 90 degrees can be sure, and wrong, that it does not matter
there. So no reliability is estimated until the scatter has been seen at each *level*: each value of each
column of the cases.
"""

import math

import numpy as np

from inbounds.domain.scatter import Discrete
from inbounds.domain.variation import Variation

MOST_LEVELS = 12  # of one column; with more, neighbouring values share a level
LEAST_POINTS = 3  # distinct values of the scatter at a level: two fix a slope, and a third tests it


def _levels(variation: Variation) -> np.ndarray:
    """(levels, cases): which cases are at each level. With no cases there is one level."""
    members = [np.ones(len(variation.cases), dtype=bool)]
    for cells in variation.cases.T:
        values, ranks = np.unique(cells, return_inverse=True)
        groups = ranks * min(MOST_LEVELS, len(values)) // len(values)
        members += [groups == group for group in np.unique(groups)]
    return np.array(members)


def most_levels(variation: Variation) -> int:
    """Of any one column of the cases."""
    return min(MOST_LEVELS, max((len(np.unique(cells)) for cells in variation.cases.T), default=1))


def _is_explored(calls: np.ndarray, variation: Variation) -> bool:
    """A column that applies in none of the `calls` does not scatter."""
    scatter = [
        x for x in variation.scatter if not len(calls) or not np.isnan(calls[:, x.column]).all()
    ]
    if not scatter:
        return True
    points = np.unique(np.nan_to_num(calls[:, [each.column for each in scatter]]), axis=0)
    possible = math.prod(
        [len(each.values) if isinstance(each, Discrete) else math.inf for each in scatter]
    )
    return len(points) >= min(LEAST_POINTS, possible) and bool(np.ptp(points, axis=0).all())


def unexplored_levels(calls: np.ndarray, variation: Variation) -> np.ndarray:
    """(levels, cases), for those levels at which the known `calls` do not show the scatter."""
    cases, levels = variation.case_index(calls), _levels(variation)
    at_level = (
        np.append(level, level.all())[cases] for level in levels
    )  # -1 is no case of today's
    return levels[[not _is_explored(calls[rows], variation) for rows in at_level]]


def exploring(builds: np.ndarray, known: np.ndarray, variation: Variation) -> np.ndarray:
    """`builds`, moved to the cases and the rare values that the `known` calls leave unexplored."""
    builds = builds.copy()
    for i in range(len(builds)):
        calls = np.concatenate([known, builds[:i]])
        if not len(levels := unexplored_levels(calls, variation)):
            break
        builds[i] = variation.in_cases(builds[i], case := levels.sum(0).argmax())
        level = levels[levels[:, case]][-1]
        seen = calls[np.append(level, level.all())[variation.case_index(calls)]]
        # Chance seldom draws a rare value, so one input that has never left its median is made to.
        for each in variation.uncertain:
            if (np.append(seen[:, each.column], builds[i, each.column]) == each.at(0)).all():
                others = each.at(each.slope_scores)
                builds[i, each.column] = others[others != each.at(0)][-1]
                break
    return builds

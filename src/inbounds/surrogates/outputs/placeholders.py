"""Finding the value of a quantity that stands for something else, as −1 does for "does not apply"."""

from collections.abc import Sequence

import numpy as np

LEAST_SHARE = 0.03  # of the rows must repeat a value exactly
LEAD = 4  # and that must be so many times as often as any other value


def _only_on_a_bound(repeats: np.ndarray, bounded: np.ndarray) -> bool:
    """Designs pile up on a space's bounds, and what follows from those columns repeats with them."""
    is_fixed = (np.ptp(bounded[repeats], axis=0) == 0) & (np.ptp(bounded, axis=0) > 0)
    return bool(is_fixed.any())


def _is_floor(value: float, levels: np.ndarray, edges: Sequence[float]) -> bool:
    """A least or greatest value that the others run up to, as yields do to 0, is a number like them.

    A limit among those nearest to it is better judged by whether the value is taken at all.
    """
    gaps = abs(levels[levels != value] - value)
    is_near = gaps.min() <= max(0.1, 3 / len(gaps)) * np.ptp(gaps)
    has_limit = any(abs(edge - value) < np.median(gaps) for edge in edges)
    return bool(value in (levels[0], levels[-1]) and is_near and not has_limit)


def find_placeholder(
    column: np.ndarray, named: set[float], bounded: np.ndarray, edges: Sequence[float] = ()
) -> float | None:
    """`named` are values that a rule singles out, and `edges` are the limits.

    `bounded` (n, b) are the inputs that have bounds.
    """
    levels, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    if len(levels) <= 1:
        return None
    for extreme in (levels[0], levels[-1]):  # however rare, it must not be learned as a number
        if extreme in named:
            return float(extreme)
    most, *others = np.sort(counts)[::-1]
    stands_out = most >= LEAD * others[0] or len(others) == 1
    is_common = most >= max(3, LEAST_SHARE * counts.sum())
    value = float(levels[counts.argmax()])
    if not (stands_out and is_common):
        return None
    is_number = _only_on_a_bound(column == value, bounded) or _is_floor(value, levels, edges)
    return None if is_number and value not in named else value

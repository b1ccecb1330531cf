"""Finding the value of a quantity that stands for something else, as −1 does for "does not apply"."""

import numpy as np

LEAST_SHARE = 0.03  # of the rows must repeat a value exactly
LEAD = 4  # and that must be so many times as often as any other value


def _only_on_a_bound(repeats: np.ndarray, bounded: np.ndarray) -> bool:
    """Designs pile up on a space's bounds, and what follows from those columns repeats with them."""
    is_fixed = (np.ptp(bounded[repeats], axis=0) == 0) & (np.ptp(bounded, axis=0) > 0)
    return bool(is_fixed.any())


def find_placeholder(column: np.ndarray, named: set[float], bounded: np.ndarray) -> float | None:
    """`named` are values that a rule singles out. `bounded` (n, b) are the inputs that have bounds."""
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
    return value if value in named or not _only_on_a_bound(column == value, bounded) else None

"""Structure that a flow learns badly and a yes/no checker cannot teach: grids and linear ties."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

RELATION_ROWS = 50_000

MAX_DECIMALS = 9
GRID_EVIDENCE = 10  # distinct values, or rows for each, to trust a common divisor
SURE = 12.0  # a pattern is imposed when chance would give it less often than e to the minus this
TIGHT = 0.03  # a column is tied when the others predict it to this share of its spread


def grid_of(column: np.ndarray, single: bool = False) -> tuple[float, float, float, float]:
    """(scale, step, origin, error): every value is within error of (origin + k·step) / scale.

    All four are zero when there is no grid. `single` says that the values were stored as float32.
    """
    values = np.unique(column)
    for decimals in range(MAX_DECIMALS + 1):
        scale = 10.0**decimals
        ticks = np.round(values * scale)
        if np.abs(ticks).max() > (1e6 if single else 2.0**53 if decimals == 0 else 1e13):
            break
        slack = (1e-7 if single else 1e-15) * np.abs(values).max()
        if (error := np.abs(ticks / scale - values).max()) <= slack:
            step = np.gcd.reduce(np.diff(ticks).astype(np.int64)) if len(ticks) > 1 else 1
            # A few values share a divisor by chance.
            trusted = len(ticks) >= GRID_EVIDENCE or (
                len(ticks) > 1 and len(column) >= GRID_EVIDENCE * len(ticks)
            )
            return (
                scale,
                float(max(step, 1) if trusted else 1),
                ticks[0],
                0 if single else 2 * error,
            )
    return 0.0, 0.0, 0.0, 0.0


@dataclass(frozen=True)
class Relation:
    """`column` = `weights` · (the row) + a remainder, which is constant when `exact`."""

    column: int
    weights: np.ndarray
    exact: bool


def _regress(predictors: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, float]:
    weights = linalg.lstsq(predictors, target)[0]
    return weights, float((target - predictors @ weights).std())


def _relation(table: np.ndarray, column: int, others: np.ndarray, noise: float) -> Relation | None:
    spread = table.std(0)
    standard = (table - table.mean(0)) / spread
    weights, left = _regress(standard[:, others], standard[:, column])
    if left > TIGHT:
        return None
    # Refit without the columns that add nothing, so that their noise stays out of the tie.
    used = others[np.abs(weights) > max(8 * left / len(table) ** 0.5, 1e-7)]
    weights, left = _regress(standard[:, used], standard[:, column])
    full = np.zeros(table.shape[1])
    full[used] = weights * spread[column] / spread[used]
    allowed = max(1.05 * left * spread[column], noise)
    for decimals in range(7):  # people's formulas have round coefficients
        if (table[:, column] - table @ full.round(decimals)).std() <= allowed:
            full = full.round(decimals)
            break
    return Relation(column, full, bool((table[:, column] - table @ full).std() <= noise))


def find_relations(
    table: np.ndarray, steps: np.ndarray, keep: np.ndarray, single: bool
) -> list[Relation]:
    """Linear ties among the complete, non-constant columns of `table`.

    `steps` are the columns' grid spacings, and the mask `keep` marks columns that must stay free.
    """
    rows, columns = table.shape
    if columns <= 1 or rows < 3 * columns:
        return []
    spread = table.std(0)
    _, singular, directions = linalg.svd((table - table.mean(0)) / spread, full_matrices=False)
    null = directions[singular / rows**0.5 < TIGHT]
    if not len(null):
        return []
    # Derive the column with the most room in each tie: the total, or the widest share. A column
    # on a coarse grid could not take up what the others leave.
    fine = np.where(steps > 0, 1 / (1 + 20 * steps / spread), 2.0)
    derived = linalg.qr(null * fine * ~keep, pivoting=True)[2][: len(null)]
    derived = derived[~keep[derived]]
    others = np.setdiff1d(np.arange(columns), derived)
    precision = (3e-7 if single else 1e-13) * np.abs(table).max(0)
    found = (_relation(table, int(i), others, precision[i] + 1e-9 * spread[i]) for i in derived)
    return [relation for relation in found if relation and relation.weights.any()]


def subsample(table: np.ndarray) -> np.ndarray:
    """Evenly spaced rows, enough to find any relation in."""
    return table[:: -(-len(table) // RELATION_ROWS)]

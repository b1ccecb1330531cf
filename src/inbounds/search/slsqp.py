"""SLSQP on functions that take a batch of points, so that their slopes cost one call."""

import warnings
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import linalg, optimize

DIFFERENCE = 1e-5  # the step of the finite differences
ITERATIONS = 25
DEPENDENT = 1e-6

Batched = Callable[[np.ndarray], np.ndarray]


class _Linearised:
    """SLSQP asks for the cost and the room apart, so the last answers are kept."""

    def __init__(self, function: Batched) -> None:
        self._function = function
        self._values, self._slopes = lru_cache(1)(self._at), lru_cache(1)(self._around)

    def _at(self, point: bytes) -> np.ndarray:
        return np.nan_to_num(self._function(np.frombuffer(point)[None].copy())[0])

    def _around(self, point: bytes) -> np.ndarray:
        x = np.frombuffer(point)
        found = np.nan_to_num(self._function(x + DIFFERENCE * np.eye(len(x) + 1)[:, 1:]))
        return np.ascontiguousarray((found[1:] - found[0]).T / DIFFERENCE)

    def values(self, x: np.ndarray) -> np.ndarray:
        return self._values(x.tobytes())

    def slopes(self, x: np.ndarray) -> np.ndarray:
        return self._slopes(x.tobytes())


def _independent(slopes: np.ndarray) -> np.ndarray:
    """SLSQP fails on an equality that repeats others, or that nothing can move."""
    unit = slopes / np.linalg.norm(slopes, axis=1, keepdims=True).clip(1e-300)
    triangle, order = linalg.qr(unit.T, mode="r", pivoting=True)
    return np.sort(order[: (abs(triangle.diagonal()) > DEPENDENT).sum()])


def least(
    cost_and_room: Batched,
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    gaps: Batched,
    most_rows: int = 10**9,
) -> np.ndarray:
    """The point within `bounds` of least cost, at which no room is below 0 and every gap is 0.

    It stops early once its slopes have taken about `most_rows` points.
    """
    start, main, equal = start.clip(*bounds), _Linearised(cost_and_room), _Linearised(gaps)
    constraints = [
        {"type": "ineq", "fun": lambda x: main.values(x)[1:], "jac": lambda x: main.slopes(x)[1:]}
    ]
    if len(slopes := equal.slopes(start)):
        kept = _independent(slopes)
        sizes = np.linalg.norm(slopes[kept], axis=1)
        constraints.append(
            {
                "type": "eq",
                "fun": lambda x: equal.values(x)[kept] / sizes,
                "jac": lambda x: equal.slopes(x)[kept] / sizes[:, None],
            }
        )
    with warnings.catch_warnings(action="ignore"):  # about steps that are clipped to the bounds
        found = optimize.minimize(
            lambda x: main.values(x)[0],
            start,
            jac=lambda x: main.slopes(x)[0],
            method="SLSQP",
            bounds=optimize.Bounds(*bounds),
            constraints=constraints,
            options={"maxiter": min(ITERATIONS, 1 + most_rows // len(start)), "ftol": 1e-6},
        )
    return np.where(np.isfinite(found.x), found.x, start)

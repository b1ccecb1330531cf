"""SLSQP on functions that take a batch of points, so that their slopes cost one call."""

import contextlib
import warnings
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import linalg, optimize

DIFFERENCE = 1e-5  # the step of the finite differences
ITERATIONS = 25
STILL = 2e-5  # a step so short is lost in the rounding of a surrogate
DEPENDENT = 1e-6

Batched = Callable[[np.ndarray], np.ndarray]


class _Arrived(Exception):
    """Further line searches would only chase rounding errors."""


class _Linearised:
    """SLSQP asks for the cost and the slack apart, so the last answers are kept."""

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


def minimize(
    cost_and_slack: Batched,
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    gaps: Batched,
    most_rows: int = 10**9,
) -> np.ndarray:
    """The point within `bounds` of least cost, at which no slack is below 0 and every gap is 0.

    It stops early once its slopes have taken about `most_rows` points.
    """
    start, main, equal = start.clip(*bounds), _Linearised(cost_and_slack), _Linearised(gaps)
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
    path: list[np.ndarray] = []

    def slope_of_cost(x: np.ndarray) -> np.ndarray:
        """It is asked for once at each point that a line search ends on."""
        path.append(x.copy())
        if len(path) > 1 and abs(path[-1] - path[-2]).max() < STILL:
            raise _Arrived
        return main.slopes(x)[0]

    # The warnings are about steps that are clipped to the bounds.
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(_Arrived):
        found = optimize.minimize(
            lambda x: main.values(x)[0],
            start,
            jac=slope_of_cost,
            method="SLSQP",
            bounds=optimize.Bounds(*bounds),
            constraints=constraints,
            options={"maxiter": min(ITERATIONS, 1 + most_rows // len(start)), "ftol": 1e-6},
        )
        path.append(found.x)
    return np.where(np.isfinite(path[-1]), path[-1], start)


def minimize_greatest(
    costs_and_slack: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    gaps: Batched,
) -> np.ndarray:
    """The same for the greatest of several costs, in epigraph form: minimise t, with each cost ≤ t."""
    first = costs_and_slack(start.clip(*bounds)[None])[0][0]
    if len(first) == 1:
        return minimize(lambda x: np.hstack(costs_and_slack(x)), start, bounds, gaps)

    def level_and_slack(x: np.ndarray) -> np.ndarray:
        costs, slack = costs_and_slack(x[:, :-1])
        return np.hstack([x[:, -1:], x[:, -1:] - costs, slack])

    wider = np.append(bounds[0], -np.inf), np.append(bounds[1], np.inf)
    start = np.append(start, first.max())
    return minimize(level_and_slack, start, wider, lambda x: gaps(x[:, :-1]))[:-1]

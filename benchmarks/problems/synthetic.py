"""The synthetic tasks: the paper's five as its authors ran them, and four of our own."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from inbounds import sets

Draw = Callable[[np.random.Generator, int], np.ndarray]


@dataclass(frozen=True)
class Task:
    """`margin` is positive inside the set and grows with the distance from its edge."""

    propose: Draw
    margin: Callable[[np.ndarray], np.ndarray]
    known_set: sets.KnownSet | None = None
    rows: int = 100_000

    def valid(self, x: np.ndarray) -> np.ndarray:
        return self.margin(np.asarray(x, dtype=float)) >= 0

    def draw(self, n: int, seed: int) -> np.ndarray:
        return _truncated(self.propose, self.valid, np.random.default_rng(seed), n)


def _truncated(propose: Draw, valid: Callable, rng: np.random.Generator, n: int) -> np.ndarray:
    parts: list[np.ndarray] = []
    while sum(map(len, parts)) < n:
        x = propose(rng, max(n, 1000))
        parts.append(x[valid(x)])
    return np.concatenate(parts)[:n]


def _box_margin(x: np.ndarray, centre: float = 0, half: float = 4) -> np.ndarray:
    return half - np.abs(x - centre).max(1)


def _box(rng: np.random.Generator, n: int) -> np.ndarray:
    def mode(mean: float, variance: float) -> np.ndarray:
        def propose(rng: np.random.Generator, n: int) -> np.ndarray:
            return rng.normal(mean, variance**0.5, (n, 2))

        return _truncated(propose, lambda x: _box_margin(x) >= 0, rng, n)

    return np.where(rng.random((n, 1)) < 0.5, mode(3, 0.6), mode(-3, 1.5))


def _ball(size: int) -> Task:
    return Task(
        lambda rng, n: np.eye(size)[rng.integers(size, size=n)] + rng.normal(0, 0.05, (n, size)),
        lambda x: 1 - np.linalg.norm(x, axis=1),
        sets.Ball(np.zeros(size), 1),
    )


def _plane(rng: np.random.Generator, n: int) -> np.ndarray:
    x = rng.normal(size=(n, 10))
    return x - x.mean(1, keepdims=True) - 1


def _factors(rng: np.random.Generator, n: int) -> np.ndarray:
    """40 positive, skewed columns that share six hidden factors."""
    loadings = np.random.default_rng(40).normal(size=(6, 40))
    loadings /= np.linalg.norm(loadings, axis=0)
    return np.exp(
        0.35 * (0.7 * rng.normal(size=(n, 6)) @ loadings + 0.7 * rng.normal(size=(n, 40)))
    )


class CoupledLoads:
    """Non-linear loads on three or four columns each; each limit rejects the share `cut` of proposals."""

    FORMS = (
        lambda a, b, c, d: a * b / c,
        lambda a, b, c, d: (a - b) ** 2 + 0.3 * c,
        lambda a, b, c, d: np.hypot(a, b) - c * d,
        lambda a, b, c, d: np.sin(2 * a) * b + c,
        lambda a, b, c, d: np.abs(a - b * c),
        lambda a, b, c, d: np.maximum(a, b) / (c + d),
    )

    def __init__(self, count: int, cut: float) -> None:
        rng = np.random.default_rng(41)
        self.columns = [rng.choice(40, 4, replace=False) for _ in range(count)]
        reference = self(_factors(rng, 20_000))
        self.limits, self.spread = np.quantile(reference, 1 - cut, axis=0), reference.std(0)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.stack([self.FORMS[i % 6](*x[:, at].T) for i, at in enumerate(self.columns)], 1)

    def margin(self, x: np.ndarray) -> np.ndarray:
        return ((self.limits - self(x)) / self.spread).min(1)


PAPER = {
    "box": Task(_box, _box_margin, sets.Box([-4, -4], [4, 4])),
    "2-boxes": Task(
        lambda rng, n: rng.uniform(1, 5, (n, 2)) * rng.choice([-1, 1], (n, 1)),
        lambda x: np.maximum(_box_margin(x, 3, 2), _box_margin(x, -3, 2)),
        sets.Union(sets.Box([1, 1], [5, 5]), sets.Box([-5, -5], [-1, -1])),
    ),
    "ball-8": _ball(8),
    "ball-20": _ball(20),
    "subspace": Task(
        _plane,
        lambda x: 5e-4 - np.abs(x.sum(1) + 10) / 10**0.5,
        sets.Affine(np.ones((1, 10)), [-10], tolerance=5e-4),
    ),
}
LOADS = CoupledLoads(48, 0.18)
TASKS = PAPER | {"rules-40": Task(_factors, LOADS.margin, rows=2_000)}

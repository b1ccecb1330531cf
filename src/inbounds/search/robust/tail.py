"""A design's likeliest failing builds, by the first-order reliability method (FORM).

u       a build's standard normal scores, one for each tolerance and uncertain input
g(u)    the slack of one constraint in one case, by the surrogate, taken as linear in u
slope   ‖∇g‖, and `vector` is −∇g / ‖∇g‖, the direction that leads to failure
index   the reliability index β = g(0) / ‖∇g‖: about Φ(−β) of the builds break the constraint
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri

from inbounds.domain.variation import Variation
from inbounds.search.models.local_model import LocalModel

FARTHEST = 1e3  # an index beyond this is that of a constraint which no scatter moves
REMOTE = 6.5  # an index at which no build fails
PARALLEL = 0.95  # the cosine from which two cases fail in the same builds, and are one failure mode
MOST_MODES = 32  # of one constraint


def _failure_modes(vectors: np.ndarray, indices: np.ndarray) -> Iterator[tuple[int, int]]:
    """The cases of one constraint that matter, each with the case that leads its failure mode.

    The two worst are always kept, as either may govern a design nearby. Any other counts only if it
    fails in a direction of its own.
    """
    leaders: list[int] = []
    order = [case for case in indices.argsort().tolist() if abs(indices[case]) < FARTHEST]
    for rank, case in enumerate(order):
        alike = [leader for leader in leaders if vectors[leader] @ vectors[case] >= PARALLEL]
        if rank <= 1 or (not alike and indices[case] < REMOTE and len(leaders) < MOST_MODES):
            leaders += [] if alike else [case]
            yield case, (alike or [case])[0]


class Directions(NamedTuple):
    """For some pairs of a case and a constraint: the unit vector of scores that leads to failure.

    Pairs that fail in the same builds share a number in `modes`.
    """

    cases: np.ndarray
    constraints: np.ndarray
    vectors: np.ndarray
    slopes: np.ndarray
    indices: np.ndarray
    modes: np.ndarray

    @classmethod
    def of(cls, model: LocalModel, design: np.ndarray, variation: Variation) -> "Directions":
        """By central differences in each variable's score."""
        size, count = len(variation.scatter), len(variation.cases)
        down, up = np.array([each.slope_scores for each in variation.scatter]).T
        scores = np.concatenate([np.zeros((1, size)), np.diag(up), np.diag(down)])
        calls = variation.in_every_case(variation.built(np.tile(design, (len(scores), 1)), scores))
        slack = model.expect(calls).slack
        slack = slack.reshape(len(scores), count, slack.shape[1])
        with np.errstate(invalid="ignore", divide="ignore"):
            falls = (slack[1 + size :] - slack[1 : 1 + size]) / (up - down)[:, None, None]
            slopes = np.linalg.norm(falls, axis=0)
            indices = np.nan_to_num(slack[0] / slopes, nan=np.inf)
            vectors = (falls / slopes).transpose(1, 2, 0)  # (cases, constraints, variables)
        pairs = [
            (case, constraint, constraint * count + leader)
            for constraint in range(slack.shape[2])
            for case, leader in _failure_modes(vectors[:, constraint], indices[:, constraint])
        ]
        cases, constraints, modes = np.array(sorted(pairs), dtype=int).reshape(-1, 3).T
        at = cases, constraints
        return cls(cases, constraints, vectors[at], slopes[at], indices[at], modes)


def _log_failing(indices: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """For `indices` (n, pairs). A mode fails by its worst pair, and the modes' shares are summed."""
    worst = np.column_stack([indices[:, modes == mode].min(1) for mode in np.unique(modes)])
    return logsumexp(log_ndtr(-worst), axis=1)


@dataclass(frozen=True)
class Tail:
    """Builds along the `directions`, at the `index` where the share `allowed` would fail.

    The sum over the modes is `overstated` by some factor, as they overlap and are curved.
    """

    directions: Directions
    allowed: float
    overstated: float = 1.0

    @property
    def index(self) -> float:
        return float(-ndtri(self.allowed / 2))  # as with two constraints that bind

    def nearest(self, count: int) -> "Tail":
        """With only the `count` pairs that are likeliest to fail."""
        kept = np.sort(self.directions.indices.argsort(kind="stable")[:count])
        return replace(self, directions=Directions(*(each[kept] for each in self.directions)))

    def calls(self, designs: np.ndarray, variation: Variation) -> np.ndarray:
        """Shape (designs · pairs, columns)."""
        cases, vectors = self.directions.cases, self.directions.vectors
        rows = variation.in_cases(designs.repeat(len(cases), 0), np.tile(cases, len(designs)))
        return variation.built(rows, np.tile(self.index * vectors, (len(designs), 1)))

    def _indices(self, slack: np.ndarray) -> np.ndarray:
        """(designs, pairs), from the `slack` of their `calls` to every constraint."""
        constraints, slopes = self.directions.constraints, self.directions.slopes
        own = slack.reshape(-1, len(constraints), slack.shape[1])[
            :, np.arange(len(constraints)), constraints
        ]
        return self.index + own / slopes

    def failing(self, slack: np.ndarray) -> np.ndarray:
        return np.exp(_log_failing(self._indices(slack), self.directions.modes))

    def spare(self, slack: np.ndarray) -> np.ndarray:
        """(designs, 1 + pairs), in about deviations of scatter: all above 0 for a reliable design.

        The sum is flat once most builds fail, so each pair is also taken alone.
        """
        indices, most = self._indices(slack), self.allowed * self.overstated
        together = (np.log(most) - _log_failing(indices, self.directions.modes)) / self.index
        return np.column_stack([together, indices + ndtri(min(most, 0.5))])

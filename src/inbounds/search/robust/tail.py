"""The builds of a design that are likeliest to fail, by first-order reliability.

side    one edge of a limit, or of a rule on columns
slope   how fast the room to a side falls, for each deviation of scatter in the worst direction
index   that room over the slope: about Φ(−index) of the builds cross the side
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri

from inbounds.domain.variation import Variation
from inbounds.search.local_model import LocalModel

FARTHEST = 1e3  # an index beyond this is that of a side which no scatter moves
REMOTE = 6.5  # an index at which no build fails
PARALLEL = 0.95  # the cosine from which two cases fail in the same builds, and are one failure mode
MOST_MODES = 32  # of one side


def _failure_modes(vectors: np.ndarray, indices: np.ndarray) -> Iterator[tuple[int, int]]:
    """The cases of one side that matter, each with the case that leads its failure mode.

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
    """For some pairs of a case and a side: the unit vector of scores that leads to failure.

    Pairs that fail in the same builds share a number in `modes`.
    """

    cases: np.ndarray
    sides: np.ndarray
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
        room = model.expect(calls).room
        room = room.reshape(len(scores), count, room.shape[1])
        with np.errstate(invalid="ignore", divide="ignore"):
            falls = (room[1 + size :] - room[1 : 1 + size]) / (up - down)[:, None, None]
            slopes = np.linalg.norm(falls, axis=0)
            indices = np.nan_to_num(room[0] / slopes, nan=np.inf)
            vectors = (falls / slopes).transpose(1, 2, 0)  # (cases, sides, variables)
        pairs = [
            (case, side, side * count + leader)
            for side in range(room.shape[2])
            for case, leader in _failure_modes(vectors[:, side], indices[:, side])
        ]
        cases, sides, modes = np.array(sorted(pairs), dtype=int).reshape(-1, 3).T
        at = cases, sides
        return cls(cases, sides, vectors[at], slopes[at], indices[at], modes)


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
        return float(-ndtri(self.allowed / 2))  # as with two sides that bind

    def calls(self, designs: np.ndarray, variation: Variation, further: float = 0.0) -> np.ndarray:
        """Shape (designs · pairs, columns)."""
        cases, vectors = self.directions.cases, self.directions.vectors
        rows = variation.in_cases(designs.repeat(len(cases), 0), np.tile(cases, len(designs)))
        return variation.built(rows, np.tile((self.index + further) * vectors, (len(designs), 1)))

    def _indices(self, room: np.ndarray) -> np.ndarray:
        """(designs, pairs), from the `room` of their `calls` to every side."""
        sides, slopes = self.directions.sides, self.directions.slopes
        own = room.reshape(-1, len(sides), room.shape[1])[:, np.arange(len(sides)), sides]
        return self.index + own / slopes

    def failing(self, room: np.ndarray) -> np.ndarray:
        return np.exp(_log_failing(self._indices(room), self.directions.modes))

    def spare(self, room: np.ndarray) -> np.ndarray:
        """(designs, 1 + pairs), in about deviations of scatter: all above 0 for a reliable design.

        The sum says nothing of the way back from far out, so each pair is also taken alone.
        """
        indices, most = self._indices(room), self.allowed * self.overstated
        together = (np.log(most) - _log_failing(indices, self.directions.modes)) / self.index
        return np.column_stack([together, indices + ndtri(min(most, 0.5))])

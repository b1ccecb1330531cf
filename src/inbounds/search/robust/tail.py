"""The builds of a design that are likeliest to fail, by first-order reliability.

side    one edge of a limit, or of a rule on columns
slope   how fast the room to a side falls, for each deviation of scatter in the worst direction
index   that room over the slope: about Φ(−index) of the builds cross the side
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri

from inbounds.domain.variation import Variation
from inbounds.search.local_model import LocalModel

STEP = 2.0  # deviations, over which slopes are taken
FARTHEST = 1e3  # an index beyond this is that of a side which no scatter moves


class Directions(NamedTuple):
    """For some pairs of a case and a side: the unit vector of scores that leads to failure."""

    cases: np.ndarray
    sides: np.ndarray
    vectors: np.ndarray
    slopes: np.ndarray
    indices: np.ndarray

    @classmethod
    def of(cls, model: LocalModel, design: np.ndarray, variation: Variation) -> "Directions":
        """Each side in its two worst cases."""
        size, count = len(variation.scatter), len(variation.cases)
        scores = STEP * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
        calls = variation.in_every_case(variation.built(np.tile(design, (len(scores), 1)), scores))
        room = model.expect(calls).room
        room = room.reshape(len(scores), count, room.shape[1])
        with np.errstate(invalid="ignore", divide="ignore"):
            falls = (room[1 + size :] - room[1 : 1 + size]) / (2 * STEP)
            slopes = np.linalg.norm(falls, axis=0)
            indices = np.nan_to_num(room[0] / slopes, nan=np.inf)
        is_worst = indices.argsort(0).argsort(0) <= 1
        at = np.nonzero(is_worst & (abs(indices) < FARTHEST))
        return cls(at[0], at[1], (falls[:, *at] / slopes[at]).T, slopes[at], indices[at])


def _log_failing(indices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """For `indices` (n, pairs). A side fails in its worst case, and the sides' shares are summed."""
    worst = np.column_stack([indices[:, sides == side].min(1) for side in np.unique(sides)])
    return logsumexp(log_ndtr(-worst), axis=1)


@dataclass(frozen=True)
class Tail:
    """Builds along the `directions`, at the `index` where the share `allowed` would fail.

    The sum over the sides is `overstated` by some factor, as sides overlap and are curved.
    """

    directions: Directions
    allowed: float
    overstated: float = 1.0

    @property
    def index(self) -> float:
        return float(-ndtri(self.allowed / 2))  # as with two sides that bind

    def calls(self, designs: np.ndarray, variation: Variation, further: float = 0.0) -> np.ndarray:
        """Shape (designs · pairs, columns)."""
        cases, _, vectors, _, _ = self.directions
        rows = variation.in_cases(designs.repeat(len(cases), 0), np.tile(cases, len(designs)))
        return variation.built(rows, np.tile((self.index + further) * vectors, (len(designs), 1)))

    def _indices(self, room: np.ndarray) -> np.ndarray:
        """(designs, pairs), from the `room` of their `calls` to every side."""
        _, sides, _, slopes, _ = self.directions
        own = room.reshape(-1, len(sides), room.shape[1])[:, np.arange(len(sides)), sides]
        return self.index + own / slopes

    def failing(self, room: np.ndarray) -> np.ndarray:
        return np.exp(_log_failing(self._indices(room), self.directions.sides))

    def spare(self, room: np.ndarray) -> np.ndarray:
        """(designs, 1 + pairs), in about deviations of scatter: all above 0 for a reliable design.

        The sum says nothing of the way back from far out, so each pair is also taken alone.
        """
        indices, most = self._indices(room), self.allowed * self.overstated
        together = (np.log(most) - _log_failing(indices, self.directions.sides)) / self.index
        return np.column_stack([together, indices + ndtri(min(most, 0.5))])

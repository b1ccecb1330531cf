"""The designs that no other beats, and how far they reach. Less of every cost is better.

A front is measured along rays from a corner that is worse than all of it. The mean of the reach
along each, to the power of the number of aims, is the volume that it dominates, up to a factor.
With one aim there is one ray, and it ends at the best cost.
"""

from typing import NamedTuple

import numpy as np

RAYS = 48
BEYOND = 1.0  # of the front's extent: how far the corner lies behind it, so that its ends grow


def unbeaten(costs: np.ndarray) -> np.ndarray:
    """The indices of the front among `costs` (n, aims), in the order of the first aim."""
    kept: list[int] = []
    for i in np.lexsort(costs.T[::-1]):
        if not (costs[kept] <= costs[i]).all(1).any():
            kept.append(i)
    return np.array(kept, dtype=int)


def finite(costs: np.ndarray) -> np.ndarray:
    """With each infinity as a number beyond all others."""
    known = np.ma.masked_invalid(costs)
    if not known.mask.any():
        return costs
    low, high = known.min(0).filled(0), known.max(0).filled(0)
    return costs.clip(low - (high - low + 1), high + (high - low + 1))


class Rays(NamedTuple):
    """From the `corner` (aims,), each goes against one of the `directions` (rays, aims)."""

    corner: np.ndarray
    directions: np.ndarray

    @classmethod
    def around(cls, costs: np.ndarray, seed: int) -> "Rays":
        front, aims = costs[unbeaten(costs)], costs.shape[1]
        extent = np.ptp(front, axis=0)
        for stand_in in (costs.std(0), abs(front[0]), 1.0):
            extent = np.where(extent > 0, extent, stand_in)
        draws = abs(np.random.default_rng(seed).normal(size=(RAYS if aims > 1 else 1, aims)))
        directions = draws / np.linalg.norm(draws, axis=1, keepdims=True)
        return cls(front.max(0) + BEYOND * extent, directions * extent)

    def reach(self, costs: np.ndarray) -> np.ndarray:
        """How far along each ray some row of `costs` is at least as good in every aim."""
        return ((self.corner - costs[:, None]) / self.directions).min(2).max(0, initial=0)

    def targets(self, costs: np.ndarray) -> np.ndarray:
        """(rays, aims): a design that beats a row of these in every aim moves the front."""
        return self.corner - self.reach(costs)[:, None] * self.directions

    def volume(self, costs: np.ndarray) -> float:
        return float((self.reach(costs) ** costs.shape[1]).mean())

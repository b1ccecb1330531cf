"""The designs that no other beats, and how far they reach. Less of every cost is better.

A front's size is the volume that it dominates, up to a corner that is worse than all of it. What a
design would add is estimated along rays from that corner: the mean of the reach along each, to the
power of the number of aims, is the volume up to a factor. With one aim there is one ray.
"""

from typing import NamedTuple

import moocore
import numpy as np

RAYS = 32
BEYOND = 1.0  # of the front's extent: how far the corner lies behind it, so that its ends grow


def unbeaten(costs: np.ndarray) -> np.ndarray:
    """The indices of the front among `costs` (n, aims), in the order of the first aim."""
    order = np.lexsort(costs.T[::-1])
    if costs.shape[1] == 1 or not len(costs):
        return order[:1]
    return order[moocore.is_nondominated(finite(costs[order]))]


def volumes(costs: np.ndarray) -> np.ndarray:
    """After each row of `costs`, the hypervolume that the rows so far dominate, as a share of the last."""
    corner, directions = Rays.around(costs, 0)
    places = (costs - corner) / np.linalg.norm(directions, axis=0)
    front, found = places[:0], [0.0]
    for place in places:
        if (place < 0).all() and not (front <= place).all(1).any():
            front = np.concatenate([front[(front < place).any(1)], place[None]])
            found.append(moocore.hypervolume(front, ref=np.zeros(len(corner))))
        else:
            found.append(found[-1])
    return np.array(found[1:]) / found[-1]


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

    def along_first(self, costs: np.ndarray) -> np.ndarray:
        """How far each row of `costs` reaches along the first ray."""
        return ((self.corner - costs) / self.directions[0]).min(1)

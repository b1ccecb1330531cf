"""How an optimisation stands: which designs lead, and how long ago the lead last grew."""

from typing import NamedTuple

import numpy as np

from inbounds.search.front import finite, volumes

LEAST_GAIN = 0.001  # of the best value, or of a front's volume: less counts as no gain


class Standing(NamedTuple):
    """The allowed designs that have a result, oldest first. `costs` are NaN for one that fails."""

    values: np.ndarray
    costs: np.ndarray

    @property
    def has_passed(self) -> np.ndarray:
        return ~np.isnan(self.costs).any(1)

    def passing(self) -> tuple[np.ndarray, np.ndarray]:
        """Those designs, and their costs as finite numbers."""
        return self.values[self.has_passed], finite(self.costs[self.has_passed])

    def unit(self) -> float:
        """Of one aim's gains: its best value or, if that is near 0, a tenth of its lead on the rest."""
        costs = self.passing()[1]
        return max(abs(costs.min()), 0.1 * (np.median(costs) - costs.min()), 1e-300)

    def calls_since_gain(self, least: float = LEAST_GAIN) -> int:
        """The last so many calls together gained no more than `least`. It is 0 until a design passes."""
        if not len(costs := self.passing()[1]):
            return 0
        if costs.shape[1] == 1:
            behind = (np.minimum.accumulate(costs[:, 0]) - costs.min()) / self.unit()
        else:
            behind = 1 - volumes(costs)
        return (
            len(self.values) - 1 - int(np.flatnonzero(self.has_passed)[(behind <= least).argmax()])
        )

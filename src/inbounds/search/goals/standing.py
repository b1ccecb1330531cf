"""How an optimisation stands: which designs lead, and how long ago the lead last grew."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from inbounds.search.front import finite, volumes
from inbounds.search.settings import ROUNDS


@dataclass
class Standing:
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

    def rival_cost(self) -> float:
        """With one aim: a design that a model puts under this cost may in truth be the best."""
        return float(self.passing()[1].min() + ROUNDS.rival_gap * self.unit())

    @cached_property
    def _behind(self) -> np.ndarray:
        """After each design that passed, the share by which the search was behind where it is now."""
        if not len(costs := self.passing()[1]):
            return np.zeros(0)
        if costs.shape[1] > 1:
            return 1 - volumes(costs)
        return (np.minimum.accumulate(costs[:, 0]) - costs.min()) / self.unit()

    def _calls_within(self, share: float) -> int:
        if not len(self._behind):
            return 0
        return (
            len(self.values)
            - 1
            - int(np.flatnonzero(self.has_passed)[(self._behind <= share).argmax()])
        )

    @property
    def calls_since_gain(self) -> int:
        """The last so many calls together gained too little to count. It is 0 until a design passes."""
        return self._calls_within(ROUNDS.least_gain)

    @property
    def calls_since_best(self) -> int:
        """Even a trifle shows that a model can be trusted."""
        return self._calls_within(0)

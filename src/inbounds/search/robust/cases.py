"""Cases: a design is run first where it is likeliest to fail, and dropped at its first failure."""

from typing import NamedTuple

import numpy as np

from inbounds.domain.variation import Variation
from inbounds.trials.designs import Grid
from inbounds.trials.entries import UNKNOWN, among


class CasePlan(NamedTuple):
    """The `calls` (designs, cases, columns) that some designs lack, the riskiest first.

    A case that is not lacking has a `risk` of -1.
    """

    calls: np.ndarray
    risks: np.ndarray

    @classmethod
    def of(
        cls, designs: np.ndarray, risks: np.ndarray, grid: Grid, variation: Variation
    ) -> "CasePlan":
        """`risks` (designs, cases) are the chances to fail. Of equal ones, the least tried goes first."""
        places, count = grid.places(designs), len(variation.cases)
        is_lacking = np.concatenate([grid.states, np.full((1, count), UNKNOWN)])[places] == UNKNOWN
        tried, order = grid.runs.sum(0).astype(float), np.zeros(risks.shape, dtype=int)
        risks = np.where(is_lacking, risks, -1)
        turns = np.random.default_rng(0).permutation(count) / count
        for own, risk in zip(order, risks, strict=True):
            own[:] = np.lexsort([tried + turns, -risk.round(3)])
            tried[own[0]] += 1
        calls = variation.in_cases(designs[:, None].repeat(count, 1), order)
        return cls(calls, np.take_along_axis(risks, order, 1))

    @property
    def lacking(self) -> int:
        return int((self.risks >= 0).sum())

    def next(self, least_risk: float, pending: np.ndarray, slots: int) -> np.ndarray:
        """One call for each design that has none under way. Further ones only fill idle `slots`."""
        calls = self.calls.transpose(1, 0, 2).reshape(-1, self.calls.shape[2])
        is_first = np.arange(len(calls)) < len(self.calls)
        is_pending = among(calls, pending)
        is_wanted = (self.risks.T.ravel() >= least_risk) & ~is_pending
        return calls[is_wanted][: max(slots - len(pending), (is_wanted & is_first).sum())]

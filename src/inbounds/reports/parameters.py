"""How surely a calibration knows its parameters, by the usual linearisation.

J            (m, d) the Jacobian of the residuals over their standard deviations, at the best design
covariance   (JᵀJ)⁻¹
interval     value ± t · std; t is Student's, with m − d degrees of freedom, if any error is estimated
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

ALIKE = 0.99  # the correlation from which two parameters are said to be hard to tell apart
DEGENERATE = 1e-5  # of the largest singular value: a direction with less changes nothing


class Uncertainty(NamedTuple):
    """`table` has each parameter's value, std, low and high."""

    table: pd.DataFrame
    correlation: pd.DataFrame

    @classmethod
    def unknown(cls, values: pd.Series) -> "Uncertainty":
        table = values.to_frame("value").reindex(columns=["value", "std", "low", "high"])
        return cls(table, pd.DataFrame(np.nan, values.index, values.index))

    @classmethod
    def of(
        cls, values: pd.Series, jacobian: np.ndarray, units: np.ndarray, freedom: float
    ) -> "Uncertainty":
        """The `jacobian` is in shares of the ranges, which are `units` long. `freedom` may be infinite."""
        padded = np.vstack([jacobian, np.zeros((len(units), len(units)))])
        _, sizes, directions = np.linalg.svd(padded, full_matrices=False)
        root = directions.T / sizes.clip(DEGENERATE * sizes.max() + 1e-100)
        covariance = root @ root.T
        shares = np.sqrt(covariance.diagonal())
        is_flat = (abs(directions[sizes <= DEGENERATE * sizes.max()]) > DEGENERATE**0.5).any(0)
        stds = np.where(is_flat, np.inf, shares * abs(units))
        reach = stds * (stdtrit(freedom, 0.975) if np.isfinite(freedom) else ndtri(0.975))
        table = values.to_frame("value").assign(std=stds, low=values - reach, high=values + reach)
        correlation = (covariance / np.outer(shares, shares)).clip(-1, 1)
        return cls(table, pd.DataFrame(correlation, values.index, values.index))

    def alike(self) -> list[tuple[str, str, float]]:
        """The pairs that can stand in for each other, the most alike first."""
        names, cells = self.correlation.index, self.correlation.to_numpy()
        pairs = [
            (names[i], names[j], cells[i, j])
            for i, j in np.argwhere(np.triu(abs(cells) >= ALIKE, 1))
        ]
        return sorted(pairs, key=lambda pair: -abs(pair[2]))

"""Control of the constraint's weight λ."""

from dataclasses import dataclass

import numpy as np


@dataclass
class WeightSearch:
    """A search for the least level that is enough: up in steps, and by bisection once one is too high.

    A level is roughly how far, in model space, a failing sample is worth moving.
    """

    kept: float = 0.0
    too_high: float | None = None

    def next_level(self, excess: float, first: float) -> float:
        """`excess` is the violation rate over the rate aimed for."""
        if self.too_high is None:
            return self.kept * float(np.clip(excess**0.6, 2, 5)) or first
        if self.too_high < 1.15 * self.kept:  # longer training does more at the same level
            return self.too_high / 1.3
        return float(np.sqrt(self.kept * self.too_high)) or self.too_high / 5

"""Which samples to ask about, and what each cut of the screen would do."""

from dataclasses import dataclass

import numpy as np


def asking_chances(risk: np.ndarray, count: int) -> np.ndarray:
    """Each row's chance of being asked about, summing to `count`: highest where `risk` is near ½.

    Every row keeps some chance, so that failures which the critic cannot see are still found.
    """
    doubt = np.sqrt(risk * (1 - risk)) + 1e-9
    weight = doubt / doubt.mean() + 0.15
    chances = np.zeros(len(risk))
    for _ in range(20):
        open_rows = chances < 1
        if not open_rows.any():
            break
        share = (count - (~open_rows).sum()) / weight[open_rows].sum()
        chances[open_rows] = np.minimum(1, share * weight[open_rows])
    return chances


@dataclass(frozen=True)
class ScreenCurve:
    """What the screen would do at each cut. Entry i keeps the best i + 1 rows of a pool."""

    order: np.ndarray
    scores: np.ndarray
    rates: np.ndarray  # of violations among the rows kept
    lost: np.ndarray  # the share of the valid rows that is thrown away

    @classmethod
    def estimate(cls, scores: np.ndarray, risk: np.ndarray, surprise: np.ndarray) -> "ScreenCurve":
        """`surprise` is (failed − risk) / chance for the rows asked about, and 0 for the rest.

        Adding it makes the rate unbiased even where the critic is wrong; it is never allowed to
        lower the rate, since a few lucky answers would then switch the screen off.
        """
        order = np.argsort(-scores, kind="stable")
        expected, valid = np.cumsum(risk[order]), np.cumsum(1 - risk[order])
        failures = expected + np.cumsum(surprise[order]).clip(0)
        rates = (failures / np.arange(1, len(order) + 1)).clip(max=1)
        return cls(order, scores[order], rates, 1 - valid / max(valid[-1], 1e-12))

    def reaching(self, rate: float) -> int:
        """The mildest cut that gets down to `rate`, or the hardest of all."""
        return int(np.flatnonzero(self.rates <= rate).max(initial=0))

    def losing(self, share: float) -> int:
        """The hardest cut that loses at most `share` of the valid rows."""
        return int(np.argmax(self.lost <= share))


def systematic(chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Indices drawn with the given chances, and as many as the chances add up to."""
    return np.flatnonzero(np.diff(np.floor(np.append(0, np.cumsum(chances)) + rng.random())))

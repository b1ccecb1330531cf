"""The fidelity guard: whether fine-tuning or screening has degraded the samples. It takes no calls."""

from functools import cached_property

import numpy as np
import torch

from inbounds.generator.evaluation.metrics import two_sample_auc
from inbounds.generator.sampler import Sampler, take

COMPARED, FEWEST = 3_000, 400
MOST_WORSE = 0.08  # the rise in AUC against the data, over that of the plain flow's valid samples
CLEARLY_BETTER = 0.01  # a fall in that AUC which excuses any drift
MOST_DRIFT = 0.59  # the AUC against those samples themselves
MOST_DRIFT_OTHERWISE = 0.7  # when the data shows little change, or FM-DD or FM-RE was asked for
TELLING = 1_500  # with fewer real rows than this, they may show no change where there is one
MOST_STRAYS = 0.015  # the rise in the share of samples that are far from every real row


def _gaps(rows: np.ndarray, real: np.ndarray) -> np.ndarray:
    """From each of `rows` to the nearest `real` one."""
    return torch.cdist(torch.tensor(rows), torch.tensor(real)).amin(1).numpy()


class FidelityGuard:
    """The yardstick is what rejection would give: the plain flow's valid samples."""

    def __init__(self, sampler: Sampler, real: np.ndarray, strict: bool) -> None:
        self._sampler, self._strict = sampler, strict
        self._real = sampler.standardised(real[:COMPARED])
        self._plain, self._plain_auc, self._valid_only = self._real[:0], 0.0, False
        self._plain_strays: float | None = None

    def compare_with(self, valid: np.ndarray, otherwise: np.ndarray) -> None:
        self._valid_only = len(valid) >= FEWEST
        plain = valid if self._valid_only else otherwise
        self._plain, self._plain_auc = self._sampler.standardised(plain[-COMPARED:]), 0.0
        self._plain_strays = None

    def rejects_unscreened(self, valid: np.ndarray, pool: np.ndarray) -> bool:
        """Like with like, or the failures that are still left would pass for damage."""
        return self.rejects(valid if self._valid_only and len(valid) >= FEWEST else pool)

    @cached_property
    def _far(self) -> float:
        """A gap to one half of the real rows that the other half hardly ever leaves."""
        return float(1.25 * np.quantile(_gaps(self._real[1::2], self._real[::2]), 0.99) + 1e-3)

    def _stray_share(self, rows: np.ndarray) -> float:
        return float(np.mean(_gaps(rows, self._real[::2]) > self._far))

    def _strays(self, samples: np.ndarray) -> bool:
        """An AUC counts the samples that moved, not how far: 5 % thrown anywhere give only 0.525."""
        if self._plain_strays is None:
            self._plain_strays = self._stray_share(self._plain)
        before, after = self._plain_strays, self._stray_share(samples)
        chance = (after * (1 / len(self._plain) + 1 / len(samples))) ** 0.5
        return after - before > MOST_STRAYS + 2 * chance

    def rejects(self, values: np.ndarray) -> bool:
        """Moving away from the yardstick is welcome when it is a move towards the data."""
        if not len(self._plain):  # a resumed run
            self.compare_with(
                values[:0], take(self._sampler.stream(0, plain=True), len(values[:COMPARED]))
            )
        samples = self._sampler.standardised(values[:COMPARED])
        if self._strays(samples):
            return True
        self._plain_auc = self._plain_auc or two_sample_auc(self._real, self._plain, quick=True)
        worse = two_sample_auc(self._real, samples, quick=True) - self._plain_auc
        if worse <= -CLEARLY_BETTER:
            return False
        if self._strict and worse > MOST_WORSE:
            return True
        drift = two_sample_auc(self._plain, samples, quick=True)
        wary = self._strict and (worse > MOST_WORSE / 2 or len(self._real) < TELLING)
        return drift > (MOST_DRIFT if wary else MOST_DRIFT_OTHERWISE)

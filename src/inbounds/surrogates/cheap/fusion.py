"""Cheap results as further training rows, and the uncertainty that their correction leaves.

A surrogate is fitted to the real calls and to the corrected cheap ones. Its variance is then its own, which
more cheap calls reduce, plus that of the `Discrepancy`, which only real calls do.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from inbounds.surrogates.cheap.discrepancy import Discrepancy, Sample
from inbounds.surrogates.gp.likelihood import Hyperparameters, TrainingData, fit
from inbounds.surrogates.gp.process import GaussianProcess, Normal, Posterior
from inbounds.trials.entries import row_keys

MOST_PAIRS = 60  # real calls that a discrepancy is fitted to
EMULATOR_STEPS = 40  # of Adam, on the hyperparameters of an emulator of old results
EMULATED_CELLS = 2_000_000  # quantities times rows², beyond which they keep their initial values


def _emulated(cheap: Sample, x: np.ndarray) -> np.ndarray:
    """(k, len(x)): the cheap results at `x`, by a Gaussian process of each quantity."""
    origin, (count, rows) = x.mean(0), cheap.y.shape
    offsets = np.nanmedian(cheap.y, axis=1, keepdims=True)
    units = np.nanmean(abs(cheap.y - offsets), axis=1, keepdims=True).clip(1e-300)
    data = TrainingData(
        cheap.x - origin, np.zeros(len(origin), bool), (cheap.y - offsets) / units, np.zeros(rows)
    )
    hyperparameters = Hyperparameters.initial(count, len(origin))
    steps = EMULATOR_STEPS if count * rows**2 <= EMULATED_CELLS else 0
    fit(hyperparameters, data, np.flatnonzero(np.nanmax(abs(data.y), axis=1) > 0), steps)
    process = GaussianProcess(hyperparameters, data)
    return offsets + units * process.warp.inverse(process.posterior(x - origin).mean)


def paired(real: Sample, cheap: Sample) -> np.ndarray:
    """(k, p): the cheap results at the real calls.

    They are emulated for a quantity that has them at fewer than half, as with a table of old results.
    """
    places = {key: i for i, key in enumerate(row_keys(cheap.x))}
    padded = np.column_stack([cheap.y, np.full(len(cheap.y), np.nan)])
    found = padded[:, [places.get(key, -1) for key in row_keys(real.x)]]
    is_missing = np.isnan(found) & ~np.isnan(real.y)
    is_emulated = 2 * is_missing.sum(1) > (~np.isnan(real.y)).sum(1)
    if (is_emulated := is_emulated & ((~np.isnan(cheap.y)).sum(1) > 1)).any():
        guessed = _emulated(cheap._replace(y=cheap.y[is_emulated]), real.x)
        found[is_emulated] = np.where(is_missing[is_emulated], guessed, found[is_emulated])
    return found


class Corrected(NamedTuple):
    """`kept` marks the cheap rows that have no real result. `y` (k, kept) is what one would be."""

    kept: np.ndarray
    y: np.ndarray
    discrepancy: Discrepancy

    @classmethod
    def of(cls, real: Sample, cheap: Sample) -> "Corrected":
        """Only the first `MOST_PAIRS` of the `real` calls are used, so put the nearest first."""
        known = set(row_keys(real.x))
        kept = np.array([key not in known for key in row_keys(cheap.x)], dtype=bool)
        real = Sample(real.x[:MOST_PAIRS], real.y[:, :MOST_PAIRS])
        discrepancy = Discrepancy(real, paired(real, cheap), cheap)
        return cls(kept, discrepancy.corrected(cheap)[:, kept], discrepancy)


class CorrectedProcess(GaussianProcess):
    """`correction_std` takes points t (m, d) and values y (k, m), and gives (k, m) in the units of y."""

    def __init__(
        self,
        hyperparameters: Hyperparameters,
        data: TrainingData,
        without_noise: bool,
        correction_std: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> None:
        super().__init__(hyperparameters, data, without_noise)
        self._correction_std = correction_std

    def _widened(self, t: np.ndarray, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
        in_y = self._correction_std(t, self.warp.inverse(mean))
        return np.hypot(std, in_y * np.exp(self.warp.log_slope(mean).clip(max=200)))

    def posterior(self, t: np.ndarray) -> Posterior:
        """In joint samples, the correction errs to the same side at all points."""
        found = super().posterior(t)
        return replace(found, std=self._widened(t, found.mean, found.std))

    def linearised(self, t: np.ndarray) -> Normal:
        found = super().linearised(t)
        if len(t) == 1:  # the base class then calls `posterior`, which has widened it
            return found
        return found._replace(std=self._widened(t.reshape(-1, t.shape[2]), *found))

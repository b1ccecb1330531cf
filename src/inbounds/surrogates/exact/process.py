"""The posterior of each warped quantity (Rasmussen and Williams, algorithm 2.1).

    mean       k*ᵀ·K⁻¹z
    variance   c·(k** − k*ᵀ·K⁻¹·k* + noise)

c = zᵀK⁻¹z / n is the scale that makes the training rows likeliest. It makes up for hyperparameters that
lag behind the data. Both are then taken back from standardised to warped units.
"""

from typing import NamedTuple

import numpy as np

from inbounds.surrogates.exact.kernel import Covariance, box_cox, prior_variance
from inbounds.surrogates.exact.likelihood import (
    LEAST_NOISE,
    Hyperparameters,
    Likelihood,
    TrainingData,
)
from inbounds.surrogates.exact.warping import Warp

CACHED_CELLS = 100_000  # of the kernel between new points and training rows, in one pass


class Normal(NamedTuple):
    """Of each warped quantity at m points, each (k, m)."""

    mean: np.ndarray
    std: np.ndarray


class GaussianProcess:
    """It predicts one more call or, `without_noise`, the mean of many."""

    def __init__(
        self, hyperparameters: Hyperparameters, data: TrainingData, without_noise: bool = False
    ) -> None:
        self._hyperparameters = hyperparameters = Hyperparameters(hyperparameters.table.copy())
        likelihood = Likelihood(hyperparameters, data)
        self._is_log, self._x, self._input_scales = (
            data.is_log,
            likelihood.x,
            likelihood.input_scales,
        )
        self.warp = Warp.of(data.y, hyperparameters.warp_strength)
        z, self._mean, self.spread, _ = likelihood.standardised(hyperparameters.warp_strength)
        self._inverse_root = likelihood.inverse_root
        whitened = self._inverse_root @ z[..., None]
        self._alpha = self._inverse_root.mT @ whitened
        self._scale = np.square(whitened).sum(1) / (~np.isnan(data.y)).sum(1, keepdims=True).clip(1)
        self._noise = (LEAST_NOISE + hyperparameters.noise_variances[:, :1]) * self._scale
        if (
            without_noise
        ):  # Noise is skewed once it is unwarped, which moves the mean of many calls.
            self._mean = self._mean + self.warp.a * self.spread**2 * self._noise / 2
            self._noise = 1e-6 * self._noise

    def _at(self, t: np.ndarray, with_slopes: bool) -> tuple[Normal, Normal | None]:
        """The posterior at `t` (m, d), and perhaps the gradients in t of its two parts, (k, m, d)."""
        variances = self._hyperparameters.variances
        raised, raised_slope = box_cox(t, self._is_log, self._hyperparameters.box_cox_power)
        x = raised * self._input_scales
        between, (prior, prior_slope) = (
            Covariance(x, self._x, variances),
            prior_variance(x, variances),
        )
        whitened = between.matrix @ self._inverse_root.mT
        left = prior - np.einsum("kmn,kmn->km", whitened, whitened)
        std = np.sqrt(left.clip(0) * self._scale + self._noise)
        found = Normal(
            self._mean + self.spread * (between.matrix @ self._alpha)[..., 0], self.spread * std
        )
        if not with_slopes:
            return found, None
        to_t = self.spread[..., None] * self._input_scales * raised_slope
        left_slope = prior_slope - 2 * between.slope_in_a(whitened @ self._inverse_root)
        std_slope = left_slope * ((left > 0) * self._scale / (2 * std.clip(1e-150)))[..., None]
        return found, Normal(
            between.slope_in_a(self._alpha.mT + 0 * whitened) * to_t, std_slope * to_t
        )

    def posterior(self, t: np.ndarray) -> Normal:
        """At `t` (m, d)."""
        size = max(16, CACHED_CELLS // self._alpha.size)
        parts = [self._at(t[i : i + size], False)[0] for i in range(0, max(1, len(t)), size)]
        return Normal(*(np.concatenate(each, axis=1) for each in zip(*parts, strict=True)))

    def linearised(self, t: np.ndarray) -> Normal:
        """The same at `t` (sets, m, d), flattened, to first order round the set `t[0]`.

        It costs as much for many sets as for one, and so suits finite differences.
        """
        if len(t) == 1:
            return self.posterior(t[0])
        at_first, slopes = self._at(t[0], True)
        assert slopes
        steps = (t - t[0]).transpose(1, 2, 0)  # (m, d, sets)
        mean, std = (
            (value[..., None] + (slope[:, :, None] @ steps)[:, :, 0]).mT.reshape(len(value), -1)
            for value, slope in zip(at_first, slopes, strict=True)
        )
        return Normal(mean, std)

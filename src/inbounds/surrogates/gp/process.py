"""The posterior of each warped quantity (Rasmussen and Williams, algorithm 2.1).

    mean         k*ᵀ·K⁻¹z
    covariance   c·(k** − k*ᵀ·K⁻¹·k* + noise)

c = zᵀK⁻¹z / n is the scale that makes the training rows likeliest. It makes up for hyperparameters that
lag behind the data. Both are then taken back from standardised to warped units.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from inbounds.surrogates.gp.kernel import Covariance, box_cox, prior_variance
from inbounds.surrogates.gp.likelihood import (
    CACHED_CELLS,
    LEAST_NOISE,
    Hyperparameters,
    Likelihood,
    TrainingData,
)


class Normal(NamedTuple):
    """Of each warped quantity at m points, each (k, m)."""

    mean: np.ndarray
    std: np.ndarray


@dataclass(frozen=True)
class Posterior:
    """At the m points `t`. `mean` and `std` are (k, m)."""

    mean: np.ndarray
    std: np.ndarray
    process: "GaussianProcess"
    t: np.ndarray

    def errors(self, normals: np.ndarray) -> np.ndarray:
        """Joint samples less the mean, (k, draws, m), from standard `normals` (k, draws, 1 + rank).

        The covariance is factored through `rank` of the points (Nyström's method), which is exact for
        so few. What that leaves of each point's variance, and the noise, share the first normal.
        """
        factor = self.process.covariance_factor(self.t, normals.shape[2] - 1)
        rest = np.sqrt((self.std**2 - np.square(factor).sum(2)).clip(0))
        return normals[..., 1 : 1 + factor.shape[2]] @ factor.mT + normals[..., :1] * rest[:, None]

    def samples(self, normals: np.ndarray) -> np.ndarray:
        return self.mean[:, None] + self.errors(normals)


class GaussianProcess:
    """It predicts one more call or, `without_noise`, the mean of many."""

    def __init__(
        self, hyperparameters: Hyperparameters, data: TrainingData, without_noise: bool = False
    ) -> None:
        self._hyperparameters = hyperparameters = Hyperparameters(hyperparameters.table.copy())
        likelihood, self._variances = Likelihood(hyperparameters, data), hyperparameters.variances
        self._is_log, self._x = data.is_log, likelihood.x
        self._input_scales, self._inverse_root = likelihood.input_scales, likelihood.inverse_root
        self.warp = hyperparameters.warp(data)
        z, self._mean, self.spread, _ = likelihood.standardised(hyperparameters.warp_strength)
        self.observed = np.where(np.isnan(data.y), np.nan, self._mean + self.spread * z)  # warped
        whitened = self._inverse_root @ z[..., None]
        self._alpha = self._inverse_root.mT @ whitened
        self._scale = np.square(whitened).sum(1) / (~np.isnan(data.y)).sum(1, keepdims=True).clip(1)
        self._noise = (LEAST_NOISE + hyperparameters.noise_variances[:, :1]) * self._scale
        if without_noise:
            # Noise is skewed once it is unwarped, which moves the mean of many calls.
            self._mean = self._mean + self.warp.a * self.spread**2 * self._noise / 2
            self._noise = 1e-6 * self._noise

    def _inputs(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The kernel's x, and ∂x/∂t; each (k, m, d)."""
        raised, slope = box_cox(t, self._is_log, self._hyperparameters.box_cox_power)
        return raised * self._input_scales, slope * self._input_scales

    def _chunks(self, t: np.ndarray) -> list[np.ndarray]:
        size = max(16, 2 * CACHED_CELLS // self._alpha.size)
        return [t[i : i + size] for i in range(0, max(1, len(t)), size)]

    def _at(self, t: np.ndarray, with_slopes: bool) -> tuple[Normal, Normal | None]:
        """The posterior at `t` (m, d), and perhaps the gradients in t of its two parts, (k, m, d)."""
        x, x_slope = self._inputs(t)
        between = Covariance(x, self._x, self._variances)
        prior, prior_slope = prior_variance(x, self._variances)
        whitened = between.matrix @ self._inverse_root.mT
        variance = prior - np.einsum("kmn,kmn->km", whitened, whitened)
        std = np.sqrt(variance.clip(0) * self._scale + self._noise)
        mean = self._mean + self.spread * (between.matrix @ self._alpha)[..., 0]
        if not with_slopes:
            return Normal(mean, self.spread * std), None
        to_t = self.spread[..., None] * x_slope
        mean_slope = between.slope_in_a(self._alpha.mT + 0 * whitened)
        variance_slope = prior_slope - 2 * between.slope_in_a(whitened @ self._inverse_root)
        std_slope = (
            variance_slope * ((variance > 0) * self._scale / (2 * std.clip(1e-150)))[..., None]
        )
        return Normal(mean, self.spread * std), Normal(mean_slope * to_t, std_slope * to_t)

    def posterior(self, t: np.ndarray) -> Posterior:
        """At `t` (m, d)."""
        parts = [self._at(part, False)[0] for part in self._chunks(t)]
        mean, std = (np.concatenate(each, axis=1) for each in zip(*parts, strict=True))
        return Posterior(mean, std, self, t)

    def covariance_factor(self, t: np.ndarray, rank: int) -> np.ndarray:
        """F, (k, m, up to `rank`): F·Fᵀ is the part of the covariance at `t` that `rank` of them explain."""
        anchors = np.random.default_rng(0).permutation(len(t))[:rank]
        anchor_x = self._inputs(t[anchors])[0]
        solved = self._inverse_root.mT @ (
            self._inverse_root @ Covariance(self._x, anchor_x, self._variances).matrix
        )
        parts = [
            Covariance(x, anchor_x, self._variances).matrix
            - Covariance(x, self._x, self._variances).matrix @ solved
            for x, _ in map(self._inputs, self._chunks(t))
        ]
        with_anchors = np.concatenate(parts, axis=1)
        values, axes = np.linalg.eigh(with_anchors[:, anchors])
        # A direction that is lost in rounding would be magnified by its inverse root.
        floor = 1e-12 * prior_variance(anchor_x, self._variances)[0].sum(1, keepdims=True)
        roots = np.sqrt(self._scale / values.clip(floor)) * (values > floor)
        return with_anchors @ (axes * (self.spread * roots)[:, None])

    def linearised(self, t: np.ndarray) -> Normal:
        """The posterior at `t` (sets, m, d), flattened, to first order round the set `t[0]`.

        It costs as much for many sets as for one, and so suits finite differences.
        """
        if len(t) == 1:
            found = self.posterior(t[0])
            return Normal(found.mean, found.std)
        at_first, slopes = self._at(t[0], True)
        assert slopes
        steps = (t - t[0]).transpose(1, 2, 0)  # (m, d, sets)
        mean, std = (
            (value[..., None] + (slope[:, :, None] @ steps)[:, :, 0]).mT.reshape(len(value), -1)
            for value, slope in zip(at_first, slopes, strict=True)
        )
        return Normal(mean, std)

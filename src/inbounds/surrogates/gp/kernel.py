"""The covariance function, and its gradient.

    t   (n, d)     the inputs, less those of the centre; for a positive column, its logarithm
    r   (k, n, d)  a Box–Cox transform with a learned power p: (exp(p·t) − 1) / p; or t, if it is no logarithm
    x   (k, n, d)  r over its root mean square in the training rows, times a learned relevance (ARD)

    k(x, x′) = 1 + s₁·Matérn 5/2(‖x − x′‖) + s₂·Σ x x′ + s₃·Σ x² x′² + s₄·(Σ x)(Σ x′)

The last term is a slope that all inputs share, as when every size adds to a mass.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


def box_cox(t: np.ndarray, is_log: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """r and ∂r/∂t, each (k, n, d), for `t` (n, d) and `power` (k, 1, 1)."""
    growth = np.expm1(power * (t * is_log))
    return np.where(is_log, growth / power, t), 1 + growth


@dataclass(frozen=True)
class Covariance:
    """The kernel between `a` (k, m, d) and `b` (k, n, d). `variances` (k, 4) are s₁ to s₄."""

    a: np.ndarray
    b: np.ndarray
    variances: np.ndarray

    @cached_property
    def _scales(self) -> np.ndarray:
        """s₁ to s₄, each of shape (k, 1, 1)."""
        return self.variances.T[..., None, None]

    @cached_property
    def _distance_and_decay(self) -> tuple[np.ndarray, np.ndarray]:
        """ρ = √5·‖a − b‖ and exp(−ρ), each (k, m, n). The sums are done in place, for speed."""
        squared = (-10 * self.a) @ self.b.mT
        squared += 5 * np.square(self.a).sum(2)[..., None]
        squared += 5 * np.square(self.b).sum(2)[:, None]
        rho = np.sqrt(np.maximum(squared, 0, out=squared), out=squared)
        return rho, np.exp(-rho)

    @cached_property
    def _matern(self) -> np.ndarray:
        rho, decay = self._distance_and_decay
        return ((rho / 3 + 1) * rho + 1) * decay

    @cached_property
    def _features(self) -> np.ndarray:
        """Of `b`, (k, n, 2d + 1): the polynomial terms are inner products of these."""
        return _polynomial_features(self.b)

    def _weighted(self, features: np.ndarray) -> np.ndarray:
        """`features` (k, m, 2d + 1), each times the variance of its term."""
        d = self.a.shape[2]
        return features * self.variances[:, None, 1:].repeat([d, d, 1], axis=2)

    @cached_property
    def matrix(self) -> np.ndarray:
        """(k, m, n)."""
        total = self._weighted(_polynomial_features(self.a)) @ self._features.mT
        total += self._scales[0] * self._matern
        total += 1
        return total

    def slope_in_a(self, weights: np.ndarray) -> np.ndarray:
        """(k, m, d): the gradient in `a` of Σ `weights` · `matrix`."""
        (rho, decay), d = self._distance_and_decay, self.a.shape[2]
        pulls = (1 + rho) * decay * weights  # ∂Matérn/∂a = −5/3 · (1 + ρ)·exp(−ρ) · (a − b)
        smooth = pulls @ self.b - pulls.sum(2, keepdims=True) * self.a
        summed = self._weighted(weights @ self._features)
        polynomial = summed[..., :d] + 2 * self.a * summed[..., d:-1] + summed[..., -1:]
        return 5 / 3 * self._scales[0] * smooth + polynomial

    def slope_in_variances(self, weights: np.ndarray) -> np.ndarray:
        """(k, 4): the gradient in `variances` of Σ `weights` · `matrix`."""
        d = self.a.shape[2]
        each = (_polynomial_features(self.a) * (weights @ self._features)).sum(1)
        smooth = np.einsum("kmn,kmn->k", weights, self._matern)
        return np.column_stack([smooth, np.add.reduceat(each, [0, d, 2 * d], axis=1)])


def _polynomial_features(x: np.ndarray) -> np.ndarray:
    return np.concatenate([x, x * x, x.sum(2, keepdims=True)], axis=2)


def prior_variance(x: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """k(x, x), shape (k, m), and its gradient in `x` (k, m, d)."""
    smooth, linear, square, shared = variances.T[..., None, None]
    total, x2 = x.sum(2, keepdims=True), x * x
    variance = (
        1 + smooth + (linear * x2 + square * x2 * x2).sum(2, keepdims=True) + shared * total**2
    )
    return variance[..., 0], 2 * linear * x + 4 * square * x2 * x + 2 * shared * total

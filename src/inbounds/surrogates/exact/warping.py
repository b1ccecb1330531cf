"""The output warp: z = log(1 + a·y) / a, which is linear for a near 0, and else a logarithm.

y          (k, n) the quantities, less their limits; NaN where one is unknown
strength   (k, 1) the learned number from which a follows. Its sign says on which side of the data the
           logarithm has its pole, and the pole nears the data as it grows
"""

from typing import NamedTuple

import numpy as np

POLE_GAP = 1e-3  # of the largest |y|: the pole stays at least so far outside the data


class Warp(NamedTuple):
    """`a` has shape (k, 1)."""

    a: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, strength: np.ndarray) -> "Warp":
        """`y` may have further leading axes, over which `strength` is broadcast."""
        known = np.nan_to_num(y)
        end = np.where(strength > 0, known.min(-1, keepdims=True), known.max(-1, keepdims=True))
        end = end - np.sign(strength) * (POLE_GAP * abs(known).max(-1, keepdims=True) + 1e-300)
        return cls(np.expm1(-abs(strength)) / end)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        """A value beyond the pole is taken to lie just inside it."""
        return np.log1p(np.maximum(self.a * y, 1e-12 - 1)) / self.a

    def inverse(self, z: np.ndarray) -> np.ndarray:
        return np.expm1(np.minimum(self.a * z, 200)) / self.a


class Standardised(NamedTuple):
    """z = (warp(y) − `mean`) / `std`, and 0 where y is unknown. `log_jacobian` is Σ log ∂z/∂y.

    That is −∞ for a warp whose pole lies among the data, as can happen when all of y has one sign.
    """

    z: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    log_jacobian: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, warp: Warp) -> "Standardised":
        is_known = ~np.isnan(y)
        count, warped = is_known.sum(-1, keepdims=True).clip(1), warp(np.where(is_known, y, 0))
        mean = warped.sum(-1, keepdims=True) / count  # an unknown value has become 0
        centred = (warped - mean) * is_known
        std = np.sqrt(np.square(centred).sum(-1, keepdims=True) / count + 1e-10)
        log_jacobian = -(warp.a * warped).sum(-1) - (count * np.log(std))[..., 0]
        log_jacobian[(warp.a * y <= -1).any(-1)] = -np.inf
        return cls(centred / std, mean, std, log_jacobian)

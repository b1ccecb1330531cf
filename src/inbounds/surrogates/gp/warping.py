"""The output warp, which is nearly linear for a near 0.

one-sided   log(1 + a·y) / a, for a product of powers
two-sided   asinh(a·y) / a, for a quantity whose size varies by decades on both sides of its limit

y           (k, n) the quantities, less their limits and scaled to about 1; NaN where one is unknown
strength    (k, 1) the learned number from which a follows. Its sign says on which side of the data the
            logarithm has its pole, and the pole nears the data as it grows
"""

from typing import NamedTuple

import numpy as np

POLE_GAP = 1e-3  # of the largest |y|: the pole stays at least so far outside the data and the limit


class Warp(NamedTuple):
    """Both have shape (k, 1)."""

    a: np.ndarray
    is_two_sided: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, strength: np.ndarray, is_two_sided: np.ndarray) -> "Warp":
        """`strength` may have further leading axes."""
        known = np.nan_to_num(y)
        # The distance from the limit to the last value on the pole's side, if any lies there.
        reach = np.where(strength > 0, -known.min(-1, keepdims=True), known.max(-1, keepdims=True))
        reach = reach.clip(0) + POLE_GAP * abs(known).max(-1, keepdims=True)
        pole = reach + reach.clip(1) / np.expm1(abs(strength))
        # A two-sided warp stays mild, or calls that crowd a limit would make it a step.
        a = np.where(is_two_sided, np.expm1(abs(strength) / 6), np.sign(strength) / pole)
        return cls(a, is_two_sided > 0)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        """A value beyond the pole is taken to lie just inside it."""
        warped = np.log1p(np.maximum(self.a * y, 1e-12 - 1))
        return np.arcsinh(self.a * y, out=warped, where=self.is_two_sided) / self.a

    def inverse(self, z: np.ndarray) -> np.ndarray:
        inner = (self.a * z).clip(-200, 200)
        return np.sinh(inner, out=np.expm1(inner), where=self.is_two_sided) / self.a

    def log_slope(self, z: np.ndarray) -> np.ndarray:
        """log ∂z/∂y, at the warped values `z`."""
        found = self.a * z
        if self.is_two_sided.any():
            found = np.where(self.is_two_sided, np.log(np.cosh(found)), found)
        return -found

    def as_asinh(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The centre, width and offset for which |a|·warp(y) + offset = asinh((y − centre) / width).

        A logarithm is an asinh whose centre is the pole, and whose width is tiny.
        """
        tiny, is_log = 1e-9, ~self.is_two_sided
        width = np.where(is_log, 2 * tiny, 1) / abs(self.a)
        return -1 / self.a * is_log, width, -np.sign(self.a) * np.log(tiny) * is_log


class Standardised(NamedTuple):
    """z = (warp(y) − `mean`) / `std`, and 0 where y is unknown. `log_jacobian` is Σ log ∂z/∂y."""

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
        log_jacobian = warp.log_slope(warped).sum(-1) - (count * np.log(std))[..., 0]
        return cls(centred / std, mean, std, log_jacobian)

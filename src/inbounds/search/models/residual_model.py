"""A model of a whole vector of residuals near one design: Gaussian processes that share one kernel.

    n, d, m    designs, parameters, measured points
    x          (n, d) the designs, as shares of each range from the centre
    y          (n, m) their residuals, less the centre's

    kernel     k(x, x′) = 1 + s·x·x′ + exp(−‖(x − x′) / ℓ‖² / 2), with a length scale for each parameter
    mean       k*ᵀK⁻¹y
    variance   c·(k** − k*ᵀK⁻¹k*), summed over the m points, with c = tr(yᵀK⁻¹y) / n

With d + 1 designs the mean is nearly the linear interpolation of derivative-free Gauss–Newton methods. Each
further design teaches it curvature. One factorisation serves every point, so their number hardly matters.
"""

import numpy as np
from scipy import linalg, optimize

from inbounds.search.settings import CALIBRATION
from inbounds.surrogates.gp.likelihood import inverse_cholesky


def _kernel(
    a: np.ndarray, b: np.ndarray, lengths: np.ndarray, slope: float
) -> tuple[np.ndarray, np.ndarray]:
    """The kernel, (len(a), len(b)); and its last term alone."""
    smooth = np.exp(-np.square((a[:, None] - b) / lengths).sum(2) / 2)
    return 1 + slope * a @ b.T + smooth, smooth


class ResidualModel:
    """The first of `designs` (n, d) is the centre. ℓ, s and a noise variance are MAP estimates."""

    def __init__(self, designs: np.ndarray, residuals: np.ndarray) -> None:
        self._centre, self._own, d = designs[0], residuals[0], designs.shape[1]
        self._x, y = designs - designs[0], residuals - residuals[0]
        self._reduced = linalg.qr(y.T, mode="r")[0][
            : len(y)
        ].T  # (n, up to n), with the same inner products
        # Normal priors on the logarithms of ℓ, s and the noise, which is most likely mere rounding
        self._prior_means = np.array([*[np.log(CALIBRATION.length_scale * d**0.5)] * d, 0, -24])
        self._prior_stds = np.array([*[1] * d, 2, 10])
        logs = optimize.minimize(
            self._cost,
            self._prior_means,
            jac=True,
            bounds=[*[(-4, 4)] * d, (-6, 8), (-30, 0)],
            options={"maxiter": 40, "ftol": 1e-4},
        ).x
        self._lengths, self._slope = np.exp(logs[:d]), np.exp(logs[d])
        self._inverse_root = self._factored(np.exp(logs))[0]
        whitened = self._inverse_root @ y
        self._weights = self._inverse_root.T @ whitened
        self._scale = np.square(whitened).sum() / len(y)

    def _factored(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """L⁻¹ and the kernel's last term, for the `values` of ℓ, s and the noise."""
        matrix, smooth = _kernel(self._x, self._x, values[:-2], values[-2])
        matrix += np.diag(values[-1] + 1e-13 * matrix.diagonal())
        return inverse_cholesky(matrix[None])[0], smooth

    def _cost(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log posterior with c left free, and its gradient."""
        values, n = np.exp(logs), len(self._x)
        inverse_root, smooth = self._factored(values)
        whitened = inverse_root @ self._reduced
        alpha, misfit = inverse_root.T @ whitened, np.square(whitened).sum() + 1e-300
        cost = n / 2 * np.log(misfit) - np.log(inverse_root.diagonal()).sum()
        in_k = (inverse_root.T @ inverse_root - n * alpha @ alpha.T / misfit) / 2  # ∂cost/∂K
        gaps = np.square((self._x[:, None] - self._x) / values[:-2])
        in_lengths = np.einsum("ij,ijd->d", in_k * smooth, gaps)
        in_rest = values[-2:] * [(in_k * (self._x @ self._x.T)).sum(), in_k.trace()]
        scores = (logs - self._prior_means) / self._prior_stds
        return cost + scores @ scores / 2, np.append(
            in_lengths, in_rest
        ) + scores / self._prior_stds

    def predict(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The m residuals and then the norm of their standard deviations, (m + 1,); and its Jacobian."""
        x = design - self._centre
        between, smooth = (
            each[0] for each in _kernel(x[None], self._x, self._lengths, self._slope)
        )
        slopes = self._slope * self._x + smooth[:, None] * (self._x - x) / self._lengths**2
        whitened = self._inverse_root @ between
        variance = max(2 + self._slope * x @ x - whitened @ whitened, 1e-14)
        variance_slope = 2 * self._slope * x - 2 * whitened @ (self._inverse_root @ slopes)
        std = (self._scale * variance) ** 0.5
        mean = self._own + between @ self._weights
        return np.append(mean, std), np.vstack(
            [self._weights.T @ slopes, variance_slope * std / (2 * variance)]
        )

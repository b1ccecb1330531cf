"""The posterior for thousands of rows, by the fully independent training conditional (FITC).

m          inducing rows, which stand for all n. With m = n the posterior is the exact one
basis      (m, n) L⁻¹·K(inducing, rows), where L·Lᵀ = K(inducing, inducing)
z          basisᵀ·w + noise, with w ~ N(0, I); the prior variance that the basis leaves counts as noise

mean       k*ᵀ·solved
variance   k** − ‖k*ᵀ·explained‖²
"""

from typing import NamedTuple

import numpy as np

from inbounds.surrogates.gp.kernel import Covariance, prior_variance
from inbounds.surrogates.gp.likelihood import UNKNOWN_NOISE, inverse_cholesky

JITTER = 1e-9  # of the prior variance


class SparsePosterior(NamedTuple):
    """Of one quantity: its inducing `points` (m, d), `solved` (m, 1) and `explained` (m, m).

    The last two are each row's leave-one-out prediction, (n,).
    """

    points: np.ndarray
    solved: np.ndarray
    explained: np.ndarray
    left_out_mean: np.ndarray
    left_out_variance: np.ndarray


def condition(
    x: np.ndarray, z: np.ndarray, inducing: np.ndarray, variances: np.ndarray, noise: float
) -> SparsePosterior:
    """For the kernel's inputs `x` (n, d), `z` (n,) with NaN where it is unknown, and `variances` (4,)."""
    between = Covariance(x[None, inducing], x[None], variances[None]).matrix[0]
    gram, prior = between[:, inducing], prior_variance(x[None], variances[None])[0][0]
    inverse_root = inverse_cholesky((gram + JITTER * np.diag(gram.diagonal()))[None])[0]
    basis, y = inverse_root @ between, np.nan_to_num(z)
    noises = (prior - np.square(basis).sum(0)).clip(0) + noise + UNKNOWN_NOISE * np.isnan(z)

    # Along these axes the weights are independent, and keep the share `left` of their variance.
    strengths, axes = np.linalg.eigh((basis / noises) @ basis.T)
    left, turned = 1 / (1 + strengths.clip(0)), axes.T @ basis
    weights, from_kernel = left * (turned @ (y / noises)), inverse_root.T @ axes
    one_less_leverage = (1 - left @ np.square(turned) / noises).clip(1e-9)
    return SparsePosterior(
        points=x[inducing],
        solved=from_kernel @ weights[:, None],
        explained=from_kernel * np.sqrt(1 - left),
        left_out_mean=y - (y - weights @ turned) / one_less_leverage,
        left_out_variance=noises / one_less_leverage,
    )

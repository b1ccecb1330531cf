"""Weighing a critic's parts, and sizing its errors, on rows that they have not seen."""

import itertools

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from inbounds.critics.outputs import below

SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)


def platt(logits: np.ndarray, happened: np.ndarray) -> np.ndarray:
    """The slope and offset that make held-out `logits` true. A useless logit gets a slope of 0."""
    design = np.column_stack([logits, np.ones(len(logits))])
    hits, misses = happened.sum(), (1 - happened).sum()
    soft = np.where(happened, (hits + 0.1) / (hits + 0.2), 0.1 / (misses + 0.2))

    def misfit(weights: np.ndarray) -> tuple[float, np.ndarray]:
        odds = design @ weights
        return (np.logaddexp(0, odds) - soft * odds).sum(), design.T @ (special.expit(odds) - soft)

    return optimize.minimize(misfit, np.zeros(2), jac=True, bounds=[(0, 10), (None, None)]).x


def _scale(errors: Tensor, variance: Tensor, weights: Tensor) -> tuple[float, float]:
    """The factor on `variance` that makes the `errors` most likely, and their total misfit with it."""
    z = errors.abs() / variance.sqrt()
    factors = (
        (z * weights).sum().clamp(min=1e-9) / weights.sum() * torch.logspace(-1.2, 0.2, 29)[:, None]
    )
    tail, inner = below(-z / factors), z / factors / 6
    density = tail * (1 - tail) / (1 + inner.square()).sqrt() / factors / variance.sqrt()
    misfit = -(density.clamp(min=1e-300).log() * weights).sum(1)
    return factors[misfit.argmin()].item() ** 2, misfit.min().item()


def blend(
    target: Tensor,
    guess: Tensor,
    variance: Tensor,
    weights: Tensor,
    nets: Tensor | None = None,
    trees: Tensor | None = None,
) -> Tensor:
    """One row of `OutputCritic.blend`. `guess` and `variance` are the Gaussian process's."""
    if not weights.any():
        return torch.tensor([0, 0, 1, 0, 1.0])
    found, typical = [], (variance * weights).sum() / weights.sum()
    for shares in itertools.product(
        *(SHARES if each is not None else (0.0,) for each in (nets, trees))
    ):
        if (share := sum(shares)) > 1:
            continue
        mean = guess + sum(
            s * (each - guess)
            for s, each in zip(shares, (nets, trees), strict=True)
            if each is not None
        )
        factor, misfit = _scale(
            (target - mean).nan_to_num(), variance.lerp(typical, share / 2), weights
        )
        factor *= 1 + 4 / (weights > 0).sum().item()  # few errors understate
        variances = [
            factor * (1 - share / 2),
            0.1 * shares[0] ** 2,
            factor * typical.item() * share / 2 + 1e-12,
        ]
        found.append(
            (misfit + np.count_nonzero(shares), [*shares, *variances])
        )  # each must earn its place
    return torch.tensor(min(found)[1])

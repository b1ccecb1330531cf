"""Weighing a surrogate's parts, and sizing its errors, on rows that they have not seen.

    mean     = the process's mean, moved by a share towards the networks' and towards the trees'
    variance = of_process · the process's variance + of_networks · their disagreement + constant

The shares and `of_process` are those under which the held-out errors are most likely.
"""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from inbounds.surrogates.outputs.surrogate import TAIL, error_cdf

MEAN_SIZE, MEDIAN_SIZE = 1.39, 1.1  # of a logistic error, in its scale
CLEARLY_WIDER = 1.5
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


class HeldOut(NamedTuple):
    """One quantity's `z`, the process's `mean` and `variance` without each row, and each row's weight."""

    z: Tensor
    mean: Tensor
    variance: Tensor
    weights: Tensor


class Blend(NamedTuple):
    networks: float = 0.0
    trees: float = 0.0
    of_process: float = 1.0
    of_networks: float = 0.0
    constant: float = 1.0

    def applied(
        self, test: HeldOut, networks: Tensor | None, trees: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The mean and scale of each held-out prediction."""
        parts = (self.networks, networks), (self.trees, trees)
        mean = test.mean + sum(
            share * (part - test.mean) for share, part in parts if part is not None
        )
        return mean, (self.of_process * test.variance + self.constant).sqrt()


def _likeliest_factor(errors: Tensor, variance: Tensor, weights: Tensor) -> tuple[float, float]:
    """The factor on `variance` that makes the `errors` most likely, and their total misfit with it."""
    sizes = errors.abs() / variance.sqrt()
    mean_size = (sizes * weights).sum().clamp(min=1e-9) / weights.sum()
    factors = mean_size * torch.logspace(-1.2, 0.2, 29)[:, None]
    tail, inner = error_cdf(-sizes / factors), sizes / factors / TAIL
    density = tail * (1 - tail) / (1 + inner.square()).sqrt() / factors / variance.sqrt()
    misfit = -(density.clamp(min=1e-300).log() * weights).sum(1)
    return factors[misfit.argmin()].item() ** 2, misfit.min().item()


def blend(test: HeldOut, networks: Tensor | None = None, trees: Tensor | None = None) -> Blend:
    """The best blend of the process with the held-out predictions of `networks` and `trees`."""
    z, mean, variance, weights = test
    if not weights.any():
        return Blend()
    typical = (variance * weights).sum() / weights.sum()
    choices = [(0.0,) if part is None else SHARES for part in (networks, trees)]
    towards_networks, towards_trees = (
        0 if part is None else part - mean for part in (networks, trees)
    )
    candidates = []
    for net_share, tree_share in itertools.product(*choices):
        if (others := net_share + tree_share) > 1:
            continue
        blended = mean + (net_share * towards_networks + tree_share * towards_trees)
        # The more the others count, the less the process's variance says about each row.
        flattened = variance.lerp(typical, others / 2)
        factor, misfit = _likeliest_factor((z - blended).nan_to_num(), flattened, weights)
        found = Blend(
            networks=net_share,
            trees=tree_share,
            of_process=factor * (1 - others / 2),
            of_networks=0.1 * net_share**2,
            constant=factor * typical.item() * others / 2 + 1e-12,
        )
        parts_used = np.count_nonzero([net_share, tree_share])  # each must earn its place
        candidates.append((misfit + parts_used, found))
    return min(candidates)[1]


def widening(choices: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
    """Errors are sized on all rows, which flatters a category that is rarer or harder than the rest.

    `choices` (n, c) are the features that are no numbers, and `errors` (k, n) are in their own scales,
    NaN where unknown. Returns the `cuts` (2c,) above which a row of [choices, −choices] is of a kind,
    and the factors (k, 2c) on the scale of each kind.
    """
    both = torch.cat([choices, -choices], 1)
    low, high = both.amin(0), both.amax(0)
    cuts = torch.where(
        ((both == low) | (both == high)).all(0) & (high > low), (low + high) / 2, 1e30
    )
    kinds, sizes = (both > cuts).double(), errors.abs()
    usual = (
        (sizes.nanmedian(1, keepdim=True).values * MEAN_SIZE / MEDIAN_SIZE)
        .nan_to_num()
        .clamp(min=MEAN_SIZE)
    )
    factors = (sizes.nan_to_num() @ kinds / usual + 1) / ((~sizes.isnan()).double() @ kinds + 1)
    is_minority = kinds.mean(0) <= 1 / 2
    return cuts, torch.where(is_minority & (factors > CLEARLY_WIDER), factors, 1.0)

"""The discrepancy between real and cheap results: Kennedy and O'Hagan's model, for few real calls.

    k, p, n, d   quantities, real calls, cheap calls, inputs

    g(real) = a + ρ·g(cheap) + δ(x)        δ ~ GP(0, σ²·K)
    g        the identity, for an *offset*; or log|·|, for a *ratio*
    K        a linear term, a Matérn 5/2 term, and noise that may grow with the distance from the first call.
             Each input is weighted by how much it moves the cheap model

A handful of calls cannot fit hyperparameters by gradients. So a, ρ and σ are integrated out, and each
quantity takes the g, kernel and prior on ρ of greatest marginal likelihood, from a short list. One entry
has ρ = 0, and the Bayes factor against that says whether the cheap model helps.
"""

from typing import NamedTuple

import numpy as np

from inbounds.surrogates.gp.likelihood import UNKNOWN_NOISE, inverse_cholesky


class Kernel(NamedTuple):
    """The variances of the `linear` and `matern` terms, and of the noise: noise + noise_growth·distance⁴.

    `length` is the Matérn's length scale, in standard deviations of the inputs.
    """

    linear: float
    matern: float
    length: float
    noise: float
    noise_growth: float


class SlopePrior(NamedTuple):
    """ρ has this `mean`. The `variance` is that of ρ·(the spread of g(cheap)) / σ."""

    mean: float
    variance: float
    log_odds: float


KERNELS = [
    Kernel(linear, matern, length, *noises)
    for linear, matern, length in [(1, 1, 3.0), (0.3, 1, 1.0), (0.3, 1, 0.3)]
    for noises in [(1e-8, 0), (1e-3, 0), (1e-8, 1)]
]
UNRELATED = SlopePrior(0, 1e-9, 0)
SLOPE_PRIORS = [SlopePrior(1, 1, 0), SlopePrior(0, 30, -2), SlopePrior(0, 1e3, -2), UNRELATED]
RATIO_LOG_ODDS = 1.0  # against an offset, where both can apply
PRIOR_ERROR = 0.05  # a guess at σ that counts as one call, as a share of the cheap model's spread
EVEN_WEIGHT = 0.2  # the share of the inputs' weights that is spread evenly


class Sample(NamedTuple):
    """Inputs `x` (n, d), and quantities `y` (k, n) with NaN where one is unknown."""

    x: np.ndarray
    y: np.ndarray


def _mean(y: np.ndarray) -> np.ndarray:
    """Along the last axis, of the known values; 0 if there are none."""
    return np.nansum(y, -1, keepdims=True) / (~np.isnan(y)).sum(-1, keepdims=True).clip(1)


def _std(y: np.ndarray) -> np.ndarray:
    return np.sqrt(_mean(np.square(y - _mean(y))))


def _input_weights(u: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(k, d), each row summing to 1: the inputs' shares of the variance of `y`, by ridge regression."""
    features = np.hstack([u, u * u / 2**0.5])
    features = features - features.mean(0)
    ridge = features.T @ features + np.eye(features.shape[1])
    slopes = np.linalg.solve(ridge, features.T @ np.nan_to_num(y - _mean(y)).T).T
    shares = np.square(slopes).reshape(len(y), 2, -1).sum(1) + 1e-300
    return (1 - EVEN_WEIGHT) * shares / shares.sum(1, keepdims=True) + EVEN_WEIGHT / u.shape[1]


def _covariance(
    a: np.ndarray, b: np.ndarray, weights: np.ndarray, kernel: np.ndarray
) -> np.ndarray:
    """(k, len(a), len(b)), without the noise. `kernel` (k, 5) has a `Kernel` for each quantity."""
    linear, matern, length, _, _ = kernel.T[..., None, None]
    products = (a * weights[:, None]) @ b.T
    norms_a, norms_b = (weights @ np.square(each).T for each in (a, b))
    r = np.sqrt(5 * (norms_a[..., None] + norms_b[:, None] - 2 * products).clip(0)) / length
    return linear * products + matern * ((r / 3 + 1) * r + 1) * np.exp(-r)


class _Fit(NamedTuple):
    """One entry of the list, for every quantity. Each field's first axis is k."""

    log_evidence: np.ndarray
    is_ratio: np.ndarray
    kernel: np.ndarray  # (k, 5)
    inverse_root: np.ndarray  # (k, p, p): L⁻¹, where K = L·Lᵀ
    intercept: np.ndarray
    slope: np.ndarray
    alpha: np.ndarray  # (k, p): K⁻¹ times the residuals
    variance: np.ndarray  # σ²

    def or_better(self, other: "_Fit") -> "_Fit":
        is_better = other.log_evidence > self.log_evidence
        return _Fit(*(np.where(is_better, b.T, a.T).T for a, b in zip(self, other, strict=True)))


class Discrepancy:
    """`paired` (k, p) are the cheap results at the `real` calls. The `cheap` ones give the scales."""

    def __init__(self, real: Sample, paired: np.ndarray, cheap: Sample) -> None:
        inputs = np.concatenate([real.x, cheap.x])
        self._origin, self._unit = real.x[0], np.sqrt(inputs.var(0) + 1e-6)
        self._u, self._is_known = self._scaled(real.x), ~np.isnan(real.y + paired)
        self.pairs = self._is_known.sum(1)
        every = np.hstack([real.y, paired, cheap.y])
        self._sign = np.sign(_mean(every))
        self._may_be_ratio = ~(self._sign * every <= 0).any(1)
        self._real = np.where(self._is_known, real.y, np.nan)
        self._paired, self._cheap = paired, np.hstack([paired, cheap.y])
        own = self._linked(self._cheap, self._may_be_ratio)
        self._input_weights = _input_weights(self._scaled(inputs), own)

        related, unrelated = self._best_fits()
        self.log_bayes_factor = related.log_evidence - unrelated.log_evidence
        self._fit = related.or_better(unrelated)
        self.is_ratio = related.is_ratio

    def _scaled(self, x: np.ndarray) -> np.ndarray:
        return (x - self._origin) / self._unit

    def _linked(self, y: np.ndarray, is_ratio: np.ndarray) -> np.ndarray:
        """g(y)."""
        return np.where(is_ratio[:, None], np.log(abs(y).clip(1e-300)), y)

    def _best_fits(self) -> tuple[_Fit, _Fit]:
        """Among those in which ρ is free, and those in which it is 0."""
        best: dict[bool, _Fit] = {}
        diagonal = np.arange(len(self._u))
        for each in KERNELS:
            kernel = np.tile(each, (len(self.pairs), 1))
            matrix = _covariance(self._u, self._u, self._input_weights, kernel)
            noise = each.noise + each.noise_growth * np.square(
                self._input_weights @ np.square(self._u).T
            )
            matrix[:, diagonal, diagonal] += noise + UNKNOWN_NOISE * ~self._is_known
            inverse_root = inverse_cholesky(matrix)
            for is_ratio in (self._may_be_ratio, np.zeros_like(self._may_be_ratio)):
                for prior in SLOPE_PRIORS:
                    found = self._fitted(kernel, inverse_root, is_ratio, prior)
                    best[prior is UNRELATED] = best.get(prior is UNRELATED, found).or_better(found)
        return best[False], best[True]

    def _fitted(
        self, kernel: np.ndarray, inverse_root: np.ndarray, is_ratio: np.ndarray, prior: SlopePrior
    ) -> _Fit:
        """Generalised least squares for a and ρ, with a flat prior on a and Jeffreys' prior on σ."""
        real, paired = (self._linked(each, is_ratio) for each in (self._real, self._paired))
        middle = _mean(paired)
        spread = _std(self._linked(self._cheap, is_ratio)) + 1e-9 * abs(middle) + 1e-150
        level = _mean(real - prior.mean * paired)
        columns = np.ones_like(real), (paired - middle) / spread, real - prior.mean * paired - level
        whitened = inverse_root @ np.where(self._is_known[..., None], np.stack(columns, 2), 0)
        basis, target = whitened[..., :2], whitened[..., 2:]
        precision = basis.mT @ basis + np.diag([1e-12, 1 / prior.variance])
        coefficients = np.linalg.solve(precision, basis.mT @ target)
        residuals = target - basis @ coefficients
        shift, extra_slope = coefficients[:, 0], coefficients[:, 1] / spread
        misfit = np.square(residuals).sum((1, 2)) + coefficients[:, 1, 0] ** 2 / prior.variance

        # The evidence includes the Jacobian of g, so that offsets and ratios can be compared.
        # Integrating the intercept out costs one degree of freedom.
        freedom, misfit_floor = (self.pairs - 1).clip(0), (1e-6 * _std(real)[:, 0]) ** 2 + 1e-300
        log_det = np.linalg.slogdet(precision)[1] + np.log(prior.variance)
        log_det -= 2 * np.log(inverse_root.diagonal(0, 1, 2)).sum(1)
        log_evidence = -(freedom * np.log(misfit + misfit_floor) + log_det) / 2 + prior.log_odds
        log_evidence += is_ratio * (RATIO_LOG_ODDS - freedom * _mean(real)[:, 0])
        # One call shows no slope, so it is taken to be 1.
        log_evidence -= np.where((self.pairs <= 1) & (prior.mean != 1), 1e3, 0)
        slope = prior.mean + extra_slope
        return _Fit(
            log_evidence,
            is_ratio,
            kernel,
            inverse_root,
            intercept=level + shift - extra_slope * middle,
            slope=slope,
            alpha=(inverse_root.mT @ residuals)[..., 0],
            variance=(misfit + (PRIOR_ERROR * slope * spread)[:, 0] ** 2) / freedom.clip(1),
        )

    def corrected(self, cheap: Sample) -> np.ndarray:
        """(k, n): the real results that are expected where the cheap ones are these."""
        fit = self._fit
        between = _covariance(self._scaled(cheap.x), self._u, self._input_weights, fit.kernel)
        linked = fit.intercept + fit.slope * self._linked(cheap.y, fit.is_ratio)
        linked += (between @ fit.alpha[..., None])[..., 0]
        found = np.where(fit.is_ratio[:, None], self._sign * np.exp(linked.clip(-300, 300)), linked)
        return np.where(self.pairs[:, None] > 0, found, np.nan)

    def std(self, corrected: Sample) -> np.ndarray:
        """(k, n): the standard deviation of each `corrected` result; 0 for a quantity with no pair."""
        fit, u = self._fit, self._scaled(corrected.x)
        linear, matern, _, noise, _ = fit.kernel.T[..., None]
        whitened = _covariance(u, self._u, self._input_weights, fit.kernel) @ fit.inverse_root.mT
        ones = fit.inverse_root @ self._is_known[..., None]
        of_intercept = np.square(1 - whitened @ ones)[..., 0] / (np.square(ones).sum(1) + 1e-12)
        prior = linear * (self._input_weights @ np.square(u).T) + matern + noise
        share = (prior - np.square(whitened).sum(2)).clip(0) + of_intercept
        std = np.sqrt(share * (fit.variance * (self.pairs > 0))[:, None])
        return std * np.where(fit.is_ratio[:, None], abs(corrected.y), 1)

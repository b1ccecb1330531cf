"""The hyperparameters, and their maximum a posteriori fit.

    K     (k, n, n) the kernel, plus the noise on its diagonal
    cost  ½·zᵀK⁻¹z + ½·log det K − log Jacobian of the warp − log prior

With α = K⁻¹z, the gradient of the cost in K is (K⁻¹ − ααᵀ) / 2. The noise grows with a row's distance from
the centre, so that a far kink does not spoil the near slopes.

A length scale for each column cannot follow an output that varies along oblique directions. So the kernel may
also get r learned linear combinations of p whitened inputs: x ← [x, whitened·Aᵀ], with A of shape (r, p).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from inbounds.surrogates.gp.kernel import Covariance, box_cox
from inbounds.surrogates.gp.warping import Standardised, Warp

LEAST_NOISE = 1e-9  # a variance, in standardised outputs
JITTER = 1e-11  # of the kernel's diagonal
UNKNOWN_NOISE = 1e8  # the variance that makes a row with no value count for nothing
CACHED_CELLS = 40_000  # of the kernel matrices that are fitted together, to stay in the cache


@dataclass(frozen=True)
class Priors:
    """Standard deviations of normal priors, but for the first."""

    sparsity: float = (
        0.3  # the rate of an exponential prior on each relevance, which turns inputs off
    )
    log_relevance: float = 2.0  # round the mean over the inputs
    log_size: float = 6.0  # of each kernel term's standard deviation
    power: float = 3.0  # twice the Box–Cox power
    warp: float = 4.2  # its strength
    direction: float = 3.0  # of each entry of A·√p


PRIORS = Priors()
LEARNING_RATE = 0.3  # of Adam, at its peak
FIRST_DIRECTION = 0.15  # the standard deviation of their entries at the start
WARPS_TRIED = np.linspace(-12, 12, 48)


class TrainingData(NamedTuple):
    """`t` (n, d), of which `is_log` (d,) are logarithms; and `y` (k, n), with NaN where it is unknown.

    `remoteness` (n,) is each row's distance from the centre, over the median distance; or 0, to trust all
    rows alike. In a batch of a larger set, `extremes` (k, 2) are the least and greatest y of that set.
    `whitened` (n, p) are the inputs of the learned directions, if there are any.
    """

    t: np.ndarray
    is_log: np.ndarray
    y: np.ndarray
    remoteness: np.ndarray
    extremes: np.ndarray | None = None
    whitened: np.ndarray | None = None

    @property
    def bounding_y(self) -> np.ndarray:
        """Values that span all of y, and so place a warp's pole."""
        return self.y if self.extremes is None else self.extremes

    def of(self, quantities: np.ndarray) -> "TrainingData":
        return self._replace(y=self.y[quantities], extremes=self.bounding_y[quantities])

    def subset(self, rows: np.ndarray | slice) -> "TrainingData":
        known = np.nan_to_num(self.bounding_y)
        extremes = np.column_stack([known.min(1), known.max(1)])
        whitened = None if self.whitened is None else self.whitened[rows]
        return TrainingData(
            self.t[rows], self.is_log, self.y[:, rows], self.remoteness[rows], extremes, whitened
        )

    def batch(self, size: int, rng: np.random.Generator) -> "TrainingData":
        """Up to `size` rows at random."""
        return self if len(self.t) <= size else self.subset(rng.permutation(len(self.t))[:size])


class Hyperparameters:
    """A row of `table` for each quantity. Its properties are views of that.

    `log_relevance` are log inverse length scales, and `log_sizes` the log amplitudes of the kernel's
    terms s₁ to s₄. The columns are in the order of the attributes in `__init__`.
    `directions` (k, r, p) are A·√p, where (r, p) is the `projection`.
    """

    def __init__(self, table: np.ndarray, projection: tuple[int, int] = (0, 0)) -> None:
        self.table, self.projection, first = table, projection, math.prod(projection)
        self.directions = table[:, :first].reshape(len(table), *projection)
        self.log_relevance, self.log_sizes = table[:, first:-9], table[:, -9:-5]
        self.log_noises = table[:, -5:-3]  # standard deviations: at the centre, and added far out
        self.power, self.warp_strength = table[:, -3:-2], table[:, -2:-1]
        self.is_two_sided = table[:, -1:]  # 0 or 1: which kind of warp

    @classmethod
    def initial(cls, quantities: int, inputs: int) -> "Hyperparameters":
        """Mostly linear in the logarithms of the inputs, nearly free of noise, and not warped."""
        row = [*[0.0] * inputs, -2.0, 0.0, -3.0, -1.0, -5.0, -4.0, 0.01, 0.01, 0.0]
        return cls(np.tile(row, (quantities, 1)))

    def like(self, table: np.ndarray) -> "Hyperparameters":
        return Hyperparameters(table, self.projection)

    def with_directions(self, count: int, inputs: int) -> "Hyperparameters":
        """For hyperparameters that have none. They start small and at random, as 0 has no gradient."""
        shape = len(self.table), count * inputs
        directions = FIRST_DIRECTION * np.random.default_rng(0).normal(size=shape)
        return Hyperparameters(np.hstack([directions, self.table]), (count, inputs))

    @property
    def variances(self) -> np.ndarray:
        return np.exp(2 * self.log_sizes)

    @property
    def noise_variances(self) -> np.ndarray:
        return np.exp(2 * self.log_noises)

    @property
    def box_cox_power(self) -> np.ndarray:
        return self.power[..., None] / 2

    def warp(self, data: TrainingData) -> Warp:
        return Warp.of(data.bounding_y, self.warp_strength, self.is_two_sided)


def inverse_cholesky(covariances: np.ndarray) -> np.ndarray:
    """L⁻¹ for each K = L·Lᵀ of (k, n, n). One that rounding leaves indefinite gets more jitter."""
    found = np.empty_like(covariances)
    for i, matrix in enumerate(covariances):
        root, failed = lapack.dpotrf(matrix.T, lower=True)
        for jitter in (1e-8, 1e-4, 1.0) if failed else ():
            root, failed = lapack.dpotrf(matrix + jitter * np.diag(matrix.diagonal()), lower=True)
            if not failed:
                break
        found[i] = lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
    return found


class Likelihood:
    """The training data under some hyperparameters, with all that the cost and the posterior share."""

    def __init__(self, hyperparameters: Hyperparameters, data: TrainingData) -> None:
        self.hyperparameters, self.data = hyperparameters, data
        self._raised, self._raised_slope = box_cox(
            data.t, data.is_log, hyperparameters.box_cox_power
        )
        self._spread = np.sqrt(np.square(self._raised).mean(1, keepdims=True) + 1e-6)
        relevance = np.exp(hyperparameters.log_relevance)[:, None]
        self.input_scales = relevance / self._spread / data.t.shape[1] ** 0.5
        self.x = self._raised * self.input_scales
        if hyperparameters.directions.size:
            assert data.whitened is not None
            self._whitened = data.whitened / data.whitened.shape[1] ** 0.5
            self.x = np.concatenate(
                [self.x, self._whitened @ hyperparameters.directions.mT], axis=2
            )
        self._covariance = Covariance(self.x, self.x, hyperparameters.variances)

    @cached_property
    def _noise_shapes(self) -> np.ndarray:
        """(2, n): what each noise variance is multiplied by."""
        return np.stack([np.ones(len(self.data.t)), self.data.remoteness**4])

    @cached_property
    def inverse_root(self) -> np.ndarray:
        """L⁻¹, (k, n, n)."""
        matrix, diagonal = self._covariance.matrix, np.arange(len(self.data.t))
        noise = LEAST_NOISE + self.hyperparameters.noise_variances @ self._noise_shapes
        matrix[:, diagonal, diagonal] *= 1 + JITTER
        matrix[:, diagonal, diagonal] += noise + UNKNOWN_NOISE * np.isnan(self.data.y)
        return inverse_cholesky(matrix)

    def standardised(self, warp_strength: np.ndarray) -> Standardised:
        """For strengths of shape (k, 1), or several of each, (c, k, 1)."""
        warp = Warp.of(self.data.bounding_y, warp_strength, self.hyperparameters.is_two_sided)
        return Standardised.of(self.data.y, warp)

    def _squared_misfit(self, z: np.ndarray) -> np.ndarray:
        """zᵀK⁻¹z, (c, k), for `z` (c, k, n)."""
        return np.square(self.inverse_root @ z.transpose(1, 2, 0)).sum(1).T

    def cost(self) -> np.ndarray:
        """(k,): the negative log posterior, up to a constant."""
        h, outputs = self.hyperparameters, self.standardised(self.hyperparameters.warp_strength)
        log_det = -2 * np.log(self.inverse_root.diagonal(0, 1, 2)).sum(1)
        squares = np.square(h.table - self._prior_means()) * self._prior_precisions()
        prior = squares.sum(1) / 2 + PRIORS.sparsity * np.exp(h.log_relevance).sum(1)
        return (
            (self._squared_misfit(outputs.z[None])[0] + log_det) / 2 - outputs.log_jacobian + prior
        )

    def _prior_means(self) -> np.ndarray:
        means = self.hyperparameters.like(np.zeros_like(self.hyperparameters.table))
        means.log_relevance[:] = self.hyperparameters.log_relevance.mean(1, keepdims=True)
        return means.table

    def _prior_precisions(self) -> np.ndarray:
        """For each column of the table. The noises and the warp have no prior here."""
        stds = PRIORS.direction, PRIORS.log_relevance, PRIORS.log_size, np.inf, PRIORS.power, np.inf
        counts = math.prod(self.hyperparameters.projection), self.data.t.shape[1], 4, 2, 1, 2
        return np.repeat(stds, counts) ** -2.0

    def gradient(self) -> Hyperparameters:
        """Of `cost`."""
        h, step = self.hyperparameters, 1e-5
        outputs = self.standardised(h.warp_strength + np.array([0, step, -step])[:, None, None])
        inverse = self.inverse_root.mT @ self.inverse_root
        alpha = inverse @ outputs.z[0, ..., None]
        twice_in_k = np.subtract(inverse, alpha * alpha.mT, out=inverse)  # 2·∂cost/∂K
        in_x = self._covariance.slope_in_a(twice_in_k)  # K has x on both sides
        in_x, in_projected = np.split(in_x, [columns := self.data.t.shape[1]], axis=2)

        found = h.like((h.table - self._prior_means()) * self._prior_precisions())
        if h.directions.size:
            found.directions += in_projected.mT @ self._whitened
        in_log_scale = (in_x * self.x[..., :columns]).sum(1)
        found.log_relevance += in_log_scale + PRIORS.sparsity * np.exp(h.log_relevance)
        found.log_sizes += self._covariance.slope_in_variances(twice_in_k) * h.variances
        found.log_noises += twice_in_k.diagonal(0, 1, 2) @ self._noise_shapes.T * h.noise_variances
        # The spread of the raised inputs moves with the power too.
        through_spread = self._raised * in_log_scale[:, None] / self._spread**2 / len(self.data.t)
        raised_in_power = (self.data.t * self._raised_slope - self._raised) / h.box_cox_power
        in_raised = in_x * self.input_scales - through_spread
        found.power += (in_raised * raised_in_power).sum((1, 2))[:, None] / 2
        # The warp does not enter K, so a central difference of its terms costs little.
        in_warp = (alpha[..., 0] * outputs.z[1:]).sum(2) - outputs.log_jacobian[1:]
        found.warp_strength += (in_warp[0] - in_warp[1])[:, None] / (2 * step)
        return found

    def _best_strength(self) -> tuple[np.ndarray, np.ndarray]:
        """Each warp's strength and its cost, (k,), with the scale of K left free."""
        own, count = self.hyperparameters.warp_strength[:, 0], (~np.isnan(self.data.y)).sum(1)
        tried = np.vstack([np.tile(WARPS_TRIED[:, None], len(own)), own])
        for width in (0.5, 0.06, 0.0):
            outputs = self.standardised(tried[..., None])
            misfit = np.log(self._squared_misfit(outputs.z).clip(1e-300))
            costs = count / 2 * misfit - outputs.log_jacobian + (tried / PRIORS.warp) ** 2 / 2
            costs = np.nan_to_num(costs, nan=np.inf)
            best = np.take_along_axis(tried, costs.argmin(0)[None], 0)
            tried = best + width * np.linspace(-1, 1, 17)[:, None]
        return best[0], costs.min(0)

    def choose_warp(self, kinds: Sequence[int]) -> None:
        """Set each warp by a grid search: a gradient would miss the sharp optimum at an exact logarithm.

        `kinds` are the values of `is_two_sided` to try.
        """
        h, found = self.hyperparameters, []
        for kind in kinds:
            h.is_two_sided[:] = kind
            found.append(self._best_strength())
        strengths, costs = np.swapaxes(found, 0, 1)
        h.is_two_sided[:, 0] = np.take(kinds, best := costs.argmin(0))
        h.warp_strength[:, 0] = strengths[best, np.arange(len(best))]


def _adam(hyperparameters: Hyperparameters, batch: Callable[[], TrainingData], steps: int) -> None:
    """In place. The rate rises for a tenth of the steps, and then falls to 0."""
    mean, square = np.zeros((2, *hyperparameters.table.shape))
    for step in range(1, steps + 1):
        gradient = np.nan_to_num(
            Likelihood(hyperparameters, batch()).gradient().table, posinf=0, neginf=0
        )
        # Unclipped, the first, huge ones would stall later steps. One norm for all the quantities of a
        # chunk needs fewer simulator calls, as measured, than one for each.
        gradient /= max(1, np.linalg.norm(gradient))
        mean += 0.1 * (gradient - mean)
        square += 0.01 * (gradient**2 - square)
        rate = LEARNING_RATE * min(step / (1 + steps / 10), 1 - (step - 1) / steps)
        unbiased = (1 - 0.99**step) ** 0.5 / (1 - 0.9**step)
        hyperparameters.table -= rate * unbiased * mean / (np.sqrt(square) + 1e-9)
        hyperparameters.log_noises.clip(-11, out=hyperparameters.log_noises)


def fit(
    hyperparameters: Hyperparameters,
    data: TrainingData,
    quantities: np.ndarray,
    steps: int,
    batch_size: int = 1_000,
    warp_kinds: Sequence[int] = (0,),
) -> None:
    """Improve the rows `quantities` of the `hyperparameters` in place. With 0 `steps`, only their warps.

    Of more rows than `batch_size`, each step takes so many at random. For `warp_kinds`, see
    `Likelihood.choose_warp`.
    """
    size = max(1, CACHED_CELLS // min(len(data.t), batch_size) ** 2)
    rng = np.random.default_rng(len(data.t))
    with np.errstate(all="ignore"):  # a quantity whose numbers overflow must not stop the others
        for start in range(0, len(quantities), size):
            chunk = quantities[start : start + size]
            own = hyperparameters.like(hyperparameters.table[chunk])
            batch = partial(data.of(chunk).batch, batch_size, rng)
            Likelihood(own, batch()).choose_warp(warp_kinds)
            if steps:
                _adam(own, batch, steps)
                Likelihood(own, batch()).choose_warp(warp_kinds)
            hyperparameters.table[chunk] = own.table

"""The Gaussian processes of the calls nearest to one design, as constraints and costs.

k, c, n   quantities, constraints, calls
slack     (n, c) how far each call is within each constraint, in that quantity's warped units
cost      (n, aims) each aim, with the sign that makes less better

P(a call passes) = Π over constraints of Φ(mean slack / its standard deviation)
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr, ndtri

from inbounds.domain.domain import Domain
from inbounds.domain.encodings.encoding import Encoding
from inbounds.domain.rules.margins import inequalities, margins
from inbounds.domain.rules.rules import Rule
from inbounds.search.acquisition import Forecast, costs_of, even_shares
from inbounds.surrogates.gp.process import GaussianProcess, Normal
from inbounds.surrogates.outputs.limits import Limits
from inbounds.surrogates.outputs.regions import Region
from inbounds.trials.specification import Specification

NOISY = 0.03  # the share of a quantity's spread from which its scatter counts as noise
SURE = 2.0  # standard deviations of slack, beyond which noise does not threaten a constraint
SOLVER_FAILS = -1  # the key of that event, beside those of the quantities' placeholders


class Coordinates:
    """The numeric columns as shares of their ranges; in logarithms, where a range is positive.

    That is, if its upper end is at least `log_ratio` times its lower.
    """

    def __init__(self, domain: Domain, log_ratio: float = 1.0) -> None:
        self.numeric = np.array([column.kind != "category" for column in domain.schema.columns])
        low, high = (end[self.numeric] for end in domain.bounds)
        self.is_log = (low > 0) & (high >= log_ratio * low)
        self._least = 1e-3 * abs(low) + 1e-300
        self._low, high = self._raw(low), self._raw(high)
        self.width = np.where(high > self._low, high - self._low, 1.0)

    def _raw(self, cells: np.ndarray) -> np.ndarray:
        return np.where(self.is_log, np.log(np.maximum(cells, self._least)), cells)

    def of(self, values: np.ndarray) -> np.ndarray:
        return (self._raw(values[..., self.numeric]) - self._low) / self.width

    def cells(self, shares: np.ndarray) -> np.ndarray:
        """The inverse of `of`."""
        raw = self._low + shares * self.width
        return np.where(self.is_log, np.exp(raw * self.is_log), raw)


class Inputs:
    """Maps calls to the t of `surrogates.gp.kernel`: coordinates, and then features of any categories.

    The first `skipped` features of the `encoding` are the numbers, which the coordinates stand for.
    """

    def __init__(
        self, coordinates: Coordinates, encoding: Encoding, skipped: int, centre: np.ndarray
    ) -> None:
        self.coordinates, self._encoding, self._skipped = coordinates, encoding, skipped
        self._origin = np.nan_to_num(coordinates.of(centre), nan=0.5)
        self._own_features = self._features(centre[None])
        self._scale = np.where(coordinates.is_log, coordinates.width, 1.0)
        self.is_log = np.append(coordinates.is_log, np.zeros(self._own_features.shape[1], bool))

    def _features(self, values: np.ndarray) -> np.ndarray:
        return self._encoding.features(torch.tensor(values))[:, self._skipped :].double().numpy()

    def __call__(self, values: np.ndarray) -> np.ndarray:
        t = np.nan_to_num(self.coordinates.of(values) - self._origin) * self._scale
        if not self._own_features.size:
            return t
        return np.hstack([t, self._features(values) - self._own_features])


class Constraint(NamedTuple):
    """`sign` · (the quantity − `bound`) must be at least 0."""

    quantity: int
    sign: int
    bound: float


class Expectation(NamedTuple):
    """Of n calls: `costs` (n, versions, aims), and each constraint's `slack` and `std` (n, constraints)."""

    costs: np.ndarray
    slack: np.ndarray
    std: np.ndarray


class StepModel(Protocol):
    """What a trust region needs of a model: a `LocalModel`, or one of designs at their worst."""

    @property
    def centre(self) -> np.ndarray: ...

    @property
    def inputs(self) -> Inputs: ...

    @property
    def stride(self) -> float:
        """The share of a range over which a slope shows through the noise."""

    @property
    def reach(self) -> float:
        """The factor on a trust region's radius."""

    @property
    def rows(self) -> np.ndarray:
        """The designs that it was fitted to."""

    def expected(
        self, values: np.ndarray, caution: float, is_tangent: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The costs (n, versions, aims), and each constraint's slack less `caution` standard deviations.

        A cost is the greatest of its versions; it has several if it is a curve's maximum.
        With `is_tangent` the rows lie very near the first, as for finite differences.
        """

    def forecast(self, values: np.ndarray) -> Forecast: ...


@dataclass
class LocalModel:
    """A quantity is its `offsets` plus its `units` times the process's y, each (k, 1).

    Its `rows` are the nearest first. One `is_lost` if it failed without numbers to learn from: it
    `has_failed` in the solver, or a quantity `is_placeholder` (k, n), a sentinel such as −999.
    `applies` (cases, constraints) is false where a rule exempts a case.
    A quantity is `whole` if it is a count.
    """

    centre: np.ndarray
    domain: Domain
    specification: Specification
    limits: Limits
    encoding: Encoding
    inputs: Inputs
    process: GaussianProcess
    constraints: list[Constraint]
    offsets: np.ndarray
    units: np.ndarray
    rows: np.ndarray
    is_lost: np.ndarray
    has_failed: np.ndarray
    placeholders: list[float | None]
    is_placeholder: np.ndarray
    whole: list[bool]
    applies: np.ndarray
    reach: float
    stride: float = 0.0

    def warped(self, quantity: int, value: float) -> float:
        return float(self.process.warp((value - self.offsets) / self.units)[quantity, 0])

    def unwarped(self, warped: np.ndarray) -> np.ndarray:
        """Each quantity in its own units, from `warped` (k, n)."""
        return self.offsets + self.units * self.process.warp.inverse(warped)

    def outputs(self, warped: np.ndarray) -> np.ndarray:
        """(n, draws, names), from `warped` quantities (k, n, draws)."""
        outputs = self.unwarped(warped.reshape(len(warped), -1)).reshape(warped.shape)
        return self.limits.folded(outputs).transpose(1, 2, 0)

    def posterior(self, calls: np.ndarray, sets: int = 1) -> Normal:
        """With several `sets` of calls, each is taken to lie very near the first."""
        t = self.inputs(calls)
        return self.process.linearised(t.reshape(sets, len(t) // sets, t.shape[1]))

    @cached_property
    def regions(self) -> dict[int, Region]:
        """Where the solver fails, and where each quantity is its placeholder; if that has been seen."""
        inputs, solved = self.inputs(self.rows), ~self.has_failed
        found = {
            k: Region(inputs[solved], happened[solved])
            for k, happened in enumerate(self.is_placeholder)
            if happened[solved].any()
        }
        return found if solved.all() else found | {SOLVER_FAILS: Region(inputs, self.has_failed)}

    @cached_property
    def _warped_constraints(self) -> tuple[list[int], np.ndarray, np.ndarray]:
        """Each constraint's quantity, sign and warped bound."""
        each = self.constraints
        bounds = [self.warped(quantity, bound) for quantity, _, bound in each]
        return [c.quantity for c in each], np.array([c.sign for c in each]), np.array(bounds)

    def _expectation(self, calls: np.ndarray, posterior: Normal) -> Expectation:
        quantities, signs, bounds = self._warped_constraints
        outputs = self.limits.by_piece(self.unwarped(posterior.mean)).transpose(1, 2, 0)
        costs = costs_of(self.specification, calls, outputs)
        slack = signs * (posterior.mean[quantities].T - bounds)
        return Expectation(costs, slack, posterior.std[quantities].T.clip(1e-150))

    def expect(self, calls: np.ndarray, sets: int = 1) -> Expectation:
        """For calls in any case. The inequalities on columns are further constraints, known exactly."""
        costs, slack, std = self._expectation(calls, self.posterior(calls, sets))
        if not self.applies.all():
            slack[~self.applies[self.domain.variation.case_index(calls)]] = np.inf
        exact = [margins(rule, calls) for rule in self._rules_on_columns]
        slack = np.nan_to_num(np.hstack([slack, *exact]), nan=1e300, posinf=1e300)
        return Expectation(costs, slack, np.hstack([std, np.zeros_like(slack[:, std.shape[1] :])]))

    @cached_property
    def _rules_on_columns(self) -> list[Rule]:
        return inequalities(self.domain.rules)

    def expected(
        self, values: np.ndarray, caution: float, is_tangent: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        posterior = self.posterior(values, len(values) if is_tangent else 1)
        costs, slack, std = self._expectation(values, posterior)
        return costs, slack - caution * std

    def log_solved(self, values: np.ndarray) -> np.ndarray:
        """The log probability of getting numbers: a design likely shares its nearest neighbour's fate.

        It is a heuristic, which gives 1/8 midway between a call that worked and one that did not.
        """
        if not self.is_lost.any():
            return np.zeros(len(values))
        apart = cdist(*map(self.encoding.places, (values, self.rows))) ** 4 + 1e-300
        good, bad = (apart[:, each].min(1) for each in (~self.is_lost, self.is_lost))
        return 3 * np.log(bad / (good + bad))

    def noisy_limits(self) -> list[str]:
        """The quantities that scatter round the centre, enough to break their limits on another call.

        The process also takes a kink for noise. Real noise would seldom let the two nearest calls agree
        with the centre's to a tenth of a standard deviation.
        """
        posterior = self.posterior(self.centre[None])
        _, slack, std = self._expectation(self.centre[None], posterior)
        gaps = abs(self.process.observed[:, 1:3] - self.process.observed[:, :1])
        is_smooth = (gaps < posterior.std / 10).all(1)
        is_noisy = (posterior.std[:, 0] > NOISY * self.process.spread[:, 0]) & ~is_smooth
        return [
            self.limits.label(constraint.quantity)
            for constraint, is_close in zip(self.constraints, slack[0] < SURE * std[0], strict=True)
            if is_close and is_noisy[constraint.quantity]
        ]

    def log_chance(self, scores: np.ndarray) -> np.ndarray:
        """Of keeping every constraint, from each one's slack in standard deviations, (n, constraints).

        The two ends of a band share one quantity, so it has Φ(nearer) − Φ(−farther).
        """
        logs = log_ndtr(scores)
        for i, (low, high) in enumerate(pairwise(self.constraints)):
            if low.quantity == high.quantity and low.sign > high.sign:
                nearer, farther = np.sort(scores[:, i : i + 2], axis=1).T
                beyond = np.exp((log_ndtr(-farther) - log_ndtr(nearer)).clip(max=-1e-12))
                logs[:, i], logs[:, i + 1] = log_ndtr(nearer), np.log1p(-beyond)
        return logs.sum(1)

    def forecast(self, values: np.ndarray) -> Forecast:
        mean, std = posterior = self.posterior(values)
        _, slack, slack_std = self._expectation(values, posterior)
        samples = mean[..., None] + std[..., None] * ndtri(even_shares(len(mean)).numpy())[:, None]
        return Forecast(
            self.log_chance(slack / slack_std) + self.log_solved(values),
            costs_of(self.specification, values, self.outputs(samples)),
        )

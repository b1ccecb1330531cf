"""The share of a design's builds that pass, with a 95 % interval.

    failure rate = Σ over builds of weight · (the build fails in some case)

The builds come from `sampling`. Each joint sample of the posterior gives one such sum, and the interval
is their 2.5 % and 97.5 % quantiles, widened by the sampling error.
"""

import decimal
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from inbounds.domain.rules.margins import inequalities
from inbounds.domain.rules.rules import all_hold
from inbounds.domain.variation import Variation
from inbounds.search.models.local_model import LocalModel
from inbounds.search.robust.posterior import CallPosterior
from inbounds.search.robust.sampling import (
    WeightedScores,
    every_combination,
    importance_sample,
    sobol_normal,
)
from inbounds.search.robust.tail import Directions
from inbounds.search.settings import RELIABILITY
from inbounds.trials.entries import INVALID, UNKNOWN, VALID
from inbounds.trials.trials import SOLVER, Trials

FEW_CASES = 6  # are all judged in every build; of more, a pilot sample picks those that govern
PILOT_BUILDS = 128
UNRESOLVED = 1e-8  # a failure rate that sampling cannot rule out: scores end at 6 deviations
PROBED_TAIL = 1e-3  # the share of builds, farthest from the nominal one, that no probe goes to
COLUMNS = "estimate", "low", "high", "limit"


class Estimate(NamedTuple):
    """`low` to `high` is a 95 % interval. `surrogate_width` is the part that calls can remove."""

    estimate: float
    low: float
    high: float
    limit: str
    surrogate_width: float


def _passing_share(failure_rate: float, rounding: str) -> float:
    """1 − `failure_rate`, which is first cut to six digits in the direction of `rounding`."""
    rate = decimal.Decimal(f"{np.clip(failure_rate, 0, 1):.12f}")
    return float(1 - decimal.Context(6, rounding).create_decimal(rate))


def _estimate(rates: tuple[float, float, float], limit: str, surrogate_width: float) -> Estimate:
    """From the least, the expected and the greatest failure rate. The interval is rounded outwards."""
    least, expected, greatest = rates
    return Estimate(
        _passing_share(expected, decimal.ROUND_HALF_EVEN),
        _passing_share(max(greatest, expected), decimal.ROUND_CEILING),
        _passing_share(min(least, expected), decimal.ROUND_FLOOR),
        limit,
        surrogate_width,
    )


def _governing_cases(model: LocalModel, builds: np.ndarray, variation: Variation) -> np.ndarray:
    """The cases that are the worst, for some constraint, in one of a pilot sample of the `builds`."""
    count = len(variation.cases)
    if count <= FEW_CASES:
        return np.arange(count)
    # Every n-th point of a Sobol sequence lies in one corner, so the pilot is drawn at random.
    pilot = np.random.default_rng(0).permutation(builds)[:PILOT_BUILDS]
    calls = variation.in_every_case(pilot)
    _, slack, deviation = model.expect(calls)
    solved = CallPosterior.of(model, calls).solved_chance[:, None]
    # Each is below 0 where a call may fail: (pilot builds, cases, ways to fail).
    risks = np.hstack(
        [slack, slack - 2 * RELIABILITY.std_inflation * deviation, solved - 1]
    ).reshape(len(pilot), count, -1)
    nearest_to_failing = risks[..., : slack.shape[1]].min(0).argmin(0)
    worst_where_failing = risks.argmin(1)[risks.min(1) < 0]
    return np.unique([*nearest_to_failing, *worst_where_failing] or [0])


class Builds:
    """Weighted builds of one design, each in the cases that can govern, judged by the `model`."""

    def __init__(self, model: LocalModel, design: np.ndarray, trials: Trials, seed: int) -> None:
        variation, self._seed = trials.domain.variation, seed
        self.directions = Directions.of(model, design, variation)
        self._sample = every_combination(variation.scatter) or importance_sample(
            self.directions, seed
        )
        rows = variation.built(np.tile(design, (len(self._sample.scores), 1)), self._sample.scores)
        cases = _governing_cases(model, rows, variation)
        calls = variation.in_cases(rows.repeat(len(cases), 0), np.tile(cases, len(rows)))
        self._posterior, self._case_count = (
            CallPosterior.of(model, calls, RELIABILITY.std_inflation),
            len(cases),
        )
        self._rules_on_columns = {
            rule.text: rule(calls) for rule in inequalities(trials.domain.rules)
        }
        is_lawful = np.all([np.ones(len(calls), bool), *self._rules_on_columns.values()], axis=0)
        # A call that has been run needs no surrogate. Only discrete builds ever have been.
        is_repeatable = self._sample.is_exact and not variation.noisy
        self._states = np.where(
            is_lawful, trials.states(calls) if is_repeatable else UNKNOWN, INVALID
        )

    def _passes(self, posterior: CallPosterior) -> np.ndarray:
        return np.where(self._states == UNKNOWN, posterior.passes(), self._states == VALID)

    def _failing(self, passes: np.ndarray) -> np.ndarray:
        """The chance of each build, (..., builds), from that of each call to pass."""
        return 1 - passes.reshape(*passes.shape[:-1], -1, self._case_count).min(-1)

    def _worst_limit(self) -> str:
        posterior, texts = self._posterior, self._posterior.model.specification.texts
        holding = dict(zip(texts, map(posterior.holds, posterior.model.limits.rules), strict=True))
        holding |= self._rules_on_columns | {SOLVER: posterior.solved_chance}
        rates = {
            text: self._failing(1.0 * each) @ self._sample.weights for text, each in holding.items()
        }
        return max(rates, key=rates.__getitem__) if max(rates.values()) > UNRESOLVED else ""

    def estimate(self) -> Estimate:
        _, weights, is_exact = self._sample
        sampling_error = sobol_normal(RELIABILITY.draws, 1, self._seed)[:, 0]
        failing = self._failing(
            self._passes(self._posterior.sampled(RELIABILITY.draws, self._seed))
        )
        rates = failing @ weights
        surrogate_width = np.ptp(np.quantile(rates, [0.025, 0.975]))
        deviations = 0 if is_exact else np.linalg.norm(weights * (failing - rates[:, None]), axis=1)
        least, greatest = np.quantile(rates + deviations * sampling_error, [0.025, 0.975])
        if not is_exact or (self._states == UNKNOWN).any():
            greatest = max(greatest, UNRESOLVED)
        return _estimate((least, rates.mean(), greatest), self._worst_limit(), surrogate_width)

    def least_sure(self, count: int) -> np.ndarray:
        """Calls whose verdict is most in doubt, among likely builds, and apart from one another."""
        scores, weights = (each.repeat(self._case_count, 0) for each in self._sample[:2])
        chances, chosen = self._passes(self._posterior), list[int]()
        likely = weights.clip(max=1 / len(self._sample.weights)) ** 0.25
        worths = (chances * (1 - chances) + 1e-9) * likely * (self._states == UNKNOWN)
        while len(chosen) < count and worths.max() > 0:
            chosen.append(int(worths.argmax()))
            apart = np.square(scores - scores[chosen[-1]]).sum(1)
            worths = worths * -np.expm1(-apart / (4 * scores.shape[1]))
        return self._posterior.calls[chosen]

    def unexplored(self, count: int) -> np.ndarray:
        """Calls that should pass and lie farthest from all known ones, where a solver may fail unseen."""
        model, (scores, weights, _) = self._posterior.model, self._sample
        order = np.linalg.norm(scores, axis=1).argsort()
        is_usual = np.zeros(len(scores), dtype=bool)
        is_usual[order] = weights[order].cumsum() - weights[order] < 1 - PROBED_TAIL
        is_open = (self._states == UNKNOWN) & (self._posterior.passes() > 1 / 2)
        calls = self._posterior.calls[is_usual.repeat(self._case_count) & is_open]
        if not len(calls):
            return calls
        places, known = (model.inputs(each) for each in (calls, model.rows))
        unit = np.where(np.ptp(places, axis=0) > 0, places.std(0), 1.0)
        gaps, chosen = cdist(places / unit, known / unit).min(1), list[int]()
        while len(chosen) < count and gaps.max() > 0:
            chosen.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, np.linalg.norm((places - places[chosen[-1]]) / unit, axis=1))
        return calls[chosen]


class CountedBuilds:
    """Every build of one design whose scatter is discrete, judged by real calls alone.

    It serves where the distinct calls are too few for a surrogate, as with one yes/no input.
    """

    def __init__(self, sample: WeightedScores, design: np.ndarray, trials: Trials) -> None:
        variation, self._trials, self._weights = trials.domain.variation, trials, sample.weights
        rows = variation.built(np.tile(design, (len(sample.scores), 1)), sample.scores)
        self._calls = variation.in_every_case(rows)
        is_lawful = all_hold(inequalities(trials.domain.rules), self._calls)
        self._states = np.where(is_lawful, trials.states(self._calls), INVALID).reshape(
            len(rows), -1
        )
        self._fails = (self._states == INVALID).any(1)
        self._is_open = (self._states == UNKNOWN).any(1) & ~self._fails

    def estimate(self) -> Estimate:
        """The interval is certain: it runs from all the unknown builds failing to all passing."""
        failed, unknown = self._fails @ self._weights, self._is_open @ self._weights
        broken = {rule.text: ~rule(self._calls) for rule in inequalities(self._trials.domain.rules)}
        rates = {
            text: calls.reshape(self._states.shape).any(1) @ self._weights
            for text, calls in (broken | self._trials.failures(self._calls)).items()
        }
        limit = max(rates, key=rates.__getitem__) if failed else ""
        expected = np.nan if self._is_open.all() else failed / (~self._is_open @ self._weights)
        found = _estimate((failed, np.nan_to_num(expected), failed + unknown), limit, unknown)
        return found._replace(estimate=np.nan) if np.isnan(expected) else found

    def least_sure(self, count: int) -> np.ndarray:
        """The calls that the likeliest unknown builds lack."""
        lacking = (self._states == UNKNOWN) & self._is_open[:, None]
        worths = (lacking * self._weights[:, None]).ravel()
        return self._calls[(-worths).argsort(kind="stable")[: min(count, lacking.sum())]]

    def unexplored(self, count: int) -> np.ndarray:
        return self._calls[:0]


def estimates_table(estimates: dict[int, Estimate], count: int) -> pd.DataFrame:
    """With a row for each of `count` designs."""
    table = pd.DataFrame(estimates.values(), list(estimates), Estimate._fields).reindex(
        range(count)
    )
    return table[list(COLUMNS)].astype(dict.fromkeys(COLUMNS[:3], float))

"""The share of a design's builds that pass, with a 95 % interval.

    failure rate = Σ over builds of weight · (the build fails in some case)

The builds come from `sampling`. The estimate is the posterior mean of that sum. Each joint sample of the
posterior gives one such sum, and the interval is their 2.5 % and 97.5 % quantiles, widened by the sampling
error.
"""

import decimal
from dataclasses import replace
from typing import NamedTuple, Self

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
    adapted_sample,
    every_combination,
    importance_sample,
    sobol_normal,
)
from inbounds.search.robust.tail import Directions
from inbounds.search.settings import RELIABILITY
from inbounds.trials.entries import INVALID, UNKNOWN, VALID
from inbounds.trials.trials import SOLVER, Trials

FEW_CASES = 6  # are all judged in every build; of more, a pilot sample picks those that govern
FEW_QUANTITIES = 4  # with more, a large sample is cut in proportion, to bound the memory
PILOT_BUILDS = 128
UNRESOLVED = 1e-8  # a failure rate that sampling cannot rule out: scores end at 6 deviations
ALL_FAIL = 0.99  # a failure rate from which the design is at fault, and no variable
CANDIDATES = 512  # builds, from which the next calls are chosen
PROBED_TAIL = 1e-3  # the share of builds, farthest from the nominal one, that no probe goes to
COLUMNS = "estimate", "low", "high", "limit", "driver", "driver_share"


class Estimate(NamedTuple):
    """`low` to `high` is a 95 % interval. `surrogate_width` is the part that calls can remove.

    The `limit` fails most. Its `driver` is the variable with the greatest share in that.
    """

    estimate: float
    low: float
    high: float
    surrogate_width: float
    limit: str
    driver: str
    driver_share: float


class Cause(NamedTuple):
    """The `rate` at which builds break one `limit`, and each variable's share in that, greatest first."""

    limit: str
    rate: float
    shares: dict[str, float]


def _causes(
    failing: dict[str, np.ndarray], sample: WeightedScores, design: np.ndarray, trials: Trials
) -> list[Cause]:
    """The commonest first, from each build's chance of `failing` each limit.

    A variable's share is mean² + the variance above 1, of its score among the failing builds. For a linear
    limit and independent variables that is FORM's importance factor α².
    The variance finds one that fails on both sides.
    """
    variation, found = trials.domain.variation, []
    names = [str(trials.schema.names[each.column]) for each in variation.scatter]
    scores = variation.correlated(sample.scores)
    for limit, chances in failing.items():
        if (rate := float(chances @ sample.weights)) > UNRESOLVED:
            weights = chances * sample.weights / rate
            mean = weights @ scores
            sizes = mean**2 + (weights @ np.square(scores - mean) - 1).clip(0)
            sizes[np.isnan(design[[each.column for each in variation.scatter]])] = (
                0  # it does not apply
            )
            shares = pd.Series(sizes / sizes.sum().clip(1e-300), names).sort_values(ascending=False)
            found.append(Cause(limit, rate, shares.to_dict() if rate < ALL_FAIL else {}))
    return sorted(found, key=lambda cause: -cause.rate)


def _passing_share(failure_rate: float, rounding: str) -> float:
    """1 − `failure_rate`, which is first cut to six digits in the direction of `rounding`."""
    rate = decimal.Decimal(f"{np.clip(failure_rate, 0, 1):.12f}")
    return float(1 - decimal.Context(6, rounding).create_decimal(rate))


def _estimate(
    rates: tuple[float, float, float], causes: list[Cause], surrogate_width: float
) -> Estimate:
    """From the least, the expected and the greatest failure rate. The interval is rounded outwards."""
    (least, expected, greatest), (limit, _, shares) = rates, [*causes, Cause("", 0, {})][0]
    return Estimate(
        _passing_share(expected, decimal.ROUND_HALF_EVEN),
        _passing_share(max(greatest, expected), decimal.ROUND_CEILING),
        _passing_share(min(least, expected), decimal.ROUND_FLOOR),
        surrogate_width,
        limit,
        *next(iter(shares.items()), ("", np.nan)),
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
        self._model, self._design, self._trials, self._seed = model, design, trials, seed
        self.directions = Directions.of(model, design, variation := trials.domain.variation)
        self._judge(every_combination(variation) or importance_sample(self.directions, seed))

    def adapted(self, count: int) -> Self:
        """With up to `count` new builds, drawn round those that fail."""
        if not self._sample.is_exact:
            failing = self._failing(self._passes(self._posterior))
            work = self._case_count * -(-len(self._posterior.posterior.mean) // FEW_QUANTITIES)
            count = max(RELIABILITY.builds, count // work)
            self._judge(adapted_sample(self._sample, failing, count, self._seed + 1))
        return self

    def _judge(self, sample: WeightedScores) -> None:
        model, design, trials, self._sample = self._model, self._design, self._trials, sample
        variation = trials.domain.variation
        rows = variation.built(np.tile(design, (len(self._sample.scores), 1)), self._sample.scores)
        cases = np.arange(len(variation.cases))
        if not sample.is_exact or len(rows) * len(cases) > RELIABILITY.final_builds:
            cases = _governing_cases(model, rows, variation)
        calls = variation.in_cases(rows.repeat(len(cases), 0), np.tile(cases, len(rows)))
        self._posterior, self._case_count = (
            CallPosterior.of(model, calls, RELIABILITY.std_inflation),
            len(cases),
        )
        self._rules_on_columns = {
            rule.text: rule(calls) for rule in inequalities(trials.domain.rules)
        }
        meets_rules = np.all([np.ones(len(calls), bool), *self._rules_on_columns.values()], axis=0)
        # A call that has been run needs no surrogate. Only discrete builds ever have been.
        is_repeatable = self._sample.is_exact and not variation.noisy
        self._states = np.where(
            meets_rules, trials.states(calls) if is_repeatable else UNKNOWN, INVALID
        )

    def _passes(self, posterior: CallPosterior) -> np.ndarray:
        return np.where(self._states == UNKNOWN, posterior.passes(), self._states == VALID)

    def _failing(self, passes: np.ndarray) -> np.ndarray:
        """The chance of each build, (..., builds), from that of each call to pass."""
        return 1 - passes.reshape(*passes.shape[:-1], -1, self._case_count).min(-1)

    def causes(self) -> list[Cause]:
        posterior, texts = self._posterior, self._posterior.model.specification.texts
        holding = dict(zip(texts, map(posterior.holds, posterior.model.limits.rules), strict=True))
        holding |= self._rules_on_columns | {SOLVER: posterior.solved_chance}
        failing = {text: self._failing(1.0 * each) for text, each in holding.items()}
        return _causes(failing, self._sample, self._design, self._trials)

    def estimate(self) -> Estimate:
        _, weights, is_exact = self._sample
        sampling_error = sobol_normal(RELIABILITY.draws, 1, self._seed)[:, 0]
        sampled = self._posterior.sampled(RELIABILITY.draws, self._seed)
        failing = self._failing(self._passes(sampled))
        rates = failing @ weights
        surrogate_width = np.ptp(np.quantile(rates, [0.025, 0.975]))
        deviations = 0 if is_exact else np.linalg.norm(weights * (failing - rates[:, None]), axis=1)
        least, greatest = np.quantile(rates + deviations * sampling_error, [0.025, 0.975])
        if not is_exact or (self._states == UNKNOWN).any():
            greatest = max(greatest, UNRESOLVED)
        expected = self._failing(self._passes(replace(self._posterior, inflation=1))) @ weights
        return _estimate((least, expected, greatest), self.causes(), surrogate_width)

    def least_sure(self, count: int) -> np.ndarray:
        """Calls that are in doubt themselves, and lie amid the most doubt: weight · P(pass) · P(fail).

        It is a greedy cover, with a Gaussian kernel for how much a call teaches about another build.
        """
        scores, weights = (each.repeat(self._case_count, 0) for each in self._sample[:2])
        chances, chosen = self._passes(self._posterior), list[int]()
        doubts = (chances * (1 - chances) + 1e-9) * (self._states == UNKNOWN)
        masses = doubts * weights
        pool = np.argsort(-masses, kind="stable")[: min(CANDIDATES, np.count_nonzero(masses))]
        masses, doubts = masses[pool], doubts[pool]
        apart = cdist(scores[pool], scores[pool], "sqeuclidean")
        nearness = np.exp(-apart / (RELIABILITY.reach * scores.shape[1]))
        while len(chosen) < min(count, len(pool)):
            worths = doubts * (nearness @ masses)
            worths[chosen] = -1
            chosen.append(int(worths.argmax()))
            masses = masses * (1 - nearness[chosen[-1]]) ** 2
        return self._posterior.calls[pool[chosen]]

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
        self._design, self._sample, self._calls = design, sample, variation.in_every_case(rows)
        meets_rules = all_hold(inequalities(trials.domain.rules), self._calls)
        self._states = np.where(meets_rules, trials.states(self._calls), INVALID).reshape(
            len(rows), -1
        )
        self._fails = (self._states == INVALID).any(1)
        self._is_open = (self._states == UNKNOWN).any(1) & ~self._fails

    def causes(self) -> list[Cause]:
        broken = {rule.text: ~rule(self._calls) for rule in inequalities(self._trials.domain.rules)}
        failing = {
            text: np.asarray(calls.reshape(self._states.shape).any(1))
            for text, calls in (broken | self._trials.failures(self._calls)).items()
        }
        return _causes(failing, self._sample, self._design, self._trials)

    def estimate(self) -> Estimate:
        """The interval is certain: it runs from all the unknown builds failing to all passing."""
        failed, unknown = self._fails @ self._weights, self._is_open @ self._weights
        expected = np.nan if self._is_open.all() else failed / (~self._is_open @ self._weights)
        found = _estimate(
            (failed, np.nan_to_num(expected), failed + unknown), self.causes(), unknown
        )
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
    return table[list(COLUMNS)].astype(dict.fromkeys([*COLUMNS[:3], COLUMNS[-1]], float))

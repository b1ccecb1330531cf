"""The surrogates as a goal needs them: of a design at its worst, over its cases and its builds."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_expit, log_ndtr

from inbounds.domain.variation import Variation
from inbounds.search.acquisition import Forecast, Forecaster
from inbounds.search.models.local_model import Inputs, LocalModel
from inbounds.search.robust.tail import Tail

LEAST_STD = 0.01  # of a reliability index
LOGITS_PER_STD = 1.7


def _by_design(each: np.ndarray, count: int) -> np.ndarray:
    return each.reshape(count, len(each) // max(1, count), *each.shape[1:])


@dataclass(frozen=True)
class WorstModel:
    """A `LocalModel` for a trust region. Each limit is kept by `caution` deviations more."""

    model: LocalModel
    variation: Variation
    caution: float
    stride: float
    tail: Tail | None

    @property
    def centre(self) -> np.ndarray:
        return self.model.centre

    @property
    def inputs(self) -> Inputs:
        return self.model.inputs

    @property
    def reach(self) -> float:
        return self.model.reach

    @property
    def rows(self) -> np.ndarray:
        return self.variation.designs(self.model.rows)

    def expected(
        self, values: np.ndarray, caution: float, is_tangent: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each constraint has a slack in every case, so SLSQP meets no kink where the worst changes."""
        calls, count = self.variation.in_every_case(values), len(values)
        sets = count if is_tangent else 1
        costs, slack, std = self.model.expect(calls, sets)
        slacks = [(slack - (caution + self.caution) * std).reshape(count, -1)]
        if self.tail:
            _, slack, std = self.model.expect(self.tail.calls(values, self.variation), sets)
            slacks.append(self.tail.spare(slack - caution * std))
        if self.variation.case_weights:  # the mean is of each curve's maximum
            costs = costs.max(1, keepdims=True)
        return self.variation.over_cases(_by_design(costs, count)), np.hstack(slacks).clip(
            -1e6, 1e6
        )

    def forecast(self, values: np.ndarray) -> Forecast:
        calls, count = self.variation.in_every_case(values), len(values)
        _, slack, std = self.model.expect(calls)
        sureness = _by_design(slack / std.clip(1e-300), count).min(1).clip(-1e6, 1e6)
        log_chance = self.model.log_chance(sureness - self.caution) + self.model.log_solved(values)
        if self.tail:
            _, slack, std = self.model.expect(self.tail.calls(values, self.variation))
            usual, cautious = (self.tail.spare(each).min(1) for each in (slack, slack - std))
            log_chance += log_ndtr(usual / np.hypot(usual - cautious, LEAST_STD))
        return Forecast(
            log_chance,
            self.variation.over_cases(_by_design(self.model.forecast(calls).costs, count)),
        )


@dataclass(frozen=True)
class WorstForecaster(Forecaster):
    """It looks at the `cases` that govern, and at the builds of the `tail`."""

    variation: Variation
    caution: float
    cases: np.ndarray
    tail: Tail | None

    def _in_cases(self, values: np.ndarray) -> np.ndarray:
        rows = values.repeat(len(self.cases), 0)
        return self.variation.in_cases(rows, np.tile(self.cases, len(values)))

    def limit_logits(self, values: np.ndarray) -> np.ndarray:
        calls = [self._in_cases(values)]
        calls += [self.tail.calls(values, self.variation)] if self.tail else []
        each = [_by_design(Forecaster.limit_logits(self, part), len(values)) for part in calls]
        return np.concatenate(each, 1).min(1) - LOGITS_PER_STD * self.caution / 2

    def _log_chance(self, values: np.ndarray) -> np.ndarray:
        return log_expit(self.limit_logits(values)).sum(1) if len(values) else np.zeros(0)

    def score(self, values: np.ndarray) -> np.ndarray:
        log_chance = self._log_chance(values).clip(max=-1e-12)
        return log_chance - np.log(-np.expm1(log_chance))

    def forecast(self, values: np.ndarray) -> Forecast:
        costs = super().forecast(self._in_cases(values)).costs
        return Forecast(
            self._log_chance(values), self.variation.over_cases(_by_design(costs, len(values)))
        )

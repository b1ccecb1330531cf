"""The changes to one design that are most worth a call, by the surrogate so far.

SLSQP finds the nearest point at which each limit probably holds. Particles then set out from there,
since they can also round, switch categories and keep the table's structure. With many
columns they find nothing in the time that they have, and SLSQP works alone.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import log_expit

from inbounds.domain.rules.margins import gaps, margins
from inbounds.search.models.local_model import StepModel
from inbounds.search.settings import REPAIR
from inbounds.search.strategies.climbing import Climber
from inbounds.search.strategies.neighbourhood import Neighbourhood
from inbounds.search.strategies.prior import EvenPrior
from inbounds.search.strategies.slsqp import minimize

SCALES = np.geomspace(0.8, 4, 12)  # by which a change that has lost some columns is stretched
NEARBY = 0.02  # added to a cost, so that no change at all is not worth infinitely much
CANDIDATES = 300
SLSQP_ROWS = 500
FINE_SCALES = np.linspace(0.9, 1.25, 15)


class Changes(NamedTuple):
    """Designs in falling order of worth, with each one's log chance of passing and its cost."""

    rows: np.ndarray
    log_chances: np.ndarray
    costs: np.ndarray


class Feasibility(Protocol):
    """What a `Mender` needs of a surrogate."""

    def score(self, values: np.ndarray) -> np.ndarray:
        """(n,): the logit of passing."""

    def likely_slacks(self, values: np.ndarray) -> np.ndarray:
        """(n, limits): above 0 where each probably holds. The rows lie very near the first."""


class LocalFeasibility(NamedTuple):
    """By the Gaussian processes round the design."""

    model: StepModel

    def score(self, values: np.ndarray) -> np.ndarray:
        log_chance = self.model.forecast(values).log_chance.clip(max=-1e-12)
        return log_chance - np.log(-np.expm1(log_chance))

    def likely_slacks(self, values: np.ndarray) -> np.ndarray:
        return self.model.expected(values, REPAIR.caution, is_tangent=True)[1]


class Mender:
    """With no `feasibility`, only the rules on columns count."""

    def __init__(
        self, around: Neighbourhood, feasibility: Feasibility | None, cost_to_beat: float
    ) -> None:
        self._around, self._feasibility, self._cost_to_beat = around, feasibility, cost_to_beat
        self._original, self._metric = around.original, around.metric

    def _log_chances(self, rows: np.ndarray) -> np.ndarray:
        return (
            log_expit(self._feasibility.score(rows)) if self._feasibility else np.zeros(len(rows))
        )

    def _log_weight(self, rows: np.ndarray) -> np.ndarray:
        """The expected saving; or, until the design is mended, the chance for each squared cost."""
        costs = self._metric.cost(self._original, rows)
        worth = -2 * np.log(costs + NEARBY)
        if np.isfinite(self._cost_to_beat):
            # A soft edge, so that particles which save nothing yet still find their way.
            saving = np.logaddexp(0, 300 * (1 - costs / self._cost_to_beat))
            worth = np.log(saving + 1e-3 * np.exp(worth + 2 * np.log(self._cost_to_beat + NEARBY)))
        return self._log_chances(rows) + worth

    def _slack(self, rows: np.ndarray) -> np.ndarray:
        """(n, k): numbers that are all above 0 where a row probably passes."""
        parts = [margins(rule, rows) for rule in self._around.domain.rules]
        if self._feasibility:
            parts.append(self._feasibility.likely_slacks(rows))
        return np.nan_to_num(np.column_stack([rows[:, :0], *parts]))

    def _by_slsqp(self, start: np.ndarray) -> np.ndarray:
        """It moves the numbers alone, and keeps the categories of `start`."""
        metric, original = self._metric, self._original
        moves = self._around.free.numpy() & ~metric.is_category & ~np.isnan(original + start)
        if not moves.any():
            return start

        def rows(steps: np.ndarray) -> np.ndarray:
            whole = np.zeros((len(steps), len(start)))
            whole[:, moves] = steps
            return np.where(moves, metric.moved(original, whole), start)

        weights = metric.weights[moves] ** 2
        low, high = (metric.steps(original, end)[moves] for end in self._around.bounds)
        step = minimize(
            lambda steps: np.column_stack([steps**2 @ weights, self._slack(rows(steps))]),
            metric.steps(original, start)[moves],
            (low.clip(max=0), high.clip(min=0)),
            lambda steps: gaps(self._around.domain.rules, rows(steps)),
            SLSQP_ROWS,
        )
        return rows(step[None])[0]

    def _sparser(self, row: np.ndarray) -> np.ndarray:
        """`row` with only its largest changes, for each number of them, and stretched to make up."""
        original, sizes = self._original, self._metric.changes(self._original, row)
        ranks = (-sizes).argsort().argsort()
        counts = np.unique(np.geomspace(1, max(1, (sizes > 0).sum()), 10).round())
        stretched = self._metric.along(original, row, np.append(SCALES, 1))
        return np.concatenate([np.where(ranks < count, stretched, original) for count in counts])

    def _best_first(self, rows: np.ndarray, count: int) -> np.ndarray:
        rows = rows[self._around.admitted(rows)]
        return rows[(-self._log_weight(rows)).argsort(kind="stable")[:count]]

    def _pruned(self, row: np.ndarray) -> np.ndarray:
        """Undo the changes that cost no worth, those that are missed least first."""
        while len(changed := np.flatnonzero(self._metric.changes(self._original, row))):
            each = np.eye(len(row), dtype=bool)[changed]
            worths = self._log_weight(self._around.tidied(np.where(each, self._original, row)))
            together = each[(-worths).argsort(kind="stable")].cumsum(0) > 0
            undone = self._around.tidied(np.where(together, self._original, row))
            best = self._best_first(np.concatenate([row[None], undone]), 1)[0]
            if (self._metric.changes(self._original, best) > 0).sum() >= len(changed):
                return best
            row = best
        return row

    def _by_particles(self, anchors: np.ndarray, seed: int) -> np.ndarray:
        solved = [self._by_slsqp(start) for start in [self._original, *anchors[:1]]]
        guesses = np.concatenate([*map(self._sparser, [*solved, *anchors[:2]]), anchors])
        starts = self._best_first(self._around.tidied(guesses), 12)
        seen = Climber(self._around, self._log_weight, EvenPrior.tempering, seed).climb(starts)
        return np.concatenate([starts, seen[0][(-seen[1]).argsort()[:CANDIDATES]]])

    def _by_slsqp_alone(self, anchors: np.ndarray) -> np.ndarray:
        solved = self._by_slsqp(self._original)
        guesses = [self._metric.along(self._original, solved, FINE_SCALES), anchors[:2]]
        guesses += [
            self._metric.along(solved, anchor, np.linspace(0.1, 0.9, 9)) for anchor in anchors[:1]
        ]
        guesses += [self._sparser(solved)] if self._metric.few_changes else []
        return self._around.tidied(np.concatenate(guesses))

    def changes(self, anchors: np.ndarray, seed: int) -> Changes:
        """`anchors` are designs that pass or may well, the nearest first."""
        if self._around.suits_particles:
            rows = self._by_particles(anchors, seed)
        else:
            rows = self._by_slsqp_alone(anchors)
        others = map(self._around.alternatives, [self._original, *self._best_first(rows, 1)])
        rows = np.concatenate([rows, *others])
        if len(rows := self._best_first(rows, CANDIDATES)):
            rows = np.concatenate([self._pruned(rows[0])[None], rows])
        return Changes(rows, self._log_chances(rows), self._metric.cost(self._original, rows))

"""The local half of `optimize`: steps that a local model expects to gain, within a box round a design.

SLSQP finds the best point of the model under its limits, once for each degree of caution. The designs
between those answers are then weighed by their expected improvement.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from inbounds.domain.domain import SpaceDomain
from inbounds.domain.rules.margins import gaps, margins
from inbounds.search.acquisition import Target, log_acquisition
from inbounds.search.models.local_model import StepModel
from inbounds.search.strategies.prior import Prior
from inbounds.search.strategies.slsqp import minimize
from inbounds.trials.entries import row_keys

CAUTIONS = 0.0, 1.0, 2.2  # the deviations by which each limit is kept
CHANCE_POWER = 0.3  # a step that just fails still teaches where the limit is
WIDEST, NARROWEST, HALVING, CYCLE = 0.5, 0.002, 3, 30  # shares of each range; and rounds
SHAKES, KEPT_SHAKES = 64, 8  # roundings of the stepped columns
LEAST_PROBE, PROBED_SHARE = 0.02, 0.3  # of a range; and of the columns
ALIKE = 0.15  # of a stride
BOLD_FROM = 3  # designs in a round
SURVEYED = 0.1  # of each range: where no gain must be seen, for a search to have settled
MOST_LEVERAGE = 9  # a probe with more lies over three times as far out as the calls that way
SMOOTHING = 0.01  # of the kink between several aims, in a ray's unit


def radius_after(idle_rounds: float) -> float:
    """It follows from the ledger alone, so a search that is resumed need not earn it again."""
    return max(NARROWEST, WIDEST * 0.5 ** (idle_rounds % CYCLE / HALVING))


def _distinct(rows: np.ndarray) -> np.ndarray:
    return np.array(list(dict(zip(row_keys(rows), rows, strict=True)).values()))


class TrustRegion:
    """With no `target`, nothing has passed yet, and the steps only seek to pass."""

    def __init__(self, model: StepModel, prior: Prior, target: Target | None, seed: int) -> None:
        assert isinstance(prior.domain, SpaceDomain)
        self.model, self._target, self._rng = model, target, np.random.default_rng(seed)
        self.domain, self._box = prior.domain, prior.domain.box()
        self._coordinates = coordinates = model.inputs.coordinates
        self._low, self._high = (
            coordinates.of(end.numpy()) for end in (self._box.low, self._box.high)
        )
        self.is_smooth = self._box.is_smooth.numpy()[coordinates.numeric]

    def _movable(self, row: np.ndarray) -> np.ndarray:
        return (self._high > self._low) & ~np.isnan(row[self._coordinates.numeric])

    def _rows(self, start: np.ndarray, moves: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """`start`, with the columns that `moves` marks at each of `shares`."""
        whole, rows = np.zeros((len(shares), len(moves))), np.tile(start, (len(shares), 1))
        whole[:, moves] = shares
        rows[:, np.flatnonzero(self._coordinates.numeric)[moves]] = self._coordinates.cells(whole)[
            :, moves
        ]
        return rows

    def _tidied(self, rows: np.ndarray) -> np.ndarray:
        return self._box.tidied(rows, np.tile(self._coordinates.numeric, (len(rows), 1)))

    def _scalar(self, costs: np.ndarray) -> np.ndarray:
        """How far short of the corner the `costs` fall, along the target's first ray."""
        if not self._target:
            return np.zeros(len(costs))
        corner, directions = self._target.rays
        behind = ((costs - corner) / directions[0]).clip(-1e9, 1e9)
        return SMOOTHING * logsumexp(behind / SMOOTHING, axis=1)

    def _solved(
        self, start: np.ndarray, moves: np.ndarray, radius: float, caution: float
    ) -> np.ndarray:
        if not moves.any():
            return start
        rules, centre = self.domain.rules, self.model.centre
        middle = self._coordinates.of(np.where(np.isnan(centre), start, centre))

        def cost_and_slack(shares: np.ndarray) -> np.ndarray:
            rows = self._rows(start, moves, shares)
            costs, slack = self.model.expected(rows, caution, is_tangent=True)
            on_columns = [np.nan_to_num(margins(rule, rows), nan=1.0) for rule in rules]
            return np.column_stack([self._scalar(costs), slack, *on_columns])

        low, high = (
            (middle + side * radius).clip(self._low, self._high)[moves] for side in (-1, 1)
        )
        found = minimize(
            cost_and_slack,
            self._coordinates.of(start)[moves],
            (low, high),
            lambda shares: gaps(rules, self._rows(start, moves, shares)),
        )
        return self._rows(start, moves, found[None])[0]

    def _variants(self, row: np.ndarray) -> np.ndarray:
        """`row` with its stepped columns at values round it, and with one choice or another changed."""
        rounded, stepped = self._tidied(row[None]), self._movable(row) & ~self.is_smooth
        others = self._box.alternatives(rounded[0])
        if stepped.any():
            axes = np.array(list(self.domain.axes.values()), dtype=object)[
                self._coordinates.numeric
            ][stepped]
            counts = [
                len(axis.choices) - 1 if axis.choices else (axis.high - axis.low) / (axis.step or 1)
                for axis in axes
            ]
            shakes = self._rng.uniform(-0.9, 0.9, (SHAKES, len(counts))) / np.maximum(counts, 1)
            shares = (self._coordinates.of(row)[stepped] + shakes).clip(
                self._low[stepped], self._high[stepped]
            )
            others = np.concatenate([self._tidied(self._rows(row, stepped, shares)), others])
        return _distinct(np.concatenate([rounded, others]))

    def _built(self, row: np.ndarray, radius: float, caution: float) -> np.ndarray:
        """Designs near `row` that can be built. In the likeliest, the smooth columns make up for the rest."""
        if len(variants := self._variants(row)) == 1:
            return variants
        costs, slack = self.model.expected(variants, caution)
        best = variants[(self._scalar(costs) + 3 * (-slack).clip(0).sum(1)).argsort()[:KEPT_SHAKES]]
        solved = [
            self._solved(each, self._movable(each) & self.is_smooth, radius, caution)
            for each in _distinct(np.concatenate([best[:2], variants[:1]]))
        ]
        return np.concatenate([self._tidied(np.array(solved)), best])

    def candidates(self, radius: float) -> np.ndarray:
        """The boldest comes first."""
        start = centre = self.model.centre
        moves, found = self._movable(centre), []
        for caution in CAUTIONS:
            start = self._solved(start, moves, radius, caution)
            found.append(self._built(start, radius, caution))
        rows = np.concatenate(found)
        here = self._coordinates.of(centre)[moves]
        there = self._coordinates.of(np.where(np.isnan(rows), centre, rows))[:, moves]
        lines = [*pairwise(there), *((here, end) for end in there)]
        between = np.array([a + share * (b - a) for a, b in lines for share in (0.3, 0.65)])
        rows = np.concatenate([rows, self._tidied(self._rows(centre, moves, between))])
        return rows[self.domain.allows(rows)]

    def probes(self, row: np.ndarray, count: int, size: float) -> np.ndarray:
        """Rows that teach the slopes: a few columns of `row` move by about `size`."""
        moves = self._movable(row)
        here, shape = self._coordinates.of(row)[moves], (count, moves.sum())
        is_moved = self._rng.random(shape) < max(1.5 / max(1, len(here)), PROBED_SHARE)
        shares = here + size * is_moved * self._rng.normal(size=shape)
        return self._tidied(
            self._rows(row, moves, shares.clip(self._low[moves], self._high[moves]))
        )

    def steps(
        self, radius: float, count: int, untried: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Up to `count` new designs: the best step, in a batch the boldest too, and then probes."""
        best = bold = untried(self.candidates(radius))
        if len(best):
            best = best[
                [log_acquisition(self.model.forecast(best), self._target, CHANCE_POWER).argmax()]
            ]
        start = best[0] if len(best) else self.model.centre
        size = max(
            LEAST_PROBE,
            self.model.stride,
            np.sqrt(np.square(self._offsets(start)).mean()) if self.is_smooth.size else 0,
        )
        probes = self.probes(start, 16 * count, size)
        rows = np.concatenate([best, bold[: int(count >= BOLD_FROM)], probes])
        return untried(rows[self._is_apart(rows)])[:count]

    def _is_apart(self, rows: np.ndarray) -> np.ndarray:
        """Under noise, a step that lies next to a known design teaches no more than a repeat."""
        apart = cdist(self._offsets(rows), self._offsets(self.model.rows), "chebyshev")
        return apart.min(1) >= ALIKE * self.model.stride

    def _offsets(self, rows: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self._coordinates.of(rows) - self._coordinates.of(self.model.centre))

    def near(self, rows: np.ndarray, radius: float) -> np.ndarray:
        return abs(self._offsets(rows)).max(1, initial=0) <= radius

    def is_stride(self, rows: np.ndarray) -> bool:
        """Whether any of `rows` is far enough from the centre to teach a slope."""
        return not self.near(rows, LEAST_PROBE).all()

    def unexplored(self) -> np.ndarray:
        """A probe in a direction that the near calls leave open, if there is one.

        A model may take a column for idle by mistake, and its own steps would never show that.
        """
        probes = self.probes(self.model.centre, 256, SURVEYED / 2)
        probes = probes[self.domain.allows(probes) & self.near(probes, SURVEYED)]
        known = self._offsets(self.model.rows[self.near(self.model.rows, 2 * SURVEYED)])
        tried = self._offsets(probes)
        leverages = (
            tried * np.linalg.solve(known.T @ known + 1e-9 * np.eye(known.shape[1]), tried.T).T
        ).sum(1)
        return probes[(-leverages).argsort()[: int((leverages > MOST_LEVERAGE).any())]]

"""The local half of `optimize`: a trust-region step on the Gaussian processes round the best design.

For each caution κ, SLSQP solves

    minimise the median cost subject to   mean slack − κ·std ≥ 0   and   |x − centre| ≤ radius

with stepped columns relaxed to be continuous. Discrete *settings* are then tried: roundings of that
answer, the centre's own, and its neighbours by one step or one category. In each, the continuous columns
are solved again. The candidate with the most expected improvement is run.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from inbounds.domain.domain import SpaceDomain
from inbounds.domain.rules.margins import gaps, margins
from inbounds.search.acquisition import Acquisition, Target
from inbounds.search.models.local_model import StepModel
from inbounds.search.settings import TRUST
from inbounds.search.strategies.prior import Prior
from inbounds.search.strategies.slsqp import minimize_greatest
from inbounds.trials.entries import among, row_keys

TOLERANCE = 1e-5  # by which SLSQP may miss a constraint
ALIKE = 0.15  # of a model's `stride`: the least spacing of designs under noise
BOLD_FROM = 3  # designs in a round, from which the step with no caution is run too
SMOOTHING = 0.01  # of the kink between several aims, in a ray's unit


def radius_after(idle_rounds: float) -> float:
    """It follows from the ledger alone, so a search that is resumed need not earn it again."""
    return max(
        TRUST.narrowest,
        TRUST.widest * 0.5 ** (idle_rounds % TRUST.restart_rounds / TRUST.halving_rounds),
    )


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
        self._step_counts = np.array([axis.step_count for axis in self.domain.axes.values()])[
            coordinates.numeric
        ]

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
        """A smoothed Chebyshev scalarisation of the `costs`, along the target's first ray; (n, versions)."""
        if not self._target:
            return np.zeros((len(costs), 1))
        corner, directions = self._target.rays
        behind = ((costs - corner) / directions[0]).clip(-1e9, 1e9)
        return SMOOTHING * logsumexp(behind / SMOOTHING, axis=2)

    def _solved(
        self, start: np.ndarray, moves: np.ndarray, radius: float, caution: float
    ) -> np.ndarray:
        if not moves.any():
            return start
        rules, centre = self.domain.rules, self.model.centre
        middle = self._coordinates.of(np.where(np.isnan(centre), start, centre))

        def costs_and_slack(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rows = self._rows(start, moves, shares)
            costs, slack = self.model.expected(rows, caution, is_tangent=True)
            on_columns = [np.nan_to_num(margins(rule, rows), nan=1.0) for rule in rules]
            return self._scalar(costs), np.column_stack([slack, *on_columns])

        low, high = (
            (middle + side * radius).clip(self._low, self._high)[moves] for side in (-1, 1)
        )
        found = minimize_greatest(
            costs_and_slack,
            self._coordinates.of(start)[moves],
            (low, high),
            lambda shares: gaps(rules, self._rows(start, moves, shares)),
        )
        return self._rows(start, moves, found[None])[0]

    def _merits(self, rows: np.ndarray, caution: float) -> np.ndarray:
        """The cost plus an ℓ₁ penalty on the constraints; infinite if a rule on columns is broken."""
        costs, slack = self.model.expected(rows, caution)
        merits = self._scalar(costs).max(1) + 3 * (-slack).clip(0).sum(1)
        return np.where(self.domain.allows(rows), merits, np.inf)

    def _roundings(self, row: np.ndarray, caution: float) -> np.ndarray:
        """Designs that can be built, with the stepped columns of `row` rounded at random; best first."""
        rounded, stepped = self._tidied(row[None]), self._movable(row) & ~self.is_smooth
        if not stepped.any():
            return rounded
        shakes = (
            self._rng.uniform(-0.9, 0.9, (TRUST.roundings, stepped.sum()))
            / self._step_counts[stepped]
        )
        shares = (self._coordinates.of(row)[stepped] + shakes).clip(
            self._low[stepped], self._high[stepped]
        )
        rows = _distinct(np.concatenate([rounded, self._tidied(self._rows(row, stepped, shares))]))
        return rows[self._merits(rows, caution).argsort()[: TRUST.kept_roundings]]

    def _neighbours(self, row: np.ndarray) -> np.ndarray:
        """`row` with one stepped column a step up or down, or with one other category."""
        found = [self._box.alternatives(row)]
        for i, axis in self.domain.axes.items():
            if self._coordinates.numeric[i] and not axis.is_continuous and not np.isnan(row[i]):
                cells = axis.next_to(row[i])
                moved = np.where(np.arange(len(row)) == i, np.array(cells)[:, None], row)
                found.append(self._box.tidied(moved, moved != row))
        rows = np.concatenate(found)
        return rows[~among(rows, row[None])]

    def _solved_for_cautions(
        self, start: np.ndarray, moves: np.ndarray, radius: float, cautions: Sequence[float]
    ) -> np.ndarray:
        """One row for each caution. Each solve starts from the one before."""
        return np.array([start := self._solved(start, moves, radius, each) for each in cautions])

    def _in_setting(self, row: np.ndarray, radius: float, cautions: Sequence[float]) -> np.ndarray:
        """The discrete columns stay as in `row`, and the continuous ones make up for them."""
        moves = self._movable(row) & self.is_smooth
        return self._tidied(self._solved_for_cautions(row, moves, radius, cautions))

    def candidates(self, radius: float) -> np.ndarray:
        """The boldest comes first."""
        centre = self.model.centre
        moves = self._movable(centre)
        relaxed = self._solved_for_cautions(centre, moves, radius, TRUST.cautions)
        found = list(map(self._roundings, relaxed, TRUST.cautions))
        if (moves & ~self.is_smooth).any():
            settings = _distinct(np.concatenate([found[1][:2], self._tidied(relaxed[1:2])]))
            found[:0] = [self._in_setting(each, radius, TRUST.cautions[:2]) for each in settings]
            found.append(self._in_setting(centre, radius, TRUST.cautions))
        rows = np.concatenate(found)
        here = self._coordinates.of(centre)[moves]
        there = self._coordinates.of(np.where(np.isnan(rows), centre, rows))[:, moves]
        lines = [*pairwise(there), *((here, end) for end in there)]
        between = np.array([a + share * (b - a) for a, b in lines for share in (0.3, 0.65)])
        found = [rows, self._tidied(self._rows(centre, moves, between))]
        # Another setting may need a long move of the other columns, however short the steps have become.
        neighbours = self._rng.permutation(self._neighbours(centre))
        found += [
            self._in_setting(each, TRUST.widest, TRUST.cautions[:2])
            for each in neighbours[: TRUST.neighbours]
        ]
        rows = np.concatenate([*found, neighbours[TRUST.neighbours :]])
        return rows[self.domain.allows(rows)]

    def untried_neighbours(self, worst_cost: float) -> np.ndarray:
        """Neighbouring settings, solved again, that should pass at under `worst_cost` and have not been run.

        The model may be sure that they gain nothing, and wrong, as it has seen none of them. The cheapest
        comes first.
        """
        neighbours = self._neighbours(self.model.centre)
        if len(neighbours) > TRUST.final_neighbours:
            neighbours = neighbours[self._merits(neighbours, 0).argsort()[: TRUST.final_neighbours]]
        solved = [self._in_setting(each, TRUST.widest, TRUST.cautions[:1]) for each in neighbours]
        if not len(rows := np.concatenate([neighbours[:0], *solved])):
            return rows
        costs, slack = self.model.expected(rows, -1.0)
        costs = costs.max(1)
        is_discrete = ~self._box.is_smooth.numpy() | ~self._coordinates.numeric
        settings = (np.nan_to_num(each[:, is_discrete]) for each in (rows, self.model.rows))
        is_close = (
            cdist(self._offsets(rows), self._offsets(self.model.rows), "chebyshev")
            < TRUST.same_design
        )
        is_tried = (is_close & (cdist(*settings) == 0)).any(1)
        is_wanted = (slack >= -TOLERANCE).all(1) & (costs[:, 0] < worst_cost) & ~is_tried
        order = costs[:, 0].argsort()
        return rows[order[(is_wanted & self.domain.allows(rows))[order]]]

    def probes(self, row: np.ndarray, count: int, size: float) -> np.ndarray:
        """Rows that teach the slopes: a few columns of `row` move by about `size`."""
        moves = self._movable(row)
        here, shape = self._coordinates.of(row)[moves], (count, moves.sum())
        is_moved = self._rng.random(shape) < max(1.5 / max(1, len(here)), TRUST.probed_share)
        shares = here + size * is_moved * self._rng.normal(size=shape)
        return self._tidied(
            self._rows(row, moves, shares.clip(self._low[moves], self._high[moves]))
        )

    def steps(
        self,
        acquisition: Acquisition,
        radius: float,
        count: int,
        untried: Callable[[np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """Up to `count` new designs: the best step, in a batch the boldest too, and then probes."""
        best = bold = untried(self.candidates(radius))
        if len(best):
            forecast = self.model.forecast(best)
            best = best[
                [acquisition.log_worth(forecast, self._target, TRUST.chance_power).argmax()]
            ]
        start = best[0] if len(best) else self.model.centre
        size = max(
            TRUST.least_probe,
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

    def teaches_a_slope(self, rows: np.ndarray) -> bool:
        """Whether any of `rows` is far enough from the centre to teach a slope."""
        return not self.near(rows, TRUST.least_probe).all()

    def unexplored(self) -> np.ndarray:
        """A probe in a direction that the near calls leave open, if there is one.

        A model may take a column for idle by mistake, and its own steps would never show that.
        """
        probes = self.probes(self.model.centre, 256, TRUST.surveyed / 2)
        probes = probes[self.domain.allows(probes) & self.near(probes, TRUST.surveyed)]
        known = self._offsets(self.model.rows[self.near(self.model.rows, 2 * TRUST.surveyed)])
        tried = self._offsets(probes)
        leverages = (
            tried * np.linalg.solve(known.T @ known + 1e-9 * np.eye(known.shape[1]), tried.T).T
        ).sum(1)
        return probes[(-leverages).argsort()[: int((leverages > TRUST.most_leverage).any())]]

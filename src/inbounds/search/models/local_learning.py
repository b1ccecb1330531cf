"""Fitting a `LocalModel` to the calls nearest to a design."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from functools import partial

import numpy as np
import torch
from scipy.spatial.distance import cdist

from inbounds.search.models.local_model import Constraint, Coordinates, Inputs, LocalModel
from inbounds.search.settings import LOCAL
from inbounds.surrogates.cheap.discrepancy import Sample
from inbounds.surrogates.cheap.fusion import MOST_PAIRS, Corrected, CorrectedProcess
from inbounds.surrogates.cheap.guide import Guide
from inbounds.surrogates.gp.likelihood import Hyperparameters, TrainingData, fit
from inbounds.surrogates.gp.process import GaussianProcess
from inbounds.surrogates.outputs.limits import Exact, Group, Limit, Limits, Part
from inbounds.surrogates.outputs.pieces import Divider
from inbounds.surrogates.outputs.regression import as_numbers, is_whole
from inbounds.surrogates.surrogate import LearningTask
from inbounds.trials.entries import CALLED, VALID, Results, among
from inbounds.trials.trials import Trials


def _holds(part: Part, design: np.ndarray, quantities: np.ndarray) -> bool:
    if isinstance(part, Limit):
        return part.holds(quantities[part.quantity])
    if isinstance(part, Exact):
        return bool(part.rule.on(torch.tensor(design[None])).term(part.node).cells == 1)
    return part.join(_holds(each, design, quantities) for each in part.parts)


def _constraints(
    part: Part, design: np.ndarray, quantities: np.ndarray, whole: list[bool]
) -> Iterator[Constraint]:
    """The constraints within `part`. Of alternatives, those of the one that the `design` has taken."""
    if isinstance(part, Limit) and (intervals := part.intervals(whole[part.quantity])):
        y = quantities[part.quantity]
        ends = min(intervals, key=lambda ends: max(ends[0] - y, y - ends[1]))
        constraints = map(partial(Constraint, part.quantity), (1, -1), ends)
        yield from (constraint for constraint in constraints if np.isfinite(constraint.bound))
    elif isinstance(part, Group):
        held = [each for each in part.parts if part.join is all or _holds(each, design, quantities)]
        for each in held if part.join is all else (held or part.parts)[:1]:
            yield from _constraints(each, design, quantities, whole)


def _urgencies(data: TrainingData, constraints: list[Constraint]) -> np.ndarray:
    """(k,): 1, or less for a quantity whose one bound is far from every near row."""
    urgencies, bounds = np.ones(len(data.y)), Counter(each.quantity for each in constraints)
    for quantity, sign, _ in constraints:
        slack = sign * data.y[quantity, : max(8, len(data.t) // 4)]
        if len(slack := slack[~np.isnan(slack)]) and bounds[quantity] == 1:
            urgencies[quantity] = (1 + max(0, slack.min()) / (slack.std() + 1e-9)) ** -2
    return urgencies


class LocalLearning:
    """Makes each `LocalModel`. It keeps the hyperparameters, so that each later fit is short."""

    def __init__(self, task: LearningTask, trials: Trials, is_robust: bool, guide: Guide) -> None:
        """If `is_robust`, a design takes many calls, and a model is fitted to more of them."""
        self._task, self._encoding, self._trials = task, task.encoding, trials
        self._guide = guide
        self._domain, self._specification = trials.domain, trials.specification
        self._coordinates, self._divider = Coordinates(trials.domain), Divider()
        self._limits: dict[Hashable, Limits] = {}
        self._least_rows, self._reach = (
            (LOCAL.robust_rows, LOCAL.robust_reach) if is_robust else (0, 1e-6)
        )
        # By each quantity's key: its row of hyperparameters, and its urgency summed since their fit
        self._hyperparameters: dict[Hashable, np.ndarray] = {}
        self._waits = defaultdict[Hashable, float](float)

    @property
    def calls(self) -> int:
        return len(self._trials.rows(*CALLED))

    def _limits_for(self, piece_counts: dict[str, int]) -> Limits:
        """Reading many rules takes time, so each reading is kept."""
        if (key := (*self._specification.names, *piece_counts.items())) not in self._limits:
            self._limits[key] = Limits(self._specification, piece_counts)
        return self._limits[key]

    def _quantities(self, rows: np.ndarray, results: Results) -> tuple[Limits, np.ndarray]:
        """(n, k), with curves divided into the pieces that suit these calls."""
        divider, divisible = self._divider, list(self._limits_for({}).divisible.values())
        if divisible and self._task.divides_curves:
            divider.divide(divisible, rows, results, self._encoding.places(rows))
        limits = self._limits_for(divider.counts)
        pieces = divider.pieces(self._specification, rows, results)
        return limits, limits.measure(rows, results.select(limits.names).outputs, pieces)

    def _nearest(
        self, centres: np.ndarray, values: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The places of the calls whose designs are nearest to any of `centres`, and their remoteness."""
        designs = self._domain.variation.designs(np.concatenate([centres, values]))
        places = self._encoding.places(designs)
        distances = cdist(places[len(centres) :], places[: len(centres)]).min(1)
        near = distances.argsort(kind="stable")[:count]
        return near, (distances[near] / max(np.median(distances[near]), self._reach)).clip(max=30)

    def _cheap_rows(self, centres: np.ndarray, real: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those near the `centres`, near the newest cheap call, and at the `real` calls; with remoteness."""
        if not len(rows := self._guide.rows):
            return rows, np.zeros(0)
        columns, remoteness = self._coordinates.numeric.sum(), np.full(len(rows), np.inf)
        count = np.clip(LOCAL.cheap_rows_per_column * columns, *LOCAL.cheap_row_range)
        for foci in (centres, rows[-1:]):
            near, own = self._nearest(foci, rows[::-1], max(count, self._least_rows // 3))
            remoteness[::-1][near] = np.minimum(remoteness[::-1][near], own)
        taken = np.flatnonzero(np.isfinite(remoteness) | among(rows, real[:MOST_PAIRS]))
        taken = taken[remoteness[taken].argsort(kind="stable")]
        return rows[taken], remoteness[taken]

    def around(self, centres: np.ndarray) -> LocalModel | None:
        """None with a yes/no check, or if too few of the near calls gave numbers."""
        coordinates, (values, results) = self._coordinates, self._task.known(self._trials)
        is_enough = len(values) and len(values) + len(self._guide.rows) >= LOCAL.least_values
        if not is_enough or not self._specification.names:
            return None
        centre, variation = centres[0], self._domain.variation
        count = np.clip(LOCAL.rows_per_column * coordinates.numeric.sum(), *LOCAL.row_range)
        near, remoteness = self._nearest(centres, values, max(count, self._least_rows))
        rows, results = variation.unrepeated(values[near]), results.at(near)
        cheap_rows, cheap_remoteness = self._cheap_rows(centres, rows)
        if len(cheap_rows):
            results = results.followed_by(self._guide.results(cheap_rows))
        limits, quantities = self._quantities(np.concatenate([rows, cheap_rows]), results)
        quantities, cheap_quantities = np.split(quantities, [len(rows)])
        y, placeholders = as_numbers(quantities, limits, rows)
        if not (is_complete := ~np.isnan(quantities).any(1)).any():
            return None
        skipped = self._domain.schema.numeric + int(coordinates.numeric.sum())
        inputs = Inputs(coordinates, self._encoding, skipped, centre)
        sample, discrepancy = Sample(inputs(rows), y), None
        if len(cheap_rows):
            cheap = Sample(inputs(cheap_rows), as_numbers(cheap_quantities, limits, cheap_rows)[0])
            kept, corrected, discrepancy = Corrected.of(sample, cheap)
            sample = Sample(np.vstack([sample.x, cheap.x[kept]]), np.hstack([y, corrected]))
            remoteness = np.append(remoteness, cheap_remoteness[kept])
        if (~np.isnan(sample.y)).sum(1).min() < LOCAL.least_values:
            return None

        reference = is_complete.argmax()  # the nearest call that has every quantity
        whole = [is_whole(each) for each in quantities.T]
        by_case = [
            list(_constraints(limits.all_rules, call, quantities[reference], whole))
            for call in variation.in_every_case(centre[None])
        ]
        constraints = [
            constraint
            for constraint in dict.fromkeys(constraint for each in by_case for constraint in each)
            if quantities[reference, constraint.quantity] != placeholders[constraint.quantity]
        ]
        offsets = np.nanmedian(sample.y, axis=1, keepdims=True)
        for constraint in constraints:
            offsets[constraint.quantity] = constraint.bound
        units = np.nanmean(abs(sample.y - offsets), axis=1, keepdims=True).clip(1e-300)
        data = TrainingData(
            sample.x, inputs.is_log, (sample.y - offsets) / units, remoteness.astype(float)
        )
        fitted = self._fitted(data, constraints, limits), data, variation.noisy
        process = (
            CorrectedProcess(
                *fitted, lambda t, y: discrepancy.std(Sample(t, offsets + units * y)) / units
            )
            if discrepancy
            else GaussianProcess(*fitted)
        )
        has_failed = self._trials.results(values[near]).failed
        is_placeholder = np.isnan(y) & ~np.isnan(quantities.T)
        # An output that was never measured is unknown, and says nothing against its design.
        lacks_number = np.isnan(y) & ~np.isnan(y[:, [reference]])
        is_incomplete = np.isnan(quantities[:, : len(limits.names)]).any(1) & ~has_failed
        is_lost = lacks_number.any(0) & ~is_incomplete & (self._trials.states(rows) != VALID)
        return LocalModel(
            centre=centre,
            domain=self._domain,
            specification=self._specification,
            limits=limits,
            encoding=self._encoding,
            inputs=inputs,
            process=process,
            constraints=constraints,
            offsets=offsets,
            units=units,
            rows=rows,
            is_lost=is_lost,
            has_failed=has_failed,
            placeholders=placeholders,
            is_placeholder=is_placeholder,
            whole=whole,
            reach=LOCAL.cheap_reach if discrepancy else 1.0,
            applies=np.array(
                [[constraint in each for constraint in constraints] for each in by_case], dtype=bool
            ),
        )

    def _keys(self, limits: Limits) -> list[list[Hashable]]:
        """What each quantity is made of. A curve's new piece starts from the one that had its place."""
        named: list[list[Hashable]] = [[name] for name in [*limits.names, *limits.derived]]
        return named[: len(limits.names)] + self._divider.keys + named[len(limits.names) :]

    def _fitted(
        self, data: TrainingData, constraints: list[Constraint], limits: Limits
    ) -> Hyperparameters:
        """The quantities take turns to be refitted, the most urgent first."""
        keys, saved = self._keys(limits), self._hyperparameters
        found = Hyperparameters.initial(len(data.y), data.t.shape[1])
        varied = np.flatnonzero(np.nanmax(data.y, axis=1) > np.nanmin(data.y, axis=1))
        old = np.array([k for k in varied if keys[k][0] in saved], dtype=int)
        for k, urgency in zip(old, _urgencies(data, constraints)[old], strict=True):
            found.table[k] = saved[keys[k][0]]
            self._waits[keys[k][0]] += urgency
        order = np.argsort([-self._waits[keys[k][0]] for k in old], kind="stable")
        due, others = np.split(old[order], [max(4, LOCAL.refitted_cells // len(data.t) ** 2)])
        self._waits.update({keys[k][0]: 0.0 for k in due})
        fit(found, data, np.setdiff1d(varied, old), LOCAL.first_steps)
        fit(found, data, due, LOCAL.steps)
        fit(found, data, others, 0)  # a warp moves with the data
        saved.update({key: found.table[k] for k in varied for key in keys[k]})
        return found

"""Fitting a `LocalModel` to the calls nearest to a design."""

from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from scipy.spatial.distance import cdist

from inbounds.search.models.local_model import Constraint, Coordinates, Inputs, LocalModel
from inbounds.search.settings import LOCAL
from inbounds.surrogates.gp.likelihood import Hyperparameters, TrainingData, fit
from inbounds.surrogates.gp.process import GaussianProcess
from inbounds.surrogates.outputs.limits import Exact, Group, Limit, Limits, Part
from inbounds.surrogates.outputs.regression import as_numbers, is_whole
from inbounds.surrogates.surrogate import LearningTask
from inbounds.trials.entries import CALLED, VALID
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


class LocalLearning:
    """Makes each `LocalModel`. It keeps the hyperparameters, so that each later fit is short."""

    def __init__(self, task: LearningTask, trials: Trials, is_robust: bool) -> None:
        """If `is_robust`, a design takes many calls, and a model is fitted to more of them."""
        self._task, self._encoding, self._trials = task, task.encoding, trials
        self._domain, self._specification = trials.domain, trials.specification
        self._coordinates, self._limits = Coordinates(trials.domain), Limits(trials.specification)
        self._least_rows, self._reach = (
            (LOCAL.robust_rows, LOCAL.robust_reach) if is_robust else (0, 1e-6)
        )
        self._hyperparameters: Hyperparameters | None = None
        self._waits = np.zeros(
            self._limits.size
        )  # each quantity's urgency, summed since its last fit

    @property
    def calls(self) -> int:
        return len(self._trials.rows(*CALLED))

    def _known(self) -> tuple[np.ndarray, np.ndarray]:
        """Every design that has outputs, or whose solver failed; and those outputs."""
        earlier, trials, names = self._task.earlier, self._trials, self._limits.names
        with trials.lock:
            values = trials.rows(*CALLED)
            outputs = trials.results(values).select(names).outputs
        if not earlier.names:
            return values, outputs
        outputs = np.concatenate([earlier.select(names).outputs, outputs])
        return np.concatenate([self._domain.examples, values]), outputs

    def _nearest(self, centres: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places of the calls whose designs are nearest to any of `centres`, and their remoteness."""
        designs = self._domain.variation.designs(values)
        places = self._encoding.places(np.concatenate([centres, designs]))
        distances = cdist(places[len(centres) :], places[: len(centres)]).min(1)
        count = np.clip(LOCAL.rows_per_column * self._coordinates.numeric.sum(), *LOCAL.row_range)
        near = distances.argsort(kind="stable")[: max(count, self._least_rows)]
        return near, (distances[near] / max(np.median(distances[near]), self._reach)).clip(max=30)

    def around(self, centres: np.ndarray) -> LocalModel | None:
        """None with a yes/no check, or if too few of the near calls gave numbers."""
        limits, coordinates, (values, outputs) = self._limits, self._coordinates, self._known()
        if len(values) < LOCAL.least_values or not limits.size:
            return None
        centre, variation = centres[0], self._domain.variation
        near, remoteness = self._nearest(centres, values)
        rows = variation.unrepeated(values[near])
        quantities = limits.measure(rows, outputs[near])
        y, placeholders = as_numbers(quantities, limits, rows)
        is_complete = ~np.isnan(quantities).any(1)
        if not is_complete.any() or (~np.isnan(y)).sum(1).min() < LOCAL.least_values:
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
        offsets = np.nanmedian(y, axis=1, keepdims=True)
        for constraint in constraints:
            offsets[constraint.quantity] = constraint.bound
        units = np.nanmean(abs(y - offsets), axis=1, keepdims=True).clip(1e-300)
        skipped = self._domain.schema.numeric + int(coordinates.numeric.sum())
        inputs = Inputs(coordinates, self._encoding, skipped, centre)
        data = TrainingData(
            inputs(rows), inputs.is_log, (y - offsets) / units, remoteness.astype(float)
        )
        has_failed = self._trials.results(values[near]).failed
        is_placeholder = np.isnan(y) & ~np.isnan(quantities.T)
        # An output that was never measured is unknown, and says nothing against its design.
        lacks_number = np.isnan(y) & ~np.isnan(y[:, [reference]])
        is_incomplete = np.isnan(outputs[near]).any(1) & ~has_failed
        is_lost = lacks_number.any(0) & ~is_incomplete & (self._trials.states(rows) != VALID)
        return LocalModel(
            centre=centre,
            domain=self._domain,
            specification=self._specification,
            limits=limits,
            encoding=self._encoding,
            inputs=inputs,
            process=GaussianProcess(self._fitted(data, constraints), data, variation.noisy),
            constraints=constraints,
            offsets=offsets,
            units=units,
            rows=rows,
            is_lost=is_lost,
            has_failed=has_failed,
            placeholders=placeholders,
            is_placeholder=is_placeholder,
            whole=whole,
            applies=np.array(
                [[constraint in each for constraint in constraints] for each in by_case], dtype=bool
            ),
        )

    def _due(
        self, data: TrainingData, constraints: list[Constraint], varied: np.ndarray
    ) -> np.ndarray:
        """The quantities take turns to be refitted. One whose bound is far from every near row has fewer."""
        urgency, bounds = np.ones(len(data.y)), Counter(each.quantity for each in constraints)
        for quantity, sign, _ in constraints:
            slack = sign * data.y[quantity, : max(8, len(data.t) // 4)]
            if len(slack := slack[~np.isnan(slack)]) and bounds[quantity] == 1:
                urgency[quantity] = (1 + max(0, slack.min()) / (slack.std() + 1e-9)) ** -2
        self._waits += urgency
        count = max(4, LOCAL.refitted_cells // len(data.t) ** 2)
        due = varied[(-self._waits[varied]).argsort(kind="stable")[:count]]
        self._waits[due] = 0
        return due

    def _fitted(self, data: TrainingData, constraints: list[Constraint]) -> Hyperparameters:
        varied = np.flatnonzero(np.nanmax(data.y, axis=1) > np.nanmin(data.y, axis=1))
        if self._hyperparameters is None:
            self._hyperparameters = Hyperparameters.initial(len(data.y), data.t.shape[1])
            due, steps = varied, LOCAL.first_steps
        else:
            due, steps = self._due(data, constraints, varied), LOCAL.steps
        fit(self._hyperparameters, data, due, steps)
        fit(self._hyperparameters, data, np.setdiff1d(varied, due), 0)  # a warp moves with the data
        return self._hyperparameters

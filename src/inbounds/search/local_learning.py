"""Fitting a `LocalModel` to the calls nearest to a design."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from scipy.spatial.distance import cdist

from inbounds.asking.job import Job
from inbounds.domain.encodings.encoding import Encoding
from inbounds.search.local_model import CELLS, Coordinates, Inputs, LocalModel, Side
from inbounds.surrogates.outputs.learner import minimiser
from inbounds.surrogates.outputs.limits import Exact, Group, Limit, Limits, Part
from inbounds.surrogates.outputs.local import LocalPrior, LocalProcess, Rows
from inbounds.surrogates.outputs.regression import as_numbers, is_whole
from inbounds.trials.entries import CALLED, VALID, Results

ROWS_A_COLUMN, NEAR_ROWS = 4, (60, 240)  # and the least and the most
ROBUST_ROWS = 200  # where a design takes many calls
LEAST_REACH = 0.5  # there: a standardised distance within which no call counts as remote
LEAST_SOLVED = 4
FIRST_STEPS, STEPS, RATE = 60, 20, 0.3


def _holds(part: Part, design: np.ndarray, quantities: np.ndarray) -> bool:
    if isinstance(part, Limit):
        return part.holds(quantities[part.quantity])
    if isinstance(part, Exact):
        return bool(part.rule.on(torch.tensor(design[None])).term(part.node).cells == 1)
    return part.join(_holds(each, design, quantities) for each in part.parts)


def _sides(
    part: Part, design: np.ndarray, quantities: np.ndarray, whole: list[bool]
) -> Iterator[Side]:
    """Of alternatives, those of the one that the `design` has taken."""
    if isinstance(part, Limit) and (intervals := part.intervals(whole[part.quantity])):
        y = quantities[part.quantity]
        ends = min(intervals, key=lambda ends: max(ends[0] - y, y - ends[1]))
        sides = map(partial(Side, part.quantity), (1, -1), ends)
        yield from (side for side in sides if np.isfinite(side.edge))
    elif isinstance(part, Group):
        held = [each for each in part.parts if part.join is all or _holds(each, design, quantities)]
        for each in held if part.join is all else (held or part.parts)[:1]:
            yield from _sides(each, design, quantities, whole)


class LocalLearning:
    """Makes each `LocalModel`. It keeps the hyperparameters, so that each later fit is short."""

    def __init__(self, encoding: Encoding, job: Job) -> None:
        self._encoding = encoding
        self._job = job
        self._coordinates = Coordinates(job.problem.domain)
        self._limits = Limits(job.problem.specification)
        self._prior: LocalPrior | None = None
        self._waits = np.zeros(self._limits.size)

    def _known(self) -> tuple[np.ndarray, np.ndarray]:
        """Every design that has outputs, or whose solver failed; and those outputs."""
        problem, trials, names = self._job.problem, self._job.trials, self._limits.names
        with trials.lock:
            values = trials.rows(*CALLED)
            outputs = trials.results(values).select(names).outputs
        if not len(problem.earlier.columns):
            return values, outputs
        earlier = Results.of(problem.earlier).select(names).outputs
        return np.concatenate([problem.domain.examples, values]), np.concatenate([earlier, outputs])

    def _nearest(self, centres: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places of the calls whose designs are nearest to any of `centres`, and their remoteness."""
        problem = self._job.problem
        places = self._encoding.places(np.concatenate([centres, problem.variation.designs(values)]))
        distances = cdist(places[len(centres) :], places[: len(centres)]).min(1)
        count, reach = np.clip(ROWS_A_COLUMN * self._coordinates.numeric.sum(), *NEAR_ROWS), 1e-6
        if problem.is_robust:
            count, reach = max(count, ROBUST_ROWS), LEAST_REACH
        near = distances.argsort(kind="stable")[:count]
        return near, (distances[near] / max(np.median(distances[near]), reach)).clip(max=30)

    def around(self, centres: np.ndarray) -> LocalModel | None:
        """None if too few of the near calls gave numbers."""
        limits, coordinates, (values, outputs) = self._limits, self._coordinates, self._known()
        if len(values) < LEAST_SOLVED:
            return None
        centre, variation = centres[0], self._job.problem.variation
        near, remoteness = self._nearest(centres, values)
        rows = variation.unrepeated(values[near])
        quantities = limits.measure(rows, outputs[near])
        y, placeholders = as_numbers(quantities, limits, rows)
        is_complete = ~np.isnan(quantities).any(1)
        if not is_complete.any() or (~np.isnan(y)).sum(1).min() < LEAST_SOLVED:
            return None

        reference = is_complete.argmax()  # the nearest call that has every quantity
        whole = [is_whole(each) for each in quantities.T]
        by_case = [
            list(_sides(limits.all_rules, call, quantities[reference], whole))
            for call in variation.in_every_case(centre[None])
        ]
        sides = [
            side
            for side in dict.fromkeys(side for each in by_case for side in each)
            if quantities[reference, side.quantity] != placeholders[side.quantity]
        ]
        offsets = np.nanmedian(y, axis=1, keepdims=True)
        for side in sides:
            offsets[side.quantity] = side.edge
        units = np.nanmean(abs(y - offsets), axis=1, keepdims=True).clip(1e-300)
        # The first features are the numbers, which the coordinates stand for.
        skipped = self._job.problem.schema.numeric + int(coordinates.numeric.sum())
        inputs = Inputs(coordinates, self._encoding, skipped, centre)
        known = Rows(
            inputs(rows),
            inputs.is_log,
            torch.tensor((y - offsets) / units),
            torch.tensor(remoteness).double(),
        )
        has_failed = self._job.trials.results(values[near]).failed
        is_placeholder = np.isnan(y) & ~np.isnan(quantities.T)
        # An output that was never measured is unknown, and says nothing against its design.
        lacks_number = np.isnan(y) & ~np.isnan(y[:, [reference]])
        is_incomplete = np.isnan(outputs[near]).any(1) & ~has_failed
        is_lost = lacks_number.any(0) & ~is_incomplete & (self._job.trials.states(rows) != VALID)
        return LocalModel(
            centre=centre,
            domain=self._job.problem.domain,
            specification=self._job.problem.specification,
            limits=limits,
            encoding=self._encoding,
            inputs=inputs,
            process=LocalProcess(self._trained(known, sides), known, variation.noisy),
            sides=sides,
            offsets=torch.tensor(offsets),
            units=torch.tensor(units),
            rows=rows,
            is_lost=is_lost,
            has_failed=has_failed,
            placeholders=placeholders,
            is_placeholder=is_placeholder,
            whole=whole,
            applies=np.array([[side in each for side in sides] for each in by_case], dtype=bool),
        )

    def _due(self, rows: Rows, sides: list[Side], varied: np.ndarray, count: int) -> np.ndarray:
        """The quantities take turns. One whose limit is far from every near row has fewer."""
        urgency = np.ones(len(rows.v))
        for side in sides:
            room = side.sign * rows.v[side.quantity, : max(8, len(rows.t) // 4)].numpy()
            room = room[~np.isnan(room)]
            if len(room):
                urgency[side.quantity] = (1 + max(0, room.min()) / (room.std() + 1e-9)) ** -2
        self._waits += urgency
        due = varied[(-self._waits[varied]).argsort(kind="stable")[:count]]
        self._waits[due] = 0
        return due

    def _trained(self, rows: Rows, sides: list[Side]) -> LocalPrior:
        v, count = rows.v.numpy(), max(4, CELLS // len(rows.t) ** 2)
        varied = np.flatnonzero(np.nanmax(v, axis=1) > np.nanmin(v, axis=1))
        due, steps = (
            (self._due(rows, sides, varied, count), STEPS) if self._prior else (varied, FIRST_STEPS)
        )
        prior = self._prior = self._prior or LocalPrior(len(v), rows.t.shape[1])
        minimise = minimiser(self._job, self._job.trials.calls)
        for at in torch.tensor(due).split(count) if len(due) else ():
            prior.choose_bends(rows, at)
            minimise(prior, partial(prior.loss, rows, at), steps, RATE)
        for at in torch.tensor(varied).split(count) if len(varied) else ():
            prior.choose_bends(rows, at)
        return prior

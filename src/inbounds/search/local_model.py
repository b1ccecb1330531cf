"""What the calls nearest to one design say of the limits and the aims round it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr
from torch import Tensor

from inbounds.asking.job import Job
from inbounds.domain.domain import Domain
from inbounds.domain.encodings.encoding import Encoding
from inbounds.domain.rules.margins import inequalities, margins
from inbounds.search.acquisition import Forecast, costs_of, even_shares
from inbounds.surrogates.outputs.learner import minimiser
from inbounds.surrogates.outputs.limits import Exact, Group, Limit, Limits, Part
from inbounds.surrogates.outputs.local import LocalPrior, LocalProcess, Rows
from inbounds.surrogates.outputs.regression import as_numbers, is_whole
from inbounds.trials.entries import CALLED, VALID, Results
from inbounds.trials.specification import Specification

ROWS_A_COLUMN, NEAR_ROWS = 4, (60, 240)  # and the least and the most
ROBUST_ROWS = 200  # where a design takes many calls
LEAST_REACH = 0.5  # there: a standardised distance within which no call counts as remote
NOISY, SURE = 0.03, 2.0  # of a quantity's spread; and deviations
LEAST_SOLVED = 4
FIRST_STEPS, STEPS, RATE = 60, 20, 0.3
CELLS = 600_000  # of the kernels that one step of training takes


class Coordinates:
    """The numeric columns as shares of their ranges; in logarithms, where a range is positive."""

    def __init__(self, domain: Domain) -> None:
        self.numeric = np.array([column.kind != "category" for column in domain.schema.columns])
        low, high = (end[self.numeric] for end in domain.bounds)
        self.is_log, self._least = low > 0, 1e-3 * abs(low) + 1e-300
        self._low, high = self._raw(low), self._raw(high)
        self.width = np.where(high > self._low, high - self._low, 1.0)

    def _raw(self, cells: np.ndarray) -> np.ndarray:
        return np.where(self.is_log, np.log(np.maximum(cells, self._least)), cells)

    def of(self, values: np.ndarray) -> np.ndarray:
        return (self._raw(values[..., self.numeric]) - self._low) / self.width

    def cells(self, shares: np.ndarray) -> np.ndarray:
        raw = self._low + shares * self.width
        return np.where(self.is_log, np.exp(raw * self.is_log), raw)


class Inputs:
    """The t of `surrogates.outputs.local`: coordinates, and then the features of any categories."""

    def __init__(
        self, coordinates: Coordinates, encoding: Encoding, skipped: int, centre: np.ndarray
    ) -> None:
        self.coordinates, self._encoding, self._skipped = coordinates, encoding, skipped
        self._origin = np.nan_to_num(coordinates.of(centre), nan=0.5)
        self._own_features = self._features(centre[None])
        others = np.zeros(self._own_features.shape[1], bool)
        self.is_log = torch.tensor(np.append(coordinates.is_log, others))

    def _features(self, values: np.ndarray) -> Tensor:
        return self._encoding.features(torch.tensor(values))[:, self._skipped :].double()

    def __call__(self, values: np.ndarray) -> Tensor:
        scale = np.where(self.coordinates.is_log, self.coordinates.width, 1.0)
        t = torch.tensor(np.nan_to_num(self.coordinates.of(values) - self._origin) * scale)
        if not self._own_features.numel():
            return t
        return torch.cat([t, self._features(values) - self._own_features], 1)


class Side(NamedTuple):
    """`sign` · (the quantity − `edge`) must be at least 0."""

    quantity: int
    sign: int
    edge: float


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


class Expectation(NamedTuple):
    """Of n calls: their `costs` (n, aims), and their `room` to each side with its `doubt` (n, sides)."""

    costs: np.ndarray
    room: np.ndarray
    doubt: np.ndarray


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
    def rows(self) -> np.ndarray: ...

    def expected(
        self, values: np.ndarray, caution: float, is_tangent: bool = False
    ) -> tuple[np.ndarray, np.ndarray]: ...

    def forecast(self, values: np.ndarray) -> Forecast: ...


@dataclass
class LocalModel:
    """A quantity is its `offsets` plus its `units` times the process's v, each (k, 1).

    Its `rows` are the nearest first. One `is_lost` if it failed without numbers to learn from: it
    `has_failed` in the solver, or a quantity `is_placeholder` (k, n). `applies` (cases, sides) is false
    where a rule spares a case.
    """

    centre: np.ndarray
    domain: Domain
    specification: Specification
    limits: Limits
    encoding: Encoding
    inputs: Inputs
    process: LocalProcess
    sides: list[Side]
    offsets: Tensor
    units: Tensor
    rows: np.ndarray
    is_lost: np.ndarray
    has_failed: np.ndarray
    placeholders: list[float | None]
    is_placeholder: np.ndarray
    whole: list[bool]
    applies: np.ndarray
    stride: float = 0.0

    @cached_property
    def _bent_edges(self) -> tuple[list[int], Tensor, Tensor]:
        at, order = [side.quantity for side in self.sides], range(len(self.sides))
        signs, edges = (
            torch.tensor([side[1:] for side in self.sides], dtype=torch.float64).reshape(-1, 2).T
        )
        v = torch.zeros(len(self.units), len(at), dtype=torch.float64)
        v[at, order] = (edges - self.offsets[at, 0]) / self.units[at, 0]
        return at, signs, self.process.bent(v)[at, order]

    def _rooms(self, mean: Tensor, deviation: Tensor) -> tuple[np.ndarray, np.ndarray]:
        at, signs, edges = self._bent_edges
        return (signs * (mean[at].T - edges)).numpy(), deviation[at].T.clamp(min=1e-150).numpy()

    def bent(self, quantity: int, value: float) -> Tensor:
        return self.process.bent((value - self.offsets) / self.units)[quantity, 0]

    def unbent(self, bent: Tensor) -> Tensor:
        return self.offsets + self.units * self.process.unbent(bent)

    def outputs(self, bent: Tensor) -> np.ndarray:
        """(n, draws, names), for quantities that are `bent` (k, n, draws)."""
        outputs = self.unbent(bent.flatten(1)).view(bent.shape)
        return outputs[: len(self.specification.names)].permute(1, 2, 0).numpy()

    def _costs(self, values: np.ndarray, bent: Tensor) -> np.ndarray:
        return costs_of(self.specification, values, self.outputs(bent))

    @torch.no_grad()
    def posterior(self, calls: np.ndarray) -> tuple[Tensor, Tensor]:
        """Each bent quantity's mean and deviation, (k, n)."""
        parts = self.inputs(calls).split(max(64, CELLS // 3 // len(self.rows) // len(self.units)))
        means, deviations = zip(*map(self.process, parts), strict=True)
        return torch.cat(means, 1), torch.cat(deviations, 1)

    def expect(self, calls: np.ndarray) -> Expectation:
        """The inequalities on columns are further sides, with no doubt."""
        mean, deviation = self.posterior(calls)
        room, doubt = self._rooms(mean, deviation)
        if not self.applies.all():
            room[~self.applies[self.domain.variation.case_at(calls)]] = np.inf
        exact = [margins(rule, calls) for rule in inequalities(self.domain.rules)]
        room = np.nan_to_num(np.hstack([room, *exact]), nan=1e300, posinf=1e300)
        doubt = np.pad(doubt, ((0, 0), (0, room.shape[1] - doubt.shape[1])))
        return Expectation(self._costs(calls, mean[..., None])[:, 0], room, doubt)

    def log_solved(self, values: np.ndarray) -> np.ndarray:
        """A design is likely to share the fate of its nearest neighbour."""
        if not self.is_lost.any():
            return np.zeros(len(values))
        apart = cdist(*map(self.encoding.places, (values, self.rows))) ** 4 + 1e-300
        good, bad = (apart[:, each].min(1) for each in (~self.is_lost, self.is_lost))
        return 3 * np.log(bad / (good + bad))

    @torch.no_grad()
    def expected(
        self, values: np.ndarray, caution: float, is_tangent: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The costs (n, aims), and the room to each side less `caution` deviations (n, sides).

        With `is_tangent` the rows lie very near the first, as for finite differences.
        """
        mean, deviation = (self.process.tangent if is_tangent else self.process)(
            self.inputs(values)
        )
        room, doubt = self._rooms(mean, deviation)
        return self._costs(values, mean[..., None])[:, 0], room - caution * doubt

    @torch.no_grad()
    def noisy_limits(self) -> list[str]:
        """The quantities that scatter round the centre, enough to break their limits on another call."""
        mean, deviation = self.process(self.inputs(self.centre[None]))
        is_close = np.divide(*self._rooms(mean, deviation))[0] < SURE
        is_noisy = deviation[:, 0] > NOISY * self.process.spread[:, 0]
        return [
            self.limits.label(side.quantity)
            for side, close in zip(self.sides, is_close, strict=True)
            if close and is_noisy[side.quantity]
        ]

    @torch.no_grad()
    def forecast(self, values: np.ndarray) -> Forecast:
        mean, deviation = self.process(self.inputs(values))
        log_chance = log_ndtr(np.divide(*self._rooms(mean, deviation))).sum(1)
        log_chance += self.log_solved(values)
        errors = torch.special.ndtri(even_shares(len(mean)))[:, None]
        return Forecast(
            log_chance, self._costs(values, mean[..., None] + deviation[..., None] * errors)
        )


class LocalLearning:
    """Makes each `LocalModel`. It keeps the hyperparameters, so that each later fit is short."""

    def __init__(self, encoding: Encoding, job: Job) -> None:
        self._encoding, self._job, self._coordinates = (
            encoding,
            job,
            Coordinates(job.problem.domain),
        )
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
        if np.isnan(quantities[0]).any() or (~np.isnan(y)).sum(1).min() < LEAST_SOLVED:
            return None

        whole = [is_whole(each) for each in quantities.T]
        by_case = [
            list(_sides(limits.whole, call, quantities[0], whole))
            for call in variation.in_every_case(centre[None])
        ]
        sides = [
            side
            for side in dict.fromkeys(side for each in by_case for side in each)
            if quantities[0, side.quantity] != placeholders[side.quantity]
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
        is_lost = (np.isnan(y) & ~np.isnan(y[:, :1])).any(0) & (
            self._job.trials.states(rows) != VALID
        )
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
            has_failed=self._job.trials.results(values[near]).failed,
            placeholders=placeholders,
            is_placeholder=np.isnan(y) & ~np.isnan(quantities.T),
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

"""What the calls nearest to one design say of the limits and the aims round it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr
from torch import Tensor

from inbounds.domain.domain import Domain
from inbounds.domain.encodings.encoding import Encoding
from inbounds.domain.rules.margins import inequalities, margins
from inbounds.search.acquisition import Forecast, costs_of, even_shares
from inbounds.surrogates.outputs.limits import Limits
from inbounds.surrogates.outputs.local import LocalProcess
from inbounds.surrogates.outputs.regions import Region
from inbounds.trials.specification import Specification

NOISY, SURE = 0.03, 2.0  # of a quantity's spread; and deviations
SOLVER_FAILS = -1  # the key of that event, beside those of the quantities' placeholders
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

    @cached_property
    def regions(self) -> dict[int, Region]:
        """Where the solver fails, and where each quantity is its placeholder; if that has been seen."""
        inputs, solved = self.inputs(self.rows).numpy(), ~self.has_failed
        found = {
            k: Region(inputs[solved], happened[solved])
            for k, happened in enumerate(self.is_placeholder)
            if happened[solved].any()
        }
        return found if solved.all() else found | {SOLVER_FAILS: Region(inputs, self.has_failed)}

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
            room[~self.applies[self.domain.variation.case_index(calls)]] = np.inf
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

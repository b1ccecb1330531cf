"""A design space in model space: standard normal states are designs spread evenly over it.

share   Φ(state), from 0 to 1
place   where a value lies on its axis: itself, its logarithm, or its index among the choices

Where linear rules leave too little of the box, their columns come from a `Polytope` instead.
"""

import math
from dataclasses import asdict
from decimal import Decimal
from typing import Any

import numpy as np
import torch
from torch import Tensor

from inbounds.domain.axis import Axis
from inbounds.domain.catalogue import part_features
from inbounds.domain.conditional import ConditionalColumns
from inbounds.domain.encodings.encoding import Encoding, within
from inbounds.domain.encodings.equalities import Equalities
from inbounds.domain.encodings.polytope import Polytope
from inbounds.domain.linear import System, narrowed
from inbounds.domain.rules.rules import Rule
from inbounds.domain.schema import Schema

MARGIN = 0.02  # of a range, added at each end and clipped, so that designs reach the bounds exactly
DIGITS = 6  # significant ones, in a range's width
MOST_DECIMALS = 300
EVEN_SPREAD = 12**-0.5  # the standard deviation of an even spread over a width of 1
AMPLE = 0.03  # if this share of the box keeps the inequalities, the rest is simply turned away
FAR = 8.0  # features beyond this, of results from outside the ranges, are drawn in


def _reach(axis: Axis) -> tuple[float, float]:
    """The places at shares 0 and 1. Each step or choice gets its whole cell."""
    if axis.choices:
        return -0.5, len(axis.choices) - 0.5
    low, high = axis.low - axis.step / 2, axis.high + axis.step / 2
    if axis.log:
        low, high = math.log(max(low, axis.low / 2)), math.log(high)
    margin = 0 if axis.step else MARGIN * (high - low)
    return low - margin, high + margin


def _decimals(axis: Axis) -> int:
    if axis.step:
        return max(-int(Decimal(repr(x)).as_tuple().exponent) for x in (axis.low, axis.step, 1))
    finest = min(axis.high - axis.low, axis.low if axis.log else math.inf) or 1.0
    return max(0, DIGITS - 1 - math.floor(math.log10(finest)))


def _each(numbers: Any) -> Tensor:
    return torch.tensor(list(numbers), dtype=torch.float64)


class BoxEncoding(Encoding):
    """One dimension a column. It learns nothing from data.

    The `axes` of its layout set the scale of its features, and designs come from within its `reach`.
    """

    piles_on_bounds = True

    def __init__(self, schema: Schema, layout: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        super().__init__()
        axes, whole = ([Axis(**each) for each in layout[name]] for name in ("reach", "axes"))
        self.layout, self.shape, self._options = layout, (len(axes),), ConditionalColumns(schema)
        if layout["conditions"]:
            self.free = torch.tensor([i not in layout["conditions"] for i in range(len(axes))])
        self.polytope = Polytope(parts) if (parts := within(tensors, "polytope.")) else None

        self.low, self.high = _each(a.low for a in axes), _each(a.high for a in axes)
        self.step = _each(a.step for a in axes)
        self._log = _each(a.log and not a.choices for a in axes) > 0
        self._first, self._last = _each(map(_reach, axes)).T
        self._scale = _each(10.0 ** min(_decimals(axis), MOST_DECIMALS) for axis in axes)
        self._choices = {i: _each(axis.choices) for i, axis in enumerate(axes) if axis.choices}
        self.is_smooth = _each(axis.is_continuous for axis in axes) > 0
        self._is_optional = _each(bool(column.when) for column in schema.columns) > 0

        self._whole = _each([a.low, a.high, a.log] for a in whole).T
        is_number = [column.kind != "category" for column in schema.columns]
        self._numeric = np.flatnonzero(is_number).tolist()
        self._levels = {i: len(c.levels) for i, c in enumerate(schema.columns) if c.levels}
        self._parts = {
            i: [torch.tensor(each).float() for each in part_features(column)]
            for i, column in enumerate(schema.columns)
            if column.described
        }
        rules = [Rule(text, schema) for text in layout["rules"]]
        self.equalities = Equalities(rules, axes, layout["conditions"], is_number, self.snapped)

    def snapped(self, values: Tensor) -> Tensor:
        """The nearest values that the columns allow."""
        step = torch.where(self.step > 0, self.step, 1.0)
        on_step = self.low + ((values - self.low) / step).round() * step
        tidy = (torch.where(self.step > 0, on_step, values) * self._scale).round() / self._scale
        tidy = torch.where(values <= self.low, self.low, tidy.maximum(self.low))
        tidy = torch.where(values >= self.high, self.high, tidy.minimum(self.high))
        for i, choices in self._choices.items():
            tidy[:, i] = choices[(values[:, i, None] - choices).abs().argmin(1)]
        return tidy

    def _constrained(self, values: Tensor, move_first: Tensor) -> Tensor:
        """Empty where a column does not apply, and with `move_first` cells moved to keep the equalities."""
        # A condition may read a column that an equality has moved.
        return self._options.emptied(
            self.equalities.imposed(self._options.emptied(values), move_first)
        )

    def tidied(self, rows: np.ndarray, is_moved: np.ndarray) -> np.ndarray:
        """Designs of the space. A cell that is not moved stays as it is, unless a rule decides it."""
        values, moved = torch.tensor(rows), torch.tensor(is_moved)
        middle = self._from_places(((self._first + self._last) / 2)[None])
        filled = torch.where(values.isnan(), middle, values)
        return self._constrained(
            torch.where(moved | values.isnan(), self.snapped(filled), values), moved
        ).numpy()

    def alternatives(self, row: np.ndarray) -> np.ndarray:
        """`row` with each other category, or part, in turn."""
        found = [row[None][:0]]
        for i, count in self._levels.items():
            if self.movable[i] and not np.isnan(row[i]):
                found.append(np.where(np.arange(len(row)) == i, np.arange(count)[:, None], row))
        return self.tidied(rows := np.concatenate(found), np.zeros(rows.shape, dtype=bool))

    def encode(self, values: Tensor, generator: torch.Generator) -> Tensor:
        """A value is spread over the states that decode to it. An empty cell becomes the middle."""
        draws = torch.rand(values.shape, generator=generator, dtype=torch.float64)
        spread = values + self.step * (draws - 0.5)
        places = torch.where(self._log, spread.maximum(self.low / 2).log(), spread)
        for i, choices in self._choices.items():
            places[:, i] = (values[:, i, None] - choices).abs().argmin(1) + draws[:, i] - 0.5
        shares = (places - self._first) / (self._last - self._first)
        outwards = (values >= self.high).double() - (values <= self.low).double()
        shares = shares + outwards * self.is_smooth * draws * MARGIN / (1 + 2 * MARGIN)
        states = torch.special.ndtri(shares.nan_to_num(0.5).clamp(1e-4, 1 - 1e-4))
        if self.polytope:
            states[:, self.polytope.slots] = self.polytope.encode(values)
        return states.float()

    def _from_places(self, places: Tensor) -> Tensor:
        smooth = torch.where(self._log, torch.where(self._log, places, 0.0).exp(), places)
        rough = smooth.detach().clone()
        for i, choices in self._choices.items():
            rough[:, i] = choices[rough[:, i].round().clamp(0, len(choices) - 1).long()]
        return rough + (smooth - smooth.detach())

    def decode(self, x: Tensor, given: Tensor | None = None) -> Tensor:
        shares = (1 + (x.float() / 2**0.5).erf().double()) / 2
        smooth = self._from_places(self._first + shares * (self._last - self._first))
        if self.polytope:
            smooth = smooth.index_copy(1, self.polytope.columns, self.polytope.decode(x))
        values = self.snapped(smooth.detach())
        if given is not None:
            values = torch.where(given.isnan(), values, given)
        return self._constrained(values, torch.zeros_like(self.is_smooth)) + (
            smooth - smooth.detach()
        )

    def in_range(self, values: Tensor) -> Tensor:
        """False where an equality could not be kept within the ranges."""
        inside = ((values >= self.low) & (values <= self.high)) | (
            values.isnan() & self._is_optional
        )
        return (inside | ~self.movable).all(1)

    def _of_parts(self, values: Tensor, kind: int) -> list[Tensor]:
        """See `part_features`."""
        return [
            features[kind][torch.where(values[:, i] >= 0, values[:, i], self._levels[i]).long()]
            for i, features in self._parts.items()
        ]

    def _scaled(self, values: Tensor, logarithmic: Tensor, kind: int) -> Tensor:
        """The numbers with a mean of 0 and a spread of 1 over the space. An empty cell is 0."""
        x, low, high = (
            torch.where(logarithmic, each.clamp(min=1e-300).log(), each)
            for each in (values, *self._whole[:2])
        )
        # A column with one value may have had others in earlier runs.
        size = torch.where(logarithmic | (low == 0), 1.0, low.abs())
        width = torch.where(high > low, high - low, size)
        own = ((x - (low + high) / 2) / width / EVEN_SPREAD)[:, self._numeric].float().nan_to_num()
        return torch.cat([own, *((p - 0.5) / EVEN_SPREAD for p in self._of_parts(values, kind))], 1)

    def _one_hot(self, values: Tensor) -> list[Tensor]:
        plain = {i: count for i, count in self._levels.items() if i not in self._parts}
        codes = [(values[:, i, None] == torch.arange(k)).float() for i, k in plain.items()]
        absent = values[:, list(self._options.conditions)].isnan().float()
        return [*codes, *self._of_parts(values, 2), absent]

    def standardised(self, values: Tensor) -> Tensor:
        return torch.cat([self._scaled(values, self._whole[2] > 0, 0), *self._one_hot(values)], 1)

    def features(self, values: Tensor) -> Tensor:
        """Each number twice, as in a table: on its own scale, and on one where products are linear."""
        low, _, is_log = self._whole
        numbers = self._scaled(values, is_log > 0, 0), self._scaled(values, low > 0, 1)
        x = torch.cat([*numbers, *(2 * hot for hot in self._one_hot(values))], 1)
        return x.clamp(-FAR, FAR) + x.sign() * (1 + (x.abs() - FAR).clamp(min=0)).log()

    def log_units(self) -> np.ndarray:
        low, high, _ = self._whole[:, self._numeric].numpy()
        widths = np.log(high.clip(1e-300) / low.clip(1e-300))
        return np.where(widths > 0, widths, 1) * EVEN_SPREAD * (low > 0)

    def draws(self, count: int, seed: int) -> np.ndarray:
        """Up to `count` designs, evenly spread."""
        noise = torch.randn(count, *self.shape, generator=torch.Generator().manual_seed(seed))
        values = self.decode(noise)
        return values[self.in_range(values)].numpy()


def box_of(schema: Schema, axes: list[Axis], held: list[int], rules: list[Rule]) -> BoxEncoding:
    """Its designs keep the linear `rules` and the equalities. It never changes the `held` columns."""
    reach = narrowed(rules, axes)
    layout: dict[str, Any] = {"axes": list(map(asdict, axes)), "reach": list(map(asdict, reach))}
    layout |= {"conditions": held, "rules": sorted(rule.text for rule in rules)}
    box, system = BoxEncoding(schema, layout, {}), System.of(rules, reach, least_columns=2)
    if system.columns:
        x = box.decode(torch.randn(2_000, len(axes), generator=torch.Generator().manual_seed(0)))
        if len(system.equalities) or system.keeps(x.nan_to_num().numpy()).mean() < AMPLE:
            is_log = np.array([reach[i].log and not reach[i].optional for i in system.columns])
            box.polytope = Polytope.of(system, is_log, held)
    return box

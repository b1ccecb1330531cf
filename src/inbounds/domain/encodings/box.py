"""A design space in model space: standard normal states are designs spread evenly over it.

share   Φ(state), from 0 to 1
place   where a value lies on its axis: itself, its logarithm, or its index among the choices
"""

import math
from dataclasses import asdict
from decimal import Decimal
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from inbounds.domain.encodings.encoding import Encoding
from inbounds.domain.encodings.equalities import Equalities
from inbounds.domain.rules.rules import Rule
from inbounds.domain.schema import Schema
from inbounds.domain.space import Axis

MARGIN = 0.02  # of a range, added at each end and clipped, so that designs reach the bounds exactly
DIGITS = 6  # significant ones, in a range's width
MOST_DECIMALS = 300
EVEN_SPREAD = 12**-0.5  # the standard deviation of an even spread over a width of 1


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


class BoxEncoding(Encoding):
    """One dimension a column. It follows from `layout` alone, and learns nothing."""

    piles_on_bounds = True

    def __init__(self, schema: Schema, layout: dict[str, Any]) -> None:
        super().__init__()
        axes = [Axis(**each) for each in layout["axes"]]
        self.layout, self.shape = layout, (len(axes),)
        if layout["conditions"]:
            self.free = torch.tensor([i not in layout["conditions"] for i in range(len(axes))])

        def each(numbers: Any) -> Tensor:
            return torch.tensor(list(numbers), dtype=torch.float64)

        self.low, self.high = each(a.low for a in axes), each(a.high for a in axes)
        self.step, self._log = each(a.step for a in axes), each(a.log for a in axes) > 0
        self._first, self._last = each(map(_reach, axes)).T
        self._scale = each(10.0 ** min(_decimals(axis), MOST_DECIMALS) for axis in axes)
        self._choices = {i: each(axis.choices) for i, axis in enumerate(axes) if axis.choices}
        self._numeric = [i for i, column in enumerate(schema.columns) if column.kind != "category"]
        self._levels = {i: len(c.levels) for i, c in enumerate(schema.columns) if c.levels}
        rules = [Rule(text, schema) for text in layout["equalities"]]
        self._equalities = Equalities(rules, axes, layout["conditions"], self._snapped)

    @classmethod
    def of(cls, schema: Schema, axes: list[Axis], conditions: list[int], rules: list[Rule]) -> Self:
        equalities = [rule.text for rule in rules if Equalities.is_one(rule)]
        layout = {"axes": list(map(asdict, axes)), "conditions": conditions}
        return cls(schema, layout | {"equalities": equalities})

    def _snapped(self, values: Tensor) -> Tensor:
        """The nearest values that the columns allow."""
        step = torch.where(self.step > 0, self.step, 1.0)
        on_step = self.low + ((values - self.low) / step).round() * step
        tidy = (torch.where(self.step > 0, on_step, values) * self._scale).round() / self._scale
        tidy = torch.where(values <= self.low, self.low, tidy.maximum(self.low))
        tidy = torch.where(values >= self.high, self.high, tidy.minimum(self.high))
        for i, choices in self._choices.items():
            tidy[:, i] = choices[(values[:, i, None] - choices).abs().argmin(1)]
        return tidy

    def encode(self, values: Tensor, generator: torch.Generator) -> Tensor:
        """A value is spread over the states that decode to it. An empty cell becomes the middle."""
        draws = torch.rand(values.shape, generator=generator, dtype=torch.float64)
        spread = values + self.step * (draws - 0.5)
        places = torch.where(self._log, spread.maximum(self.low / 2).log(), spread)
        for i, choices in self._choices.items():
            places[:, i] = (values[:, i, None] - choices).abs().argmin(1) + draws[:, i] - 0.5
        shares = (places - self._first) / (self._last - self._first)
        outwards = (values >= self.high).double() - (values <= self.low).double()
        shares = shares + outwards * self._equalities.is_continuous * draws * MARGIN / (
            1 + 2 * MARGIN
        )
        return torch.special.ndtri(shares.nan_to_num(0.5).clamp(1e-4, 1 - 1e-4)).float()

    def decode(self, x: Tensor, given: Tensor | None = None) -> Tensor:
        shares = (1 + (x.float() / 2**0.5).erf().double()) / 2
        places = self._first + shares * (self._last - self._first)
        smooth = torch.where(self._log, torch.where(self._log, places, 0.0).exp(), places)
        rough = smooth.detach().clone()
        for i, choices in self._choices.items():
            rough[:, i] = choices[rough[:, i].round().clamp(0, len(choices) - 1).long()]
        values = self._snapped(rough)
        if given is not None:
            values = torch.where(given.isnan(), values, given)
        return self._equalities.imposed(values) + (smooth - smooth.detach())

    def in_range(self, values: Tensor) -> Tensor:
        """False where an equality could not be kept within the ranges."""
        inside = (values >= self.low) & (values <= self.high)
        return (inside if self.free is None else inside | ~self.free).all(1)

    def _scaled(self, values: Tensor, logarithmic: Tensor) -> Tensor:
        """The numeric columns with a mean of 0 and a spread of 1 over the space."""
        x, low, high = (
            torch.where(logarithmic, each.clamp(min=1e-300).log(), each)
            for each in (values, self.low, self.high)
        )
        # A column with one value may have had others in earlier runs.
        size = torch.where(logarithmic | (low == 0), 1.0, low.abs())
        width = torch.where(high > low, high - low, size)
        return ((x - (low + high) / 2) / width / EVEN_SPREAD)[:, self._numeric].float().nan_to_num()

    def _one_hot(self, values: Tensor) -> list[Tensor]:
        return [(values[:, i, None] == torch.arange(k)).float() for i, k in self._levels.items()]

    def standardised(self, values: Tensor) -> Tensor:
        return torch.cat([self._scaled(values, self._log), *self._one_hot(values)], 1)

    def features(self, values: Tensor) -> Tensor:
        """Each number twice, as in a table: on its own scale, and on one where products are linear."""
        numbers = self._scaled(values, self._log), self._scaled(values, self.low > 0)
        return torch.cat([*numbers, *(2 * hot for hot in self._one_hot(values))], 1).clamp(-8, 8)

    def draws(self, count: int, seed: int) -> np.ndarray:
        """Up to `count` designs, evenly spread."""
        noise = torch.randn(count, *self.shape, generator=torch.Generator().manual_seed(seed))
        values = self.decode(noise)
        return values[self.in_range(values)].numpy()

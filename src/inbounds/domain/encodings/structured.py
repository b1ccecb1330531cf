"""A table whose structure holds by construction: the flow learns only what is left free."""

from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from inbounds.domain.columns import Column
from inbounds.domain.encodings.encoding import Encoding
from inbounds.domain.encodings.table import TableEncoding
from inbounds.domain.rules.rules import Rule
from inbounds.domain.schema import Schema
from inbounds.domain.structure.calendars import Calendar
from inbounds.domain.structure.formulas import numbered, sides


class Reduction(nn.Module):
    """From values to the free columns, by a plan of `structure`. There, a zero is an empty cell."""

    def __init__(self, schema: Schema, plan: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        super().__init__()
        self.plan, self.zeros = plan, dict(plan["zeros"])
        self.calendars = nn.ModuleList(
            Calendar({name: tensors[f"calendars.{k}.{name}"] for name in ("days", "hours")})
            for k in range(len(plan["calendars"]))
        )
        self.lookups = nn.ParameterList(
            nn.Parameter(tensors[f"lookups.{k}"], False) for k in range(len(plan["lookups"]))
        )
        derived = {each["column"] for each in plan["formulas"]} | {i for i, _ in plan["lookups"]}
        self.split = {i: k for k, (i, split) in enumerate(plan["calendars"]) if split}
        self.owners = [i for i in range(len(schema.columns)) if i not in derived] + list(self.split)
        columns = [
            Column(i, "number", "float64") if i in self.split else schema.columns[i]
            for i in self.owners
        ]
        for place, i in enumerate(self.owners):
            if i in plan["codes"]:
                columns[place] = Column(i, "category", "float64")
        self.schema = Schema.of(columns)

    def calendar(self, number: int) -> Calendar:
        return cast(Calendar, self.calendars[number])

    def forward(self, values: Tensor) -> Tensor:
        cells = list(values.unbind(1))
        for i, value in self.zeros.items():
            cells[i] = torch.where(cells[i] == value, torch.nan, cells[i])
        times = []
        for i, k in self.split.items():
            cells[i], time = self.calendar(k).split(cells[i])
            times.append(time)
        return torch.stack(
            [cells[i] for i in self.owners[: len(self.owners) - len(times)]] + times, 1
        )


class StructuredEncoding(Encoding):
    """`free_part` encodes the free columns. `whole` measures whole rows, and rounds them."""

    def __init__(
        self,
        schema: Schema,
        layout: dict[str, Any],
        reduction: Reduction,
        free_part: TableEncoding,
        whole: TableEncoding,
    ) -> None:
        super().__init__()
        self.layout = layout
        self.reduction = reduction
        self.free_part = free_part
        self.whole = whole
        self.shape, self.free, self.groups = free_part.shape, free_part.free, free_part.groups
        self.ill_conditioned = free_part.ill_conditioned
        self._plan, self._formulas = reduction.plan, []
        for each in self._plan["formulas"]:
            rule = Rule(each["rule"], schema if each.get("own") else numbered(schema))
            expression = next(side[1] for side in sides(rule) if side[0] == each["column"])
            # A rule of the user's must hold as it is written, so only float noise is rounded off.
            strict = bool(each.get("own")) and schema.columns[each["column"]].type_name != "integer"
            self._formulas.append((each["column"], rule, expression, strict))

    def encode(self, values: Tensor, generator: torch.Generator) -> Tensor:
        return self.free_part.encode(self.reduction(values), generator)

    def _rounded(self, column: int, cells: Tensor, strict: bool = False) -> Tensor:
        exact = self.whole.numbers.round(
            cells.detach(), self.whole.numeric.index(column), steps=False
        )
        if strict:
            exact = torch.where((exact - cells).abs() <= 1e-13 * cells.abs(), exact, cells.detach())
        return exact + (cells - cells.detach())

    def _share_out(self, cells: dict[int, Tensor], columns: list[int], total: float) -> None:
        """Scale to the total, and let the largest share take up what rounding leaves."""
        parts = torch.stack([cells[i] for i in columns], 1)
        parts = parts * (total / parts.sum(1, keepdim=True).clamp(min=1e-300))
        rounded = torch.stack(
            [self._rounded(i, part) for i, part in zip(columns, parts.unbind(1), strict=True)], 1
        )
        left, largest = total - rounded.sum(1), rounded.argmax(1)
        for k, i in enumerate(columns):
            cells[i] = self._rounded(i, rounded[:, k] + left * (largest == k))

    def decode(self, x: Tensor, given: Tensor | None = None) -> Tensor:
        reduction = self.reduction
        free = self.free_part.decode(x, None if given is None else self.reduction(given)).unbind(1)
        count = len(free) - len(reduction.split)
        cells = dict(zip(reduction.owners[:count], free, strict=False))
        for i, value in reduction.zeros.items():
            cells[i] = torch.where(cells[i].isnan(), value, cells[i])
        for columns, total in self._plan["shares"]:
            self._share_out(cells, columns, total)
        for (i, k), time in zip(reduction.split.items(), free[count:], strict=True):
            cells[i] = reduction.calendar(k).join(cells[i], time)
        for (i, leader), (keys, found) in zip(
            self._plan["lookups"], reduction.lookups, strict=True
        ):
            own = cells[leader].detach()[:, None]
            gaps = torch.where(
                own.isnan() | keys.isnan(),
                1e300 * (own.isnan() != keys.isnan()).double(),
                (own - keys).abs(),
            )
            cells[i] = found[gaps.argmin(1)]
            cells[leader] = keys[gaps.argmin(1)] + (cells[leader] - own[:, 0])
        for i in self.layout["conditions"] if given is not None else []:
            cells[i] = torch.where(given[:, i].isnan(), cells[i], given[:, i])  # type: ignore[index]
        width, nothing = self.whole.width, torch.zeros_like(free[0])
        for column, rule, expression, strict in self._formulas:
            values = torch.stack([cells.get(i, nothing) for i in range(width)], 1)
            cells[column] = self._rounded(column, rule.on(values).term(expression).cells, strict)
        return torch.stack([cells[i] for i in range(width)], 1)

    def in_range(self, values: Tensor) -> Tensor:
        """False where a computed column left the range, the calendar or the zeros of the data."""
        free, numbers, plan = self.reduction(values), self.whole.numbers, self._plan
        kept = self.free_part.in_range(free)
        limits = numbers.limits + 1e-9 * numbers.statistics[1] * numbers.limits.new_tensor(
            [[-1], [1]]
        )
        for i in [column for column, *_ in self._formulas] + [
            i for columns, _ in plan["shares"] for i in columns
        ]:
            low, high = limits[:, self.whole.numeric.index(i)].unbind()
            outside = (values[:, i] < low) | (values[:, i] > high)
            kept = kept & ~(outside if i in self.layout["gaps"] else outside | values[:, i].isnan())
        for columns, _ in plan["shares"]:
            kept = kept & (values[:, columns].sum(1) > 0)
        for (i, split), calendar in zip(plan["calendars"], self.reduction.calendars, strict=True):
            kept = kept if split else kept & calendar.allows(values[:, i])  # type: ignore[operator]
        return kept & self.free_part.follows_hold(free)

    def standardised(self, values: Tensor) -> Tensor:
        return self.whole.standardised(values)

    def log_units(self) -> np.ndarray:
        return self.whole.log_units()

    def features(self, values: Tensor) -> Tensor:
        return self.whole.features(values)

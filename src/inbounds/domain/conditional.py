"""Columns that only sometimes apply. Where its condition does not hold, a column is empty."""

import graphlib

import torch
from torch import Tensor

from inbounds.domain.rules.rules import Condition
from inbounds.domain.schema import Schema
from inbounds.errors import InboundsError


class ConditionalColumns:
    def __init__(self, schema: Schema) -> None:
        conditions = {i: Condition(c.when, schema) for i, c in enumerate(schema.columns) if c.when}
        order = graphlib.TopologicalSorter({i: each.columns for i, each in conditions.items()})
        try:
            self.conditions = {i: conditions[i] for i in order.static_order() if i in conditions}
        except graphlib.CycleError as error:
            names = " → ".join(repr(schema.names[i]) for i in error.args[1])
            raise InboundsError(
                f"The conditions of these columns go round in a circle: {names}. Drop one when=."
            ) from error

    def applies(self, i: int, values: Tensor) -> Tensor:
        """A condition that hangs on an empty cell does not hold, so conditions nest."""
        condition = self.conditions[i]
        return (condition.on(values).term(condition.tree).cells == 1).expand_as(values[:, i])

    def emptied(self, values: Tensor) -> Tensor:
        for i in self.conditions:
            is_idle = ~self.applies(i, values)[:, None] & (torch.arange(values.shape[1]) == i)
            values = torch.where(is_idle, torch.nan, values)
        return values

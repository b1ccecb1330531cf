"""The spaces of model format 4, whose equalities were kept one after another."""

import ast
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from inbounds.domain.axis import Axis
from inbounds.domain.encodings.box import BoxEncoding
from inbounds.domain.encodings.encoding import Encoding
from inbounds.domain.rules.rules import Rule
from inbounds.domain.schema import Schema
from inbounds.domain.structure.formulas import sides

HALVINGS, WIDEST_SHIFT = 24, 20.0
NOISE = 1e-12  # of a range's width


class _Sum(NamedTuple):
    """`weights` · values = `total`. Only the `movable` columns may be changed to make it so."""

    weights: Tensor
    total: Tensor
    movable: Tensor


def _gap(rule: Rule, values: Tensor) -> Tensor:
    left, (right,) = vars(rule.tree)["left"], vars(rule.tree)["comparators"]
    return rule.on(values).term(ast.BinOp(left, ast.Sub(), right)).cells


class _InTurn:
    """A linear one moves all its columns. Any other computes the column that stands alone in it."""

    def __init__(
        self,
        rules: list[Rule],
        axes: list[Axis],
        fixed: list[int],
        snap: Callable[[Tensor], Tensor],
    ) -> None:
        self._low, high = torch.tensor([[a.low, a.high] for a in axes], dtype=torch.float64).T
        self._width, self._snap = torch.where(high > self._low, high - self._low, 1.0), snap
        self.is_continuous = torch.tensor([axis.is_continuous for axis in axes])
        self._sums: list[_Sum] = []
        self._formulas: list[tuple[int, Rule, ast.expr]] = []
        movable = torch.tensor([i not in fixed and a.high > a.low for i, a in enumerate(axes)])
        for rule in rules:
            if line := self._line(rule):
                self._sums.append(_Sum(*line, movable & (line[0] != 0)))
                movable = movable & (line[0] == 0)  # a later one must not undo this
            elif side := next((each for each in sides(rule) if each[0] not in fixed), None):
                self._formulas.append((side[0], rule, side[1]))

    def _line(self, rule: Rule) -> tuple[Tensor, Tensor] | None:
        """Its weights and total, if it is linear."""
        count = len(self._low)
        at_zero, at_units = (
            _gap(rule, torch.eye(count + 1, dtype=torch.float64)[:, 1:])
            .expand(count + 1)
            .tensor_split([1])
        )
        weights = at_units - at_zero
        shares = torch.rand(8, count, generator=torch.Generator().manual_seed(0))
        probes = self._low + shares * self._width
        misfit = (_gap(rule, probes) - probes @ weights - at_zero).abs()
        return (
            (weights, -at_zero) if (misfit <= 1e-9 * probes.abs() @ weights.abs()).all() else None
        )

    def _shifted(self, values: Tensor, line: _Sum) -> Tensor:
        """Every movable column's odds of its range, times one factor, which halving finds.

        That keeps each column in its range, and on a bound if it was there.
        """
        share = ((values - self._low) / self._width).clamp(0, 1)
        direction, shift = line.weights.sign() * line.movable, 0 * values[:, :1]
        moved = values
        for halving in range(1, HALVINGS + 1):
            excess = (moved @ line.weights - line.total)[:, None]
            shift = shift - excess.sign() * WIDEST_SHIFT / 2**halving
            raised = share * (shift * direction).exp()
            moved = values + self._width * (raised / (raised + 1 - share) - share)
        return torch.where(line.movable, self._snap(moved), values)

    def _balanced(self, values: Tensor, line: _Sum) -> Tensor:
        """The column with the most room takes up what rounding left, a continuous one if it can."""
        share = (values - self._low) / self._width
        room = share.minimum(1 - share) + self.is_continuous + 2 * line.movable
        takes = (room.argmax(1, keepdim=True) == torch.arange(len(self._low))) & line.movable
        excess = (values @ line.weights - line.total)[:, None]
        exact = values - excess / torch.where(line.movable, line.weights, 1.0)
        return torch.where(takes, self._tidied(exact), values)

    def _tidied(self, exact: Tensor) -> Tensor:
        tidy = self._snap(exact)
        return torch.where(
            self.is_continuous & ((tidy - exact).abs() > NOISE * self._width), exact, tidy
        )

    def imposed(self, values: Tensor, move_first: Tensor) -> Tensor:
        """Where steps or ranges forbid an equality, the row is left for the rules to turn away."""
        for line in self._sums:
            values = self._balanced(self._shifted(values, line), line)
        for column, rule, expression in self._formulas:
            is_computed = torch.arange(len(self._low)) == column
            exact = torch.where(
                is_computed, rule.on(values).term(expression).cells[:, None], values
            )
            values = torch.where(is_computed & ~self.is_continuous, self._snap(exact), exact)
        return values


def upgrade_equalities(encoding: Encoding, schema: Schema) -> None:
    if isinstance(encoding, BoxEncoding) and (texts := encoding.layout.get("equalities")):
        rules, axes = [Rule(text, schema) for text in texts], encoding.layout["axes"]
        held = encoding.layout["conditions"]
        in_turn = _InTurn(rules, [Axis(**each) for each in axes], held, encoding.snapped)
        vars(encoding)["equalities"] = in_turn

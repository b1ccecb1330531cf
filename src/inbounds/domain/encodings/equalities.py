"""Keeping equalities between a space's columns exactly, which chance and rounding would not."""

import ast
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from inbounds.domain.axis import Axis
from inbounds.domain.linear import System, always_applies
from inbounds.domain.rules.margins import Comparison, comparisons
from inbounds.domain.rules.rules import Rule
from inbounds.errors import InboundsError

HALVINGS = 56  # of a range, down to the last digit
NOISE = 1e-12  # of a range's width
DEPENDENT = 1e-9  # a weight that elimination leaves so small is rounding error


class _Solution(NamedTuple):
    """The `comparison` decides `column`: as the value of `side`, or with None by halving its range."""

    column: int
    comparison: Comparison
    side: ast.expr | None


def _ways(comparison: Comparison, free: set[int], is_smooth: np.ndarray) -> list[_Solution]:
    """In which it can be solved for one of the `free` columns, the quickest first."""
    alone = [
        _Solution(min(comparison.reads(name)), comparison, side)
        for name, side in ((comparison.left, comparison.right), (comparison.right, comparison.left))
        if isinstance(name, ast.Name) and comparison.reads(name) - comparison.reads(side)
    ]
    halved = [_Solution(i, comparison, None) for i in sorted(comparison.reads()) if is_smooth[i]]
    return [each for each in [*alone, *reversed(halved)] if each.column in free]


def _formulas(left: list[Comparison], free: set[int], is_smooth: np.ndarray) -> list[_Solution]:
    """In an order in which none changes a column that an earlier one has read."""
    found: list[_Solution] = []
    while left:
        ways = [
            way
            for each in left
            for way in _ways(each, free, is_smooth)
            if not any(way.column in other.reads() for other in left if other is not each)
        ]
        if ways:
            found.insert(0, min(ways, key=lambda way: way.side is None))
            left = [each for each in left if each is not found[0].comparison]
        elif by_chance := [each for each in left if not is_smooth[list(each.reads())].any()]:
            left = [each for each in left if each not in by_chance]
        else:
            raise InboundsError(
                f"No design would meet the rule {left[0].rule.text[:200]!r} by chance, and each of its "
                "columns is fixed or decided by another equality. Write it as two inequalities."
            )
    return found


class Equalities:
    """The linear ones are solved together. Each other one decides a column that those do not name."""

    def __init__(
        self,
        rules: Sequence[Rule],
        axes: Sequence[Axis],
        held: Sequence[int],
        is_number: Sequence[bool],
        snap: Callable[[Tensor], Tensor],
    ) -> None:
        self._axes, self._snap = axes, snap
        self._low, high = torch.tensor([[a.low, a.high] for a in axes], dtype=torch.float64).T
        self._width = torch.where(high > self._low, high - self._low, 1.0)
        self._is_smooth = torch.tensor([axis.is_continuous for axis in axes])
        free = {i for i, a in enumerate(axes) if i not in held and a.high > a.low and is_number[i]}
        self._is_free = torch.tensor([i in free for i in range(len(axes))])

        system = System.of(rules, axes)
        self._lines = torch.zeros(len(system.equalities), len(axes) + 1, dtype=torch.float64)
        self._lines[:, [*system.columns, -1]] = torch.tensor(system.equalities)
        others = [
            each
            for rule in sorted(rules, key=lambda rule: rule.text)
            for each in comparisons(rule)
            if each.is_equality and each.reads() and (each.line is None or not always_applies(each))
        ]
        free -= set(self._lines[:, :-1].any(0).nonzero()[:, 0].tolist())
        self._formulas = _formulas(others, free, (self._is_smooth & self._is_free).numpy())

    def _tidied(self, exact: Tensor) -> Tensor:
        tidy = self._snap(exact)
        return torch.where(
            self._is_smooth & ((tidy - exact).abs() > NOISE * self._width), exact, tidy
        )

    def _balanced(self, values: Tensor, move_first: Tensor) -> Tensor:
        """Gauss-Jordan elimination for each row, in which the columns with most room are the pivots."""
        cells = values.nan_to_num()
        share = (cells - self._low) / self._width
        room = 1 + share.minimum(1 - share).clamp(min=0) + 2 * move_first + 4 * self._is_smooth
        weights = self._lines[:, :-1] * self._width
        sizes = weights.abs().amax(1, keepdim=True)
        excess = (cells @ self._lines[:, :-1].T + self._lines[:, -1]) / sizes[:, 0]
        movable = self._is_free & ~values.isnan()
        rows, pivots = weights / sizes * movable[:, None], []
        for i in range(len(weights)):
            line, is_own = rows[:, i], torch.arange(len(weights)) == i
            usable = line.abs() > DEPENDENT
            # A pivot with a small weight would have to move far.
            best = (usable * (room + line.abs() / 8)).argmax(1, keepdim=True)
            pivots.append((best == torch.arange(len(self._low))) & usable)
            size = (line * pivots[-1]).sum(1, keepdim=True)
            size = torch.where(size == 0, 1.0, size)
            factors = ((rows * pivots[-1][:, None]).sum(2) - is_own.double()) / size
            factors = factors * pivots[-1].any(1, keepdim=True)
            rows = rows - factors[..., None] * line[:, None]
            excess = excess - factors * excess[:, i : i + 1]
        moves = (torch.stack(pivots, 1) * excess[..., None]).sum(1) * self._width
        return torch.where(moves != 0, self._tidied(values - moves), values)

    def _root(self, formula: _Solution, values: Tensor, is_own: Tensor) -> Tensor:
        axis = self._axes[formula.column]

        def sign(cell: Tensor) -> Tensor:
            return formula.comparison.slack(torch.where(is_own, cell[:, None], values)).sign()

        low, high = (torch.full_like(values[:, 0], end) for end in (axis.low, axis.high))
        at_low = sign(low)
        for _ in range(HALVINGS):
            middle = (low * high).sqrt() if axis.low > 0 else (low + high) / 2
            is_below = sign(middle) == at_low
            low, high = torch.where(is_below, middle, low), torch.where(is_below, high, middle)
        return torch.where(at_low == 0, axis.low, high) + 0 * at_low

    def imposed(self, values: Tensor, move_first: Tensor) -> Tensor:
        """`move_first` cells move before others. A row that steps or ranges keep from it is left wrong."""
        if len(self._lines):
            values = self._balanced(values, move_first)
        for formula in self._formulas:
            is_own, rule = torch.arange(len(self._low)) == formula.column, formula.comparison.rule
            if formula.side:
                exact = rule.on(values).term(formula.side).cells.expand_as(values[:, 0])
            else:
                exact = self._root(formula, values, is_own)
            applies = is_own & ~values.isnan() & ~formula.comparison.slack(values).isnan()[:, None]
            solved = torch.where(applies, exact[:, None], values)
            values = torch.where(applies & ~self._is_smooth, self._snap(solved), solved)
        return values

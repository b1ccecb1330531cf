"""The comparisons that a rule requires, and how far rows are from breaking each."""

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from inbounds.domain.rules.expressions import Evaluation
from inbounds.domain.rules.rules import Rule

_SIGNS: dict[type, int] = {ast.Lt: -1, ast.LtE: -1, ast.Gt: 1, ast.GtE: 1, ast.Eq: 1}


@dataclass(frozen=True)
class Comparison:
    rule: Rule
    left: ast.expr
    op: type
    right: ast.expr

    @property
    def is_equality(self) -> bool:
        return self.op is ast.Eq

    @property
    def is_strict(self) -> bool:
        return self.op in (ast.Lt, ast.Gt)

    def _blank(self) -> Evaluation:
        return self.rule.on(torch.zeros(0, len(self.rule.schema.columns), dtype=torch.float64))

    def reads(self, *nodes: ast.expr) -> set[int]:
        """The columns in `nodes`; by default in both sides."""
        evaluation = self._blank()
        for node in nodes or (self.left, self.right):
            evaluation.term(node)
        return evaluation.used

    def slack(self, values: Tensor) -> Tensor:
        """At least 0 where an inequality holds, and 0 where an equality does. NaN if it is moot."""
        evaluation = self.rule.on(values)
        gap = evaluation.term(self.left).cells - evaluation.term(self.right).cells
        return (_SIGNS[self.op] * gap).expand_as(values[:, 0])

    def _terms(self, node: ast.expr) -> np.ndarray | None:
        """Each column's weight in `node` and then its constant, if it is linear."""
        columns, read = self.rule.schema.columns, self.reads(node)
        if not read:
            return np.append(np.zeros(len(columns)), self._blank().term(node).cells.item())
        match node:
            case ast.Name() if columns[min(read)].kind == "number":
                return np.eye(1, len(columns) + 1, min(read))[0]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return self._sum([operand], [-1 if isinstance(sign, ast.USub) else 1])
            case ast.BinOp(left=a, op=ast.Add() | ast.Sub() as op, right=b):
                return self._sum([a, b], [1, 1 if isinstance(op, ast.Add) else -1])
            case ast.Call(func=ast.Name(id="sum"), args=parts):
                return self._sum(parts, [1] * len(parts))
            case ast.BinOp(left=a, op=ast.Mult(), right=b) if not self.reads(a):
                return self._sum([b], [self._blank().term(a).cells.item()])
            case ast.BinOp(left=a, op=ast.Mult() | ast.Div() as op, right=b) if not self.reads(b):
                factor = self._blank().term(b).cells
                return self._sum([a], [(factor if isinstance(op, ast.Mult) else 1 / factor).item()])
        return None

    def _sum(self, nodes: list[ast.expr], factors: list[float]) -> np.ndarray | None:
        total = np.zeros(len(self.rule.schema.columns) + 1)
        for node, factor in zip(nodes, factors, strict=True):
            if (terms := self._terms(node)) is None or not np.isfinite(factor):
                return None
            total += factor * terms
        return total

    @cached_property
    def line(self) -> np.ndarray | None:
        """If the `slack` is linear: each column's weight in it, and then its constant."""
        line = self._sum([self.left, self.right], [_SIGNS[self.op], -_SIGNS[self.op]])
        return line if line is not None and np.isfinite(line).all() and line[:-1].any() else None


def required_parts(node: ast.expr) -> Iterator[ast.expr]:
    """The conditions that must all hold: those joined by `and`, and the links of `a <= b <= c`."""
    match node:
        case ast.BoolOp(op=ast.And(), values=parts):
            for part in parts:
                yield from required_parts(part)
        case ast.Compare(left=first, ops=ops, comparators=others):
            for op, (left, right) in zip(ops, pairwise([first, *others]), strict=True):
                yield ast.Compare(left, [op], [right])
        case _:
            yield node


def _as_comparison(rule: Rule, part: ast.expr) -> Comparison | None:
    """None unless it compares two numbers."""
    if not isinstance(part, ast.Compare) or type(part.ops[0]) not in _SIGNS:
        return None
    blank = rule.on(torch.zeros(0, len(rule.schema.columns), dtype=torch.float64))
    left, right = part.left, part.comparators[0]
    is_text = "text" in {blank.term(side).kind for side in (left, right)}
    return None if is_text else Comparison(rule, left, type(part.ops[0]), right)


def comparisons(rule: Rule) -> Iterator[Comparison]:
    """Those between numbers that must hold. One that is only an alternative, as under `or`, need not."""
    return filter(None, (_as_comparison(rule, part) for part in required_parts(rule.tree)))


def _slack(rule: Rule, node: ast.expr, cells: Tensor, first_output: int) -> Tensor:
    """Above 0 where `node` holds: the least of the parts of an `and`, and the most of those of an `or`.

    A condition on columns alone, or an equality, is no matter of degree, and is infinite either way.
    """
    if len(parts := list(required_parts(node))) > 1:
        return torch.stack([_slack(rule, part, cells, first_output) for part in parts]).amin(0)
    match node:
        case ast.BoolOp(values=options):
            return torch.stack([_slack(rule, each, cells, first_output) for each in options]).amax(
                0
            )
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return -_slack(rule, operand, cells, first_output)
    part = _as_comparison(rule, node)
    if part and not part.is_equality and max(part.reads(), default=0) >= first_output:
        return part.slack(cells)
    holds = rule.on(cells).term(node).cells == 1
    return torch.where(holds, torch.inf, -torch.inf).double().expand_as(cells[:, 0])


def margins_of_alternatives(rule: Rule, values: np.ndarray, first_output: int) -> np.ndarray:
    """(n, k): the same as `margins`, for each required part that is an `or` or a `not`.

    The columns of `values` from `first_output` on are outputs. For `hz < 25 or gain >= 1` it is
    gain − 1, and infinite where hz is under 25.
    """
    parts = [
        part for part in required_parts(rule.tree) if isinstance(part, ast.BoolOp | ast.UnaryOp)
    ]
    found = [_slack(rule, part, torch.tensor(values), first_output).numpy() for part in parts]
    return np.column_stack([values[:, :0], *found])


def margins(rule: Rule, values: np.ndarray) -> np.ndarray:
    """(n, k): for each inequality that the rule requires, the slack left, in its own units."""
    cells = torch.tensor(values)
    found = [each.slack(cells).numpy() for each in comparisons(rule) if not each.is_equality]
    return np.column_stack([values[:, :0], *found])


def inequalities(rules: Sequence[Rule]) -> list[Rule]:
    """The rules that require no equality, and so can hold for a part that is a little off size."""
    return [rule for rule in rules if not any(each.is_equality for each in comparisons(rule))]


def gaps(rules: Sequence[Rule], values: np.ndarray) -> np.ndarray:
    """(n, k): for each equality that the `rules` require, how far its sides are apart."""
    cells, each = torch.tensor(values), (part for rule in rules for part in comparisons(rule))
    return np.column_stack(
        [values[:, :0], *(part.slack(cells).numpy() for part in each if part.is_equality)]
    )

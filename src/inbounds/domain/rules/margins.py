"""How far rows are from breaking a rule."""

import ast
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import torch

from inbounds.domain.rules.expressions import Evaluation
from inbounds.domain.rules.rules import Rule

_SIGNS: dict[type, int] = {ast.Lt: -1, ast.LtE: -1, ast.Gt: 1, ast.GtE: 1}


def _margins(evaluation: Evaluation, node: ast.expr) -> Iterator[torch.Tensor]:
    match node:
        case ast.BoolOp(op=ast.And(), values=parts):
            for part in parts:
                yield from _margins(evaluation, part)
        case ast.Compare(left=first, ops=ops, comparators=others):
            for op, sides in zip(ops, pairwise([first, *others]), strict=True):
                if sign := _SIGNS.get(type(op)):
                    left, right = map(evaluation.term, sides)
                    if "text" not in (left.kind, right.kind):
                        yield sign * (left.cells - right.cells)


def margins(rule: Rule, values: np.ndarray) -> np.ndarray:
    """(n, k): for each inequality that the rule requires, the room left, in its own units.

    One that is only an alternative, as under `or`, has no margin.
    """
    found = _margins(rule.on(torch.tensor(values)), rule.tree)
    return np.column_stack([values[:, :0], *(each.expand(len(values)).numpy() for each in found)])

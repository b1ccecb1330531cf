"""A rule as bounds on quantities, such as `lift / drag` at least 85."""

import ast
import re
from typing import NamedTuple

import numpy as np

from inbounds.domain.rules.margins import Comparison, comparisons, required_parts
from inbounds.domain.rules.rules import Formula, Rule
from inbounds.errors import InboundsError


class Bound(NamedTuple):
    """`sign` · `quantity` must be at most `sign` · `value`. The quantity is the text of a `Formula`."""

    quantity: str
    sign: int
    value: float
    is_strict: bool = False

    @property
    def label(self) -> str:
        """A name alone is without its quotes."""
        return re.sub(r"""^(["'`])([^"'`]*)\1$""", r"\2", self.quantity)


def _bound(part: Comparison) -> Bound:
    left, right, sign = part.left, part.right, 1 if part.op in (ast.Lt, ast.LtE) else -1
    if not part.reads(left):
        left, right, sign = right, left, -sign
    if part.reads(right):
        left, right = ast.BinOp(left, ast.Sub(), right), ast.Constant(0)
    quantity, value = (part.rule.text_of(node) for node in (left, right))
    Formula(quantity, schema := part.rule.schema)  # which refuses dates
    number = float(Formula(value, schema)(np.zeros((1, len(schema.columns))))[0])
    return Bound(quantity, sign, number, part.is_strict)


def bounds(rule: Rule) -> list[Bound]:
    """Those that it requires of numbers. Alternatives and equalities have none."""
    try:
        return [_bound(part) for part in comparisons(rule) if not part.is_equality and part.reads()]
    except InboundsError:
        return []


def conjuncts(rule: Rule) -> list[str]:
    """The rule as several that must all hold, each with one bound at most."""
    return [rule.text_of(part) for part in required_parts(rule.tree)]

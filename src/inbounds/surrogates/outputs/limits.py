"""The rules on outputs, taken apart into limits on single quantities.

A quantity is an output, or an expression such as `lift / drag`. Each is learned on its own, and
their errors are taken to be independent. Conditions on one quantity are joined first, so that a band
or a placeholder is priced exactly; conditions on columns alone are not learned but evaluated.
"""

import ast
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate, pairwise, starmap
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from inbounds.domain.rules.expressions import COMPARISONS
from inbounds.domain.rules.lowering import MIRRORED
from inbounds.domain.rules.rules import Rule
from inbounds.trials.specification import Specification

LARGEST_WHOLE = 2.0**40  # every large float is a whole number, without being a count


class Limit(NamedTuple):
    """`holds` tells for a value of the quantity, and changes only at the `cuts`."""

    quantity: int
    cuts: frozenset[float]
    holds: Callable[[float], bool]

    def intervals(self, whole: bool) -> list[tuple[float, float]]:
        """Where it holds. For a `whole` quantity, each number owns half a unit on either side."""
        cuts = set(self.cuts)
        whole = whole and max(map(abs, cuts)) < LARGEST_WHOLE
        if whole:
            cuts = {edge for cut in cuts for edge in (math.ceil(cut) - 0.5, math.floor(cut) + 0.5)}
        found: list[tuple[float, float]] = []
        for low, high in pairwise([-math.inf, *sorted(cuts), math.inf]):
            step = 0.5 if whole else min((high - low) / 2, 1 + min(abs(low), abs(high)))
            if self.holds(high - step if low == -math.inf else low + step):
                found.append((found.pop()[0] if found and found[-1][1] == low else low, high))
        return found

    def chance(self, quantity: "Forecasted") -> Tensor:
        """P(it holds) = P(placeholder)·[it holds there] + (1 − P(placeholder))·Σ P(in each interval)."""
        score, cdf = quantity.score, quantity.cdf
        inside = 0 * quantity.placeholder_chance
        for low, high in self.intervals(quantity.is_whole):
            if high == math.inf:  # 1 − P(below) would round a far miss to 0
                inside = inside + (1 if low == -math.inf else cdf(-score(low)))
            else:
                inside = inside + cdf(score(high)) - (0 if low == -math.inf else cdf(score(low)))
        if quantity.placeholder is None:
            return inside
        is_special = quantity.placeholder_chance
        return inside * (1 - is_special) + is_special * self.holds(quantity.placeholder)


class Forecasted(NamedTuple):
    """A quantity's distribution at n rows: P(it is below a value) = `cdf`(`score`(that value)).

    That is, unless it is its `placeholder`. The `cdf` is symmetric about 0.
    """

    score: Callable[[float], Tensor]
    cdf: Callable[[Tensor], Tensor]
    is_whole: bool
    placeholder: float | None
    placeholder_chance: Tensor


class Exact(NamedTuple):
    rule: Rule
    node: ast.expr


class Group(NamedTuple):
    join: Callable[..., bool]  # `all` or `any`
    parts: list["Part"]


Part = Limit | Exact | Group


class Chances(Protocol):
    def chance(self, limit: Limit) -> Tensor: ...


def _joined(join: Callable[..., bool], parts: Sequence[Part]) -> Part:
    flat = [q for p in parts for q in (p.parts if isinstance(p, Group) and p.join is join else [p])]
    limits: dict[int, list[Limit]] = {}
    for part in flat:
        if isinstance(part, Limit):
            limits.setdefault(part.quantity, []).append(part)

    def merged(same: list[Limit]) -> Limit:
        cuts = frozenset[float]().union(*(each.cuts for each in same))
        return Limit(same[0].quantity, cuts, lambda y: join(each.holds(y) for each in same))

    found = [*map(merged, limits.values()), *(p for p in flat if not isinstance(p, Limit))]
    return found[0] if len(found) == 1 else Group(join, found)


def _negated(part: Part) -> Part:
    if isinstance(part, Limit):
        return part._replace(holds=lambda y: not part.holds(y))
    if isinstance(part, Exact):
        return Exact(part.rule, ast.UnaryOp(ast.Not(), part.node))
    return Group(any if part.join is all else all, list(map(_negated, part.parts)))


def _monotone_names(rule: Rule, node: ast.expr, slope: int) -> Iterator[tuple[str, int]]:
    """The names with which `slope` · `node` only rises (1) or only falls (−1), as far as its form shows."""
    match node:
        case ast.Name(id=name):
            yield rule.plain(name), slope
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            yield from _monotone_names(rule, operand, -slope)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as op, right=right):
            yield from _monotone_names(rule, left, slope)
            yield from _monotone_names(rule, right, slope if isinstance(op, ast.Add) else -slope)
        case (
            ast.BinOp(left=part, op=ast.Mult() | ast.Div(), right=ast.Constant())
            | ast.BinOp(left=ast.Constant(), op=ast.Mult(), right=part)
        ):
            yield from _monotone_names(rule, part, slope)
        case ast.Call(func=ast.Name(id="max" | "min"), args=parts):
            for part in parts:
                yield from _monotone_names(rule, part, slope)


class Limits:
    """The quantities are the outputs, in their order; the pieces of curves; and then the `derived` ones.

    `piece_counts` are those of some reductions; see `pieces`. A reduction is `divisible` if a rule or an aim
    would have each of its pieces low (or, of a least value, high). Those of the aims are `aimed`.
    """

    def __init__(
        self, specification: Specification, piece_counts: Mapping[str, int] | None = None
    ) -> None:
        self.names, self._columns = specification.names, len(specification.schema.columns)
        self.axes = specification.axes
        self._reductions, self.piece_counts = specification.reductions, dict(piece_counts or {})
        ends = list(accumulate(self.piece_counts.values(), initial=len(self.names)))
        self.pieces = dict(zip(self.piece_counts, starmap(range, pairwise(ends)), strict=True))
        self.first_derived = ends[-1]
        self.aimed = [
            name
            for aim, formula in zip(specification.aims, specification.formulas, strict=True)
            for name, slope in _monotone_names(formula, formula.tree, aim.sign)
            if name in self._reductions and self._reductions[name].sign == slope
        ]
        self.divisible = {name: self._reductions[name] for name in self.aimed}
        self.derived: dict[str, Exact] = {}
        self.rules = [self._part(rule, rule.tree) for rule in specification.rules]
        self.all_rules = _joined(all, self.rules)
        self.size = self.first_derived + len(self.derived)

    def _read(self, rule: Rule, node: ast.expr) -> tuple[set[int], Tensor]:
        """The columns and outputs that `node` reads, and its value if it reads none."""
        evaluation = rule.on(torch.zeros(0, self._columns + len(self.names), dtype=torch.float64))
        value = evaluation.term(node).cells
        return evaluation.used, value

    def _reads_outputs(self, rule: Rule, node: ast.expr) -> bool:
        return max(self._read(rule, node)[0], default=0) >= self._columns

    def _quantity(self, rule: Rule, node: ast.expr) -> int:
        used = self._read(rule, node)[0]
        if isinstance(node, ast.Name):
            return max(used) - self._columns
        key = repr((ast.dump(node), rule.quoted))
        self.derived.setdefault(key, Exact(rule, node))
        return self.first_derived + list(self.derived).index(key)

    def _part(self, rule: Rule, node: ast.expr) -> Part:
        if not self._reads_outputs(rule, node):
            return Exact(rule, node)
        match node:
            case ast.BoolOp(op=op, values=parts):
                return _joined(
                    any if isinstance(op, ast.Or) else all, [self._part(rule, p) for p in parts]
                )
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return _negated(self._part(rule, operand))
            case ast.Compare(left=left, ops=[ast.In() | ast.NotIn() as op], comparators=[options]):
                tests = [ast.Compare(left, [ast.Eq()], [each]) for each in vars(options)["elts"]]
                found = _joined(any, [self._part(rule, test) for test in tests])
                return found if isinstance(op, ast.In) else _negated(found)
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                return self._comparison(rule, left, type(op), right)
            case ast.Compare(left=left, ops=ops, comparators=rights):
                links = zip([left, *rights], ops, rights, strict=False)
                return _joined(
                    all, [self._part(rule, ast.Compare(a, [op], [b])) for a, op, b in links]
                )
        return Exact(rule, ast.Constant(False))  # empty(output): such a row is invalid anyway

    def _comparison(self, rule: Rule, left: ast.expr, op: type, right: ast.expr) -> Part:
        if not self._reads_outputs(rule, left):
            left, op, right = right, MIRRORED.get(op, op), left
        name = (
            left.func.id if isinstance(left, ast.Call) and isinstance(left.func, ast.Name) else ""
        )
        if (
            name in ("abs", "min", "max")
            and op in MIRRORED
            and not self._reads_outputs(rule, right)
        ):
            # Each argument is smoother than the whole, which has a kink where they meet.
            sides = [(each, op, right) for each in vars(left)["args"]]
            if name == "abs":
                sides.append((sides[0][0], MIRRORED[op], ast.UnaryOp(ast.USub(), right)))
            join = all if (op in (ast.Lt, ast.LtE)) == (name != "min") else any
            return _joined(
                join, [self._part(rule, ast.Compare(a, [o()], [b])) for a, o, b in sides]
            )
        used, value = self._read(rule, right)
        if used or not value.isfinite():
            left, value = ast.BinOp(left, ast.Sub(), right), torch.zeros(())
        cut, quantity = value.item(), self._quantity(rule, left)
        quantities: Sequence[int] = [quantity]
        reduction = (
            self._reductions.get(self.label(quantity)) if isinstance(left, ast.Name) else None
        )
        if reduction and op in {1: (ast.Lt, ast.LtE), -1: (ast.Gt, ast.GtE)}.get(
            reduction.sign, ()
        ):
            self.divisible[reduction.text] = reduction
            quantities = self.pieces.get(reduction.text, quantities)
        each = [Limit(k, frozenset([cut]), lambda y: COMPARISONS[op](y, cut)) for k in quantities]
        return _joined(all, each)

    def folded(self, quantities: np.ndarray) -> np.ndarray:
        """The outputs, (names, ...), from `quantities` (size, ...): each reduction is that of its pieces."""
        outputs = quantities[: len(self.names)].copy()
        for name, pieces in self.pieces.items():
            extreme = np.max if self._reductions[name].sign > 0 else np.min
            outputs[self.names.index(name)] = extreme(
                quantities[pieces.start : pieces.stop], axis=0
            )
        return outputs

    def by_piece(self, quantities: np.ndarray) -> np.ndarray:
        """(names, n, versions): the outputs, with each piece in turn in place of an aim's reduction.

        A cost is the greatest of its versions', each of which is smooth.
        """
        outputs, found = self.folded(quantities), []
        for name in filter(self.pieces.__contains__, self.aimed):
            versions = outputs[..., None].repeat(len(self.pieces[name]), 2)
            versions[self.names.index(name)] = quantities[self.pieces[name]].T
            found.append(versions)
        return np.concatenate(found or [outputs[..., None]], 2)

    def measure(self, values: np.ndarray, outputs: np.ndarray, *pieces: np.ndarray) -> np.ndarray:
        """Every quantity, shape (n, size)."""
        cells = torch.tensor(np.hstack([values, outputs]))
        derived = [rule.on(cells).term(node).cells.numpy() for rule, node in self.derived.values()]
        return np.column_stack([outputs, *pieces, *derived])

    def label(self, quantity: int) -> str:
        if quantity < len(self.names):
            return self.names[quantity]
        if quantity < self.first_derived:
            return next(name for name, pieces in self.pieces.items() if quantity in pieces)
        rule, node = list(self.derived.values())[quantity - self.first_derived]
        return rule.text_of(node)

    @property
    def needed(self) -> list[Part]:
        """The parts that must all hold."""
        rules = self.all_rules
        return rules.parts if isinstance(rules, Group) and rules.join is all else [rules]

    @property
    def has_alternatives(self) -> bool:
        """Whether a design can pass in separate ways, as by `or`, or in either of two bands."""
        return any(
            isinstance(part, Group)
            or (
                isinstance(part, Limit)
                and (len(part.intervals(False)) != 1 or self.singled_out(part.quantity))
            )
            for part in self.needed
        )

    def each(self, part: Part | None = None) -> list[Limit]:
        """The limits within `part`; by default all."""
        part = self.all_rules if part is None else part
        if isinstance(part, Group):
            return [limit for inner in part.parts for limit in self.each(inner)]
        return [part] if isinstance(part, Limit) else []

    def sole(self) -> dict[int, Limit]:
        """For each quantity that has just one limit, that limit."""
        counts = Counter(limit.quantity for limit in self.each())
        return {limit.quantity: limit for limit in self.each() if counts[limit.quantity] == 1}

    def edges(self) -> dict[int, list[float]]:
        """For each quantity with a limit, the values at which passing turns to failing."""
        found: dict[int, list[float]] = {}
        for limit in self.each():
            ends = [end for interval in limit.intervals(False) for end in interval]
            found.setdefault(limit.quantity, []).extend(filter(math.isfinite, ends))
        return found

    def singled_out(self, quantity: int) -> set[float]:
        """The values that a rule treats unlike those on either side, as in `or gap == -1`."""
        return {
            cut
            for limit in self.each()
            for cut in limit.cuts
            if limit.quantity == quantity
            and limit.holds(np.nextafter(cut, -math.inf))
            == limit.holds(np.nextafter(cut, math.inf))
            != limit.holds(cut)
        }

    def chance(self, part: Part, values: Tensor, chances: Chances) -> Tensor:
        if isinstance(part, Limit):
            return chances.chance(part)
        if isinstance(part, Exact):
            holds = part.rule.on(values).term(part.node).cells == 1
            return holds + 0 * values[:, 0].isnan().double()  # one for each row, even if constant
        inner = [self.chance(each, values, chances) for each in part.parts]
        sure = 1 if inner else torch.ones_like(values[:, 0])  # as with no limits at all
        whole = math.prod(inner if part.join is all else [1 - each for each in inner], start=sure)
        return torch.as_tensor(whole if part.join is all else 1 - whole)

"""The value of a reduction (see `lowering`) for one call, on that call's own points."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from inbounds.domain.curves import Curve
from inbounds.domain.rules.expressions import Evaluation, Term
from inbounds.domain.rules.lowering import names_in, pointwise_nodes, reducer_of
from inbounds.domain.schema import Schema
from inbounds.errors import InboundsError

END_TOLERANCE = 1e-6  # of a window's end, since a solver prints its axis with few digits
EVEN_TOLERANCE = 0.02  # of a step: an axis whose steps differ less is evenly spaced


class CallOutputs(NamedTuple):
    """One call: its `row` of values, and the `numbers` and `curves` that it gave."""

    row: np.ndarray
    numbers: Mapping[str, float]
    curves: Mapping[str, Curve]


class Trouble(Enum):
    SHORT = auto()  # the curve covers only part of the window
    EMPTY = auto()  # none of its points is in the window
    MISUSE = auto()  # the expression can have no value for any call


class Undefined(Exception):
    """The reduction has no value for this call."""

    def __init__(self, trouble: Trouble, message: str) -> None:
        super().__init__(message)
        self.trouble = trouble


class Reduced(NamedTuple):
    """`where` is the place on the axis of a greatest or least value. It is NaN for any other."""

    value: float
    where: float = np.nan
    undefined: Undefined | None = None


def _mean(axis: np.ndarray, values: np.ndarray) -> float:
    """Of the points, if they are evenly spaced in the axis or its logarithm; or else over the axis."""
    for steps in map(np.diff, (axis, np.log(axis))):
        if len(steps) <= 1 or np.ptp(steps) <= EVEN_TOLERANCE * steps.min():
            return float(values.mean())
    return float(np.trapezoid(values, axis) / np.ptp(axis))


def _extreme(axis: np.ndarray, values: np.ndarray, place: np.intp) -> Reduced:
    """The argmax or argmin of values with a NaN is that NaN's place."""
    return Reduced(values[place], np.nan if np.isnan(values[place]) else axis[place])


_REDUCERS: dict[str, Callable[[np.ndarray, np.ndarray], Reduced]] = {
    "max": lambda x, y: _extreme(x, y, y.argmax()),
    "min": lambda x, y: _extreme(x, y, y.argmin()),
    "margin": lambda x, y: _extreme(x, y, y.argmin()),
    "argmax": lambda x, y: Reduced(_extreme(x, y, y.argmax()).where),
    "argmin": lambda x, y: Reduced(_extreme(x, y, y.argmin()).where),
    "mean": lambda x, y: Reduced(_mean(x, y)),
    "rms": lambda x, y: Reduced(_mean(x, y * y) ** 0.5),
}


def _tolerance(axis: np.ndarray, end: float) -> float:
    """How far from the `end` of a window a point still counts as on it. It is less than a step."""
    place = int(np.clip(np.searchsorted(axis, end), 1, max(1, len(axis) - 1)))
    step = np.ptp(axis[place - 1 : place + 1])
    if not end:  # a transient's first point may be its first step
        return float(min(step, np.ptp(axis) / 100)) if axis[0] > 0 else 0.0
    return float(min(END_TOLERANCE * abs(end), step / 4))


def require_covered(axis: np.ndarray, low: float, high: float, name: str) -> None:
    """Raise `Undefined` unless the `axis` reaches each of the ends that is finite."""
    starts_late = np.isfinite(low) and axis[0] > low + _tolerance(axis, low)
    if starts_late or (np.isfinite(high) and axis[-1] < high - _tolerance(axis, high)):
        is_outside = high < axis[0] or low > axis[-1]
        raise Undefined(
            Trouble.EMPTY if is_outside else Trouble.SHORT,
            f"{name} runs from {axis[0]:.6g} to {axis[-1]:.6g}, and stops short of "
            f"{low if starts_late else high:.6g}",
        )


class _Pointwise(Evaluation):
    """Evaluates the expression `node` at each point of its curves that lies within its window."""

    def __init__(self, owner: "Reduction", call: CallOutputs, node: ast.expr) -> None:
        super().__init__(owner.title, owner.quoted, owner.schema, torch.tensor(call.row[None]))
        self._owner, self._outputs, nodes = owner, call, list(pointwise_nodes(node))
        names = [owner.plain(each.id) for each in nodes if isinstance(each, ast.Name)]
        self._curves = {name: call.curves[name] for name in names if name in call.curves}
        self._along = {curve.along for curve in self._curves.values()}
        self.axis, self._inside = np.zeros(0), slice(0, 0)
        if self._curves:
            self._select([each.slice for each in nodes if isinstance(each, ast.Subscript)])

    def _select(self, windows: list[ast.expr]) -> None:
        (name, curve), *others = self._curves.items()
        for other, each in others:
            if not np.array_equal(each.axis, curve.axis):
                raise Undefined(Trouble.MISUSE, f"{name} and {other} have different points")
        ends = {
            (self.number(each.lower, -np.inf), self.number(each.upper, np.inf))
            for each in windows
            if isinstance(each, ast.Slice)
        }
        if len(ends) > 1:
            raise Undefined(Trouble.MISUSE, "it joins two different windows point by point")
        (low, high), axis = ends.pop() if ends else (-np.inf, np.inf), curve.axis
        first = int(np.searchsorted(axis, low - _tolerance(axis, low)))
        last = int(np.searchsorted(axis, high + _tolerance(axis, high), "right"))
        self._inside = slice(first, last)
        self.axis = axis[self._inside]
        if not len(self.axis):
            raise Undefined(
                Trouble.EMPTY,
                f"the window from {low:.6g} to {high:.6g} is empty: it holds no point of {name}, "
                f"which runs from {axis[0]:.6g} to {axis[-1]:.6g}",
            )
        require_covered(axis, low, high, name)
        self._whole_axis, self._ends = axis, np.clip([low, high], axis[0], axis[-1])

    def integral(self, node: ast.expr) -> float:
        """By the trapezoidal rule, with the window's ends interpolated."""
        self._inside = slice(max(0, self._inside.start - 1), self._inside.stop + 1)
        self.axis = self._whole_axis[self._inside]
        values = np.broadcast_to(self.of_kind("number", node).cells.numpy(), self.axis.shape)
        places = np.unique(self.axis.clip(*self._ends))
        return float(np.trapezoid(np.interp(places, self.axis, values), places))

    def margins(self, node: ast.expr) -> Tensor:
        """The `slack` of a whole condition, which must say for itself where it applies."""
        nodes = list(pointwise_nodes(node))
        windowed = [each.value for each in nodes if isinstance(each, ast.Subscript)]
        curves = [each for each in nodes if self._plain(each) in self._curves]
        if windowed and not all(any(each in ast.walk(w) for w in windowed) for each in curves):
            raise Undefined(Trouble.MISUSE, "under `or` or `not`, give every curve the same window")
        slacks, names = self.slack(node), set(map(self._plain, nodes)) - {None}
        is_mask = names & self._along and not self.used and not names & {*self._outputs.numbers}
        if is_mask and slacks.isposinf().all():
            raise Undefined(
                Trouble.EMPTY, f"its mask is empty from {self.axis[0]:.6g} to {self.axis[-1]:.6g}"
            )
        return slacks

    def _plain(self, node: ast.AST) -> str | None:
        return self._owner.plain(node.id) if isinstance(node, ast.Name) else None

    def number(self, node: ast.expr | None, default: float = np.nan) -> float:
        if node is None:
            return default
        inner = _Pointwise(self._owner, self._outputs, node)
        if len(inner.axis):
            raise Undefined(Trouble.MISUSE, "a place on the axis must be a number, not a curve")
        return inner.of_kind("number", node).cells.item()

    def term(self, node: ast.expr) -> Term:
        if reducer_of(node):
            return _term(_reduce(self._owner, self._outputs, node).value)
        if isinstance(node, ast.Subscript):
            return self.term(node.value)
        if (name := self._plain(node)) is None:
            return super().term(node)
        if name in self._curves:
            return _term(self._curves[name].values[self._inside])
        if name in self._along:
            if name in self._outputs.numbers or name in self._schema.names:
                raise Undefined(Trouble.MISUSE, f"{name!r} names both an axis and a number")
            return _term(self.axis)
        return (
            _term(self._outputs.numbers[name])
            if name in self._outputs.numbers
            else super().term(node)
        )

    def _holds(self, node: ast.expr) -> Tensor:
        return self.of_kind("truth", node).cells == 1

    def slack(self, node: ast.expr) -> Tensor:
        """Of a condition: at least 0 where it holds. One on the axis alone is infinite either way."""
        match node:
            case ast.BoolOp(op=op, values=parts):
                each = torch.stack(torch.broadcast_tensors(*map(self.slack, parts)))
                gap = each.amax(0) if isinstance(op, ast.Or) else each.amin(0)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                gap = self.slack(operand)
            case ast.Compare(left=first, ops=ops, comparators=others) if self._is_graded(node, ops):
                sides = [self.term(each).cells for each in (first, *others)]
                gaps = torch.broadcast_tensors(*map(torch.sub, sides, sides[1:]))
                gap = torch.stack(gaps).abs().amin(0).nan_to_num(torch.inf, torch.inf)
            case _:
                gap = torch.tensor(torch.inf, dtype=torch.float64)
        return torch.where(self._holds(node), gap.abs(), -gap.abs().clamp(min=1e-300))

    def _is_graded(self, node: ast.expr, ops: list[ast.cmpop]) -> bool:
        is_ordering = all(isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for op in ops)
        return is_ordering and any(self._owner.plain(n) in self._curves for n in names_in(node))


def _term(cells: np.ndarray | float) -> Term:
    return Term("number", torch.tensor(cells, dtype=torch.float64))


def _profile(
    owner: "Reduction", call: CallOutputs, node: ast.expr
) -> tuple[np.ndarray, np.ndarray]:
    function, argument = reducer_of(node) or ("", node)
    points = _Pointwise(owner, call, argument)
    if not len(points.axis):
        names = ", ".join(map(owner.plain, names_in(argument)))
        raise Undefined(Trouble.MISUSE, f"a curve is needed, but it has only numbers: {names}")
    cells = (
        points.margins(argument)
        if function == "margin"
        else points.of_kind("number", argument).cells
    )
    return points.axis, np.broadcast_to(cells.numpy(), points.axis.shape)


def _reduce(owner: "Reduction", call: CallOutputs, node: ast.expr) -> Reduced:
    axis, values = _profile(owner, call, node)
    if isinstance(node, ast.Subscript):
        place = _Pointwise(owner, call, node.slice).number(node.slice)
        require_covered(axis, place, place, owner.plain(names_in(node)[0]))
        return Reduced(float(np.interp(place, axis, values)))
    assert isinstance(node, ast.Call)
    with np.errstate(all="ignore"):
        if (function := ast.unparse(node.func)) == "integral":
            return Reduced(_Pointwise(owner, call, node.args[0]).integral(node.args[0]))
        return _REDUCERS[function](axis, values)


@dataclass(frozen=True)
class Reduction:
    """`node` is part of the rule with this `title` and these `quoted` texts, on columns of the `schema`.

    `sources` are the names in it that are no columns: outputs, and perhaps an axis.
    """

    text: str
    node: ast.expr
    sources: tuple[str, ...]
    title: str
    quoted: dict[str, str]
    schema: Schema

    def plain(self, name: str) -> str:
        return self.quoted[name][1:-1] if name in self.quoted else name

    @cached_property
    def sign(self) -> int:
        """1 if it is the greatest value of its `profile`, −1 if the least, and else 0."""
        function, _ = reducer_of(self.node) or ("", None)
        return {"max": 1, "min": -1, "margin": -1}.get(function, 0)

    def profile(self, call: CallOutputs) -> tuple[np.ndarray, np.ndarray]:
        """The axis, and the values that are reduced. It raises `Undefined`."""
        return _profile(self, call, self.node)

    def first_curve(self, call: CallOutputs) -> str | None:
        return next((name for name in self.sources if name in call.curves), None)

    def memo(self, call: CallOutputs) -> dict[str, Any]:
        """A place to keep what follows from it for this call, for as long as the call's curve lasts."""
        if not (name := self.first_curve(call)):
            return {}
        others = tuple(repr(call.numbers.get(each)) for each in self.sources)
        key = self.text, call.row.tobytes(), others
        return call.curves[name].memo.setdefault(key, {})

    def __call__(self, call: CallOutputs) -> Reduced:
        """It never raises, since a call is judged before it is stored."""
        if "reduced" not in (memo := self.memo(call)):
            try:
                memo["reduced"] = _reduce(self, call, self.node)
            except Undefined as undefined:
                memo["reduced"] = Reduced(np.nan, undefined=undefined.with_traceback(None))
            except InboundsError as error:
                cause = str(error).removeprefix(f"In {self.title}: ").rstrip(".")
                memo["reduced"] = Reduced(np.nan, undefined=Undefined(Trouble.MISUSE, cause))
        found: Reduced = memo["reduced"]
        return found

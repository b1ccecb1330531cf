"""What the nodes of a rule's syntax tree mean. Each node is evaluated once, on float64 tensors."""

import ast
import operator
import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from inbounds.domain.columns import Column
from inbounds.domain.rules import rounding
from inbounds.domain.rules.lowering import REDUCERS
from inbounds.domain.rules.rounding import Inexact
from inbounds.domain.schema import Schema
from inbounds.errors import InboundsError, suggestion

SECONDS = {"weeks": 604_800, "days": 86_400, "hours": 3_600, "minutes": 60, "seconds": 1}


def _rounded(x: Tensor, digits: Any = 0.0) -> Tensor:
    return (x * 10**digits).round() / 10**digits


_ARITHMETIC: dict[type, Callable[[Inexact, Inexact], Inexact]] = {
    ast.Add: rounding.add,
    ast.Sub: rounding.subtract,
    ast.Mult: rounding.multiply,
    ast.Div: rounding.divide,
    ast.Pow: rounding.power,
    ast.FloorDiv: rounding.floor_divide,
    ast.Mod: rounding.remainder,
}
COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_OF_ONE_NUMBER = "abs sqrt exp log log2 log10 sin cos tan asin acos atan tanh floor ceil"
FUNCTIONS: dict[str, tuple[Callable[..., Any], range]] = {
    **{name: (getattr(torch, name), range(1, 2)) for name in _OF_ONE_NUMBER.split()},
    "sign": (lambda x: torch.where(x.isnan(), x, x.sign()), range(1, 2)),
    "degrees": (torch.rad2deg, range(1, 2)),
    "radians": (torch.deg2rad, range(1, 2)),
    "atan2": (torch.atan2, range(2, 3)),
    "hypot": (torch.hypot, range(2, 3)),
    "pow": (torch.pow, range(2, 3)),
    "round": (_rounded, range(1, 3)),
    "min": (lambda *parts: reduce(torch.minimum, parts), range(2, 100)),
    "max": (lambda *parts: reduce(torch.maximum, parts), range(2, 100)),
    "sum": (lambda *parts: reduce(torch.add, parts), range(1, 500)),
}
_CONSTANTS = {"pi": torch.pi, "true": 1.0, "false": 0.0}
# What sums and differences that involve time give.
_TIMES: dict[tuple[str, type, str], str] = {
    ("date", ast.Sub, "date"): "duration",
    ("date", ast.Sub, "duration"): "date",
    ("date", ast.Add, "duration"): "date",
    ("duration", ast.Add, "date"): "date",
    ("duration", ast.Add, "duration"): "duration",
    ("duration", ast.Sub, "duration"): "duration",
    ("duration", ast.Mult, "number"): "duration",
    ("number", ast.Mult, "duration"): "duration",
    ("duration", ast.Div, "number"): "duration",
    ("duration", ast.Div, "duration"): "number",
}


class UnknownName(InboundsError):
    """A rule names something that is not a column. It may be a simulator's output."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


class Term(NamedTuple):
    """`kind` is "number", "truth", "text", "date" or "duration". Unknown cells are NaN.

    `error` bounds the rounding of a computed term, and is None for any other. `column` is the one
    that the term comes from, and `quoted` its text if it was written in quotes. It is
    `absent` where it hangs on a column that does not apply.
    """

    kind: str
    cells: Tensor
    error: Tensor | None = None
    column: Column | None = None
    quoted: str | None = None
    absent: Tensor | None = None

    @property
    def inexact(self) -> Inexact:
        error = rounding.own_error(self.cells) if self.error is None else self.error
        return Inexact(self.cells, error)


def _number(value: Any) -> Tensor:
    return torch.tensor(value, dtype=torch.float64)


def _truth(holds: Tensor, unknown: Tensor) -> Term:
    return Term("truth", torch.where(unknown, torch.nan, holds.double()))


def _negated(truth: Term) -> Term:
    return Term("truth", 1 - truth.cells, absent=truth.absent)


def _combine(truths: Sequence[Term], decisive: int) -> Term:
    """`and` (one 0 decides) or `or` (one 1 decides), in three-valued logic."""
    decided = reduce(torch.logical_or, [truth.cells == decisive for truth in truths])
    unknown = reduce(torch.logical_or, [truth.cells.isnan() for truth in truths])
    whole = _truth(decided if decisive else ~decided, unknown & ~decided)
    if (absent := _absent(truths)) is None:
        return whole
    for truth in truths:  # a part that is unknown for another reason leaves the whole in doubt
        absent = absent & (~truth.cells.isnan() | (False if truth.absent is None else truth.absent))
    return whole._replace(absent=absent & ~decided)


def _absent(terms: Sequence[Term]) -> Tensor | None:
    masks = [term.absent for term in terms if term.absent is not None]
    return reduce(torch.logical_or, masks) if masks else None


def _in_a_sum(term: Term) -> Term:
    """What does not apply adds nothing."""
    if term.absent is None:
        return term
    return term._replace(cells=torch.where(term.absent, 0, term.cells), absent=None)


def _timed(term: Term, other: Term) -> Term:
    """A column of durations is a number of seconds, except beside a date or a duration."""
    spans = term.kind == "number" and term.column and term.column.kind == "duration"
    return term._replace(kind="duration") if spans and other.kind in ("date", "duration") else term


class Evaluation:
    """A rule's nodes on `values`. `quoted` maps stand-in names to quoted texts; errors name `title`."""

    def __init__(self, title: str, quoted: dict[str, str], schema: Schema, values: Tensor) -> None:
        self._title, self._quoted, self._schema, self._values = title, quoted, schema, values
        self._codes: dict[str, int] = {}  # of texts, so that any two can be compared
        self._reads = Counter[int]()
        self.properties: set[str] = set()  # a catalogue's columns that are named without it

    @property
    def used(self) -> set[int]:
        """The columns read so far."""
        return set(+self._reads)

    def _error(self, problem: str) -> InboundsError:
        return InboundsError(f"In {self._title}: {problem}")

    def _unknown(self, name: str) -> InboundsError:
        problem = f"there is no column {name!r}. {suggestion(name, self._schema.names)}"
        return UnknownName(str(self._error(problem)), name)

    def _text_term(self, text: str) -> Term:
        return Term("text", _number(self._codes.setdefault(text, len(self._codes))), quoted=text)

    def _known(self, node: ast.expr) -> Term:
        term = self.term(node)
        if term.kind == "text" and term.column is None:
            raise self._unknown(term.quoted or "")
        return term

    def _as(self, kind: str, term: Term) -> Term:
        if term.kind == kind or (kind, term.kind) == ("number", "truth"):
            return term
        wanted = {"truth": "a condition, such as a < b,", "number": "a number"}[kind]
        raise self._error(f"{wanted} is needed where it has a {term.kind} value.")

    def of_kind(self, kind: str, node: ast.expr) -> Term:
        return self._as(kind, self._known(node))

    def term(self, node: ast.expr) -> Term:
        match node:
            case ast.Constant(value=int() | float() as value):
                return Term("truth" if isinstance(value, bool) else "number", _number(float(value)))
            case ast.Name(id=name):
                return self._name(name)
            case ast.Attribute(value=ast.Name(id=owner), attr=name):
                owner, name = (self._quoted.get(x, f" {x} ")[1:-1] for x in (owner, name))
                return self._property(name, owner) or self._name(f"{owner}.{name}")
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return _negated(self.of_kind("truth", operand))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                term = self.of_kind("number", operand)
                cells = -term.cells if isinstance(sign, ast.USub) else term.cells
                return Term("number", cells, term.error, absent=term.absent)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                return self._arithmetic(self._known(left), type(op), self._known(right))
            case ast.BoolOp(op=op, values=operands):
                parts = [self.of_kind("truth", each) for each in operands]
                return _combine(parts, decisive=int(isinstance(op, ast.Or)))
            case ast.Compare(left=left, ops=ops, comparators=rights):
                return self._chain(self.term(left), ops, rights)
            case ast.Call(func=ast.Name(id="empty"), args=[operand], keywords=[]):
                return Term("truth", self._known(operand).cells.isnan().double())
            case ast.Call(func=ast.Name(id=name), args=operands, keywords=[]):
                return self._call(name, operands)
        raise self._error(
            "only columns, numbers, quoted text, arithmetic, comparisons, and, or, not, "
            "in [...] and maths functions are allowed."
        )

    def _arithmetic(self, a: Term, op: type, b: Term) -> Term:
        a, b = _timed(a, b), _timed(b, a)
        if not (kind := _TIMES.get((a.kind, op, b.kind))):
            kind, a, b = "number", self._as("number", a), self._as("number", b)
        if op in (ast.Add, ast.Sub):
            a, b = _in_a_sum(a), _in_a_sum(b)
        cells, error = _ARITHMETIC[op](a.inexact, b.inexact)
        column = (a.column or b.column) if kind == "date" else None
        return Term(kind, cells, error, column, absent=_absent([a, b]))

    def _call(self, name: str, operands: list[ast.expr]) -> Term:
        if name in SECONDS and len(operands) == 1:  # from a number to a duration, or back
            term = _timed(self._known(operands[0]), Term("duration", _number(0.0)))
            if term.kind == "duration":
                return Term("number", term.cells / SECONDS[name])
            return Term("duration", self._as("number", term).cells * SECONDS[name])
        if name not in FUNCTIONS:
            known = [*FUNCTIONS, *SECONDS, "empty", *REDUCERS]
            is_at_a_place = len(operands) == 1 and isinstance(operands[0], ast.Constant)
            hint = f" For a curve's value, write {name}[...]." if is_at_a_place else ""
            raise self._error(f"there is no function {name!r}. {suggestion(name, known)}{hint}")
        function, counts = FUNCTIONS[name]
        if len(operands) not in counts:
            raise self._error(f"{name} does not take {len(operands)} values.")
        terms = [self._known(each) for each in operands]
        if name == "abs" and terms[0].kind == "duration":
            return terms[0]._replace(cells=terms[0].cells.abs())
        terms = list(map(_in_a_sum, terms)) if name == "sum" else terms
        numbers = [self._as("number", term).inexact for term in terms]
        cells = function(*(number.value for number in numbers))
        error = rounding.function_error(name, cells, numbers)
        return Term("number", cells, error, absent=_absent(terms))

    def _name(self, name: str) -> Term:
        quoted = self._quoted.get(name)
        name, text = (quoted[1:-1], quoted[0] != "`") if quoted else (name, False)
        for i, column in enumerate(self._schema.columns):
            if name in (
                str(column.name),
                f"x{column.name}" if self._schema.kind != "frame" else None,
            ):
                self._reads[i] += 1
                cells = self._values[:, i]
                return self._column(column, cells)._replace(
                    quoted=name if text else None, absent=cells.isnan() if column.when else None
                )
        if term := self._property(name):
            return term._replace(quoted=name if text else None)
        if text:
            return self._text_term(name)
        if name.lower() in _CONSTANTS:
            return Term(
                "number" if name.lower() == "pi" else "truth", _number(_CONSTANTS[name.lower()])
            )
        raise self._unknown(name)

    def _property(self, name: str, owner: str | None = None) -> Term | None:
        """Of the part that a row has from a catalogue."""
        columns = self._schema.columns
        owners = [
            i for i, c in enumerate(columns) if name in c.described and owner in (None, c.name)
        ]
        if len(owners) > 1:
            raise self._error(
                f"several catalogues have {name!r}. Say which, as in {columns[owners[0]].name}.{name}."
            )
        if not owners:
            return None
        self._reads[owners[0]] += 1
        self.properties |= set() if owner else {name}
        column, parts = columns[owners[0]], self._values[:, owners[0]]
        described, listed = column.properties[name]
        cells = _number(listed)[torch.where(parts >= 0, parts, len(column.levels)).long()]
        absent = parts.isnan() if column.when else None
        return self._column(described, cells)._replace(absent=absent)

    def _column(self, column: Column, cells: Tensor) -> Term:
        if column.kind != "category":
            return Term("date" if column.kind == "date" else "number", cells, column=column)
        kind, levels = "truth" if column.type_name == "boolean" else "number", column.levels
        if any(isinstance(level, str) for level in levels):
            kind = "text"
            levels = [self._codes.setdefault(str(each), len(self._codes)) for each in levels]
        places = torch.where(cells.isnan() | (cells < 0), len(levels), cells).long()
        return Term(kind, _number([*levels, torch.nan])[places], column=column)

    def _chain(self, left: Term, ops: list[ast.cmpop], rights: list[ast.expr]) -> Term:
        links = []
        for op, right in zip(ops, rights, strict=True):
            if not isinstance(op, ast.In | ast.NotIn):
                links.append(self._compare(left, type(op), left := self.term(right)))
                continue
            if not isinstance(right, ast.List | ast.Tuple | ast.Set) or not right.elts:
                raise self._error("`in` needs a list, as in size in [1, 2].")
            if right is not rights[-1]:
                raise self._error("nothing can be compared with a list; join the parts by `and`.")
            found = _combine(
                [self._compare(left, ast.Eq, self.term(item)) for item in right.elts], 1
            )
            links.append(found if isinstance(op, ast.In) else _negated(found))
        return _combine(links, decisive=0)

    def _compare(self, a: Term, op: type, b: Term) -> Term:
        if op not in COMPARISONS:
            raise self._error("use == or != to compare, and empty(column) for empty cells.")
        a, b = self._beside(_timed(a, b), b), self._beside(_timed(b, a), a)
        kinds = {"number" if term.kind == "truth" else term.kind for term in (a, b)}
        if kinds == {"duration", "number"}:
            if not any(
                term.kind == "number" and not term.cells.ndim and term.cells == 0 for term in (a, b)
            ):
                raise self._error("a span of time needs a unit, as in end - start <= 14 days.")
        elif len(kinds) > 1 or (kinds == {"text"} and op not in (ast.Eq, ast.NotEq)):
            raise self._error(f"a {a.kind} value and a {b.kind} value cannot be compared that way.")
        equal = a.cells == b.cells
        if a.error is not None or b.error is not None:
            equal = equal | rounding.tied(a.inexact, b.inexact)
        gap = torch.where(equal, 0, a.cells - b.cells)
        truth = _truth(COMPARISONS[op](gap, 0), a.cells.isnan() | b.cells.isnan())
        return truth._replace(absent=_absent([a, b]))

    def _beside(self, term: Term, other: Term) -> Term:
        """Read quoted text by what it is compared with: a category, a time or a misspelt column."""
        text, column = term.quoted, other.column
        levels = list(map(str, column.levels)) if column and other.kind == "text" else None
        if text is not None and levels is not None and text in levels:
            self._reads.subtract(
                i for i, each in enumerate(self._schema.columns) if each is term.column
            )
            return self._text_term(text)
        if text is None or term.column is not None:
            return term
        if levels is not None:
            raise self._error(f"there is no category {text!r}. {suggestion(text, levels)}")
        if column and other.kind == "date" and re.match(r"\d{4}-\d\d-\d\d", text):
            return Term("date", _number(column.moment(text)))
        clock = re.fullmatch(r"\d\d?:\d\d(:\d\d)?", text)
        timed = other.kind == "duration" or (column and column.kind == "duration")
        if timed and (clock or re.fullmatch(r"[\d.]+ *[A-Za-z]+", text)):
            span = pd.Timedelta(text + ":00" if clock and not clock[1] else text)
            return Term(other.kind, _number(span.total_seconds()))
        raise self._unknown(text)

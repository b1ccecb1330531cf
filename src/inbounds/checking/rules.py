"""Rules without code, such as `low <= high and "Wall thickness" > 0.5`.

Python's parser builds the syntax tree, and only the node types handled here are accepted. Nothing
is ever compiled or evaluated as Python.
"""

import ast
import operator
import re
import warnings
from collections.abc import Callable, Sequence
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inbounds.data.schema import Schema
from inbounds.errors import InboundsError, suggestion
from inbounds.files.text import read_text

MAX_LENGTH = 2_000
ROUNDING = 1e-12  # 0.1 + 0.2 == 0.3 must hold in a rule

_QUOTED = re.compile(r"""("[^"]*"|'[^']*'|`[^`]*`)""")
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.FloorDiv: lambda a, b: np.floor(np.round(a / b, 9)),
    ast.Mod: lambda a, b: np.round(a / b, 9) % 1 * b,
}
_COMPARISONS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_OF_ONE_NUMBER = (
    "abs sqrt exp log log2 log10 sin cos tan asin acos atan tanh floor ceil sign degrees radians"
)
_FUNCTIONS: dict[str, tuple[Callable[..., Any], range]] = {
    **{name: (getattr(np, name), range(1, 2)) for name in _OF_ONE_NUMBER.split()},
    "atan2": (np.arctan2, range(2, 3)),
    "hypot": (np.hypot, range(2, 3)),
    "pow": (np.power, range(2, 3)),
    "round": (lambda x, digits=0.0: np.round(x * 10**digits) / 10**digits, range(1, 3)),
    "min": (lambda *parts: reduce(np.minimum, parts), range(2, 100)),
    "max": (lambda *parts: reduce(np.maximum, parts), range(2, 100)),
    "sum": (lambda *parts: reduce(np.add, parts), range(1, 500)),
}
_CONSTANTS = {"pi": np.pi, "true": 1.0, "false": 0.0}


class _Term(NamedTuple):
    """`kind` is "number", "truth", "text" or "date". A truth is 1, 0, or NaN when unknown.

    `size` bounds the numbers that went into a computed term, and so its rounding error.
    """

    kind: str
    cells: np.ndarray
    size: Any = 0.0
    levels: Sequence[Any] | None = None


def _truth(holds: Any, unknown: Any = False) -> _Term:
    return _Term("truth", np.where(unknown, np.nan, holds))


class Rule:
    """One rule, checked against a table's columns when it is made."""

    def __init__(self, text: str, schema: Schema) -> None:
        self.text, self._schema = text, schema
        self._quoted: dict[str, str] = {}
        if schema.is_image:
            raise InboundsError("Rules apply to tables. For images, give a checker.")
        if not isinstance(text, str) or len(text) > MAX_LENGTH:
            raise InboundsError(f"A rule is a text of at most {MAX_LENGTH:,} characters.")
        parts = _QUOTED.split(text.translate(str.maketrans("“”‘’−×", "\"\"''-*")))
        for i, part in enumerate(parts):
            if i % 2:
                parts[i] = f" _quoted_{i} "
                self._quoted[parts[i].strip()] = part
            else:
                for typed, meant in {"≤": "<=", "≥": ">=", "≠": "!=", "^": "**"}.items():
                    part = part.replace(typed, meant)
                part = re.sub(r"(?<![<>=!])=(?!=)", "==", part)
                parts[i] = re.sub(r"\b(AND|OR|NOT|IN)\b", lambda word: word[0].lower(), part)
        try:
            with warnings.catch_warnings(action="ignore"):
                self._tree = ast.parse(" ".join("".join(parts).split()), mode="eval").body
            self(np.zeros((0, len(schema.columns))))
        except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError) as error:
            raise self._error(
                "it is not a well-formed expression. Put a column name that has spaces or "
                'symbols in quotes, as in "Wall thickness" > 2.'
            ) from error

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """One boolean a row. A rule whose outcome hangs on an empty cell does not hold."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(
                self._of_kind("truth", self._tree, values).cells == 1, len(values)
            )

    def _error(self, problem: str) -> InboundsError:
        return InboundsError(f"In the rule {self.text[:200]!r}: {problem}")

    def _of_kind(self, kind: str, node: ast.expr, values: np.ndarray) -> _Term:
        term = self._term(node, values)
        if term.kind == kind or (kind, term.kind) == ("number", "truth"):
            return term
        if kind == "number" and term.kind == "text" and term.levels is None:
            raise self._unknown(str(term.cells.item()))
        wanted = {"truth": "a condition, such as a < b,", "number": "a number"}[kind]
        raise self._error(f"{wanted} is needed where it has a {term.kind} value.")

    def _unknown(self, name: str) -> InboundsError:
        return self._error(f"there is no column {name!r}. {suggestion(name, self._schema.names)}")

    def _term(self, node: ast.expr, values: np.ndarray) -> _Term:
        def numbers(*nodes: ast.expr) -> list[_Term]:
            return [self._of_kind("number", each, values) for each in nodes]

        match node:
            case ast.Constant(value=bool() as value):
                return _truth(value)
            case ast.Constant(value=int() | float() as value):
                return _Term("number", np.array(float(value)))
            case ast.Name(id=name):
                return self._name(name, values)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return _Term("truth", 1 - self._of_kind("truth", operand, values).cells)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                (term,) = numbers(operand)
                return _Term(
                    "number", -term.cells if isinstance(sign, ast.USub) else term.cells, term.size
                )
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                a, b = numbers(left, right)
                cells = _ARITHMETIC[type(op)](a.cells, b.cells)
                added = isinstance(op, ast.Add | ast.Sub)
                return _Term("number", cells, abs(cells) + added * (abs(a.cells) + a.size + b.size))
            case ast.BoolOp(op=op, values=operands):
                parts = [self._of_kind("truth", each, values).cells for each in operands]
                return _combine(parts, decisive=int(isinstance(op, ast.Or)))
            case ast.Compare(left=left, ops=ops, comparators=rights):
                links = zip([left, *rights], ops, rights, strict=False)
                return _combine([self._link(*link, values).cells for link in links], decisive=0)
            case ast.Call(func=ast.Name(id="empty"), args=[operand], keywords=[]):
                term = self._term(operand, values)
                if term.kind == "text" and term.levels is None:
                    raise self._unknown(str(term.cells.item()))
                return _truth(pd.isna(term.cells))
            case ast.Call(func=ast.Name(id=name), args=operands, keywords=[]):
                if name not in _FUNCTIONS:
                    known = [*_FUNCTIONS, "empty"]
                    raise self._error(f"there is no function {name!r}. {suggestion(name, known)}")
                function, counts = _FUNCTIONS[name]
                if len(operands) not in counts:
                    raise self._error(f"{name} does not take {len(operands)} values.")
                terms = numbers(*operands)
                cells = function(*(term.cells for term in terms))
                return _Term("number", cells, abs(cells) + sum(term.size for term in terms))
        raise self._error(
            "only columns, numbers, quoted text, arithmetic, comparisons, and, or, not, "
            "in [...] and maths functions are allowed."
        )

    def _name(self, name: str, values: np.ndarray) -> _Term:
        quoted = self._quoted.get(name)
        name = quoted[1:-1] if quoted else name
        for i, column in enumerate(self._schema.columns):
            if name not in (
                str(column.name),
                f"x{column.name}" if self._schema.kind != "frame" else None,
            ):
                continue
            if column.kind != "category":
                return _Term("date" if column.kind == "date" else "number", values[:, i])
            codes = np.nan_to_num(values[:, i], nan=-1).astype(int)
            if any(isinstance(level, str) for level in column.levels):
                cells = np.array([*map(str, column.levels), None], dtype=object)[codes]
                return _Term("text", cells, levels=list(map(str, column.levels)))
            kind = "truth" if column.type_name == "boolean" else "number"
            return _Term(kind, np.array([*column.levels, np.nan], dtype=float)[codes])
        if quoted and quoted[0] != "`":
            return _Term("text", np.array(name, dtype=object))
        if name.lower() in _CONSTANTS:
            return _Term(
                "number" if name.lower() == "pi" else "truth", np.array(_CONSTANTS[name.lower()])
            )
        raise self._unknown(name)

    def _link(self, left: ast.expr, op: ast.cmpop, right: ast.expr, values: np.ndarray) -> _Term:
        if isinstance(op, ast.In | ast.NotIn):
            if not isinstance(right, ast.List | ast.Tuple | ast.Set) or not right.elts:
                raise self._error("`in` needs a list, as in size in [1, 2].")
            tests = [self._link(left, ast.Eq(), item, values).cells for item in right.elts]
            found = _combine(tests, decisive=1).cells
            return _Term("truth", found if isinstance(op, ast.In) else 1 - found)
        if type(op) not in _COMPARISONS:
            raise self._error("use == or != to compare, and empty(column) for empty cells.")
        a, b = self._term(left, values), self._term(right, values)
        a, b = self._beside(a, b, left), self._beside(b, a, right)
        compare, unknown = _COMPARISONS[type(op)], pd.isna(a.cells) | pd.isna(b.cells)
        if a.kind == b.kind == "text" and isinstance(op, ast.Eq | ast.NotEq):
            return _truth(compare(a.cells, b.cells), unknown)
        if "text" in (a.kind, b.kind) or (a.kind == "date") != (b.kind == "date"):
            raise self._error(f"a {a.kind} value and a {b.kind} value cannot be compared that way.")
        gap = np.where(a.cells == b.cells, 0, a.cells - b.cells)
        close = np.isfinite(gap) & (abs(gap) <= ROUNDING * (a.size + b.size))
        return _truth(compare(np.where(close, 0, gap), 0), unknown)

    def _beside(self, term: _Term, other: _Term, node: ast.expr) -> _Term:
        """Read quoted text by what it is compared with: a category, a date or a misspelt column."""
        text = self._quoted.get(node.id, "`") if isinstance(node, ast.Name) else "`"
        if text[0] != "`" and other.levels is not None and text[1:-1] in other.levels:
            return _Term("text", np.array(text[1:-1], dtype=object))
        if term.kind != "text" or term.levels is not None:
            return term
        text = str(term.cells.item())
        if other.levels is not None:
            raise self._error(f"there is no category {text!r}. {suggestion(text, other.levels)}")
        if other.kind == "date" and re.match(r"\d{4}-\d\d-\d\d", text):
            return _Term("date", np.array(pd.Timestamp(text).timestamp()))
        raise self._unknown(text)


def _combine(truths: list[np.ndarray], decisive: int) -> _Term:
    """`and` (one 0 decides) or `or` (one 1 decides), in three-valued logic."""
    decided = reduce(np.logical_or, [truth == decisive for truth in truths])
    unknown = reduce(np.logical_or, [np.isnan(truth) for truth in truths])
    return _truth(np.where(decided, decisive, 1 - decisive), unknown & ~decided)


def all_hold(rules: Sequence[Rule], values: np.ndarray) -> np.ndarray:
    return reduce(
        np.logical_and, (rule(values) for rule in rules), np.ones(len(values), dtype=bool)
    )


def read_rules(path: Path) -> list[str]:
    """One rule a line. A # outside quotes starts a comment."""
    lines = read_text(path, None, []).split("\n")
    bare = (
        re.sub(rf"{_QUOTED.pattern}|#.*", lambda found: found[1] or "", line).strip()
        for line in lines
    )
    if rules := [rule for rule in bare if rule]:
        return rules
    raise InboundsError(f"{path} holds no rules. Write one a line, such as: low <= high")

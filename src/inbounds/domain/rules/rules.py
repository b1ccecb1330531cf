"""Rules without code, such as `low <= high and "Wall thickness" > 0.5`.

Python's parser builds the syntax tree, and `expressions` gives meaning to a few of its node types.
Nothing is ever compiled or evaluated as Python.
"""

import ast
import re
import warnings
from collections.abc import Collection, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from inbounds.domain.columns import Role
from inbounds.domain.rules.expressions import FUNCTIONS, SECONDS, Evaluation, Term, UnknownName
from inbounds.domain.rules.lowering import (
    REDUCERS,
    Lowering,
    is_window,
    names_in,
    pointwise_nodes,
    reducer_of,
)
from inbounds.domain.rules.reductions import Reduction
from inbounds.domain.schema import Schema
from inbounds.errors import InboundsError, suggestion

MAX_LENGTH = 2_000

QUOTED = re.compile(r"""("[^"]*"|'[^']*'|`[^`]*`)""")
_SPAN = re.compile(rf"\b(\d+(?:\.\d+)?) +({'|'.join(unit[:-1] for unit in SECONDS)})s?\b")
# Words, perhaps with a unit in brackets, as in `Wall mass (kg)`: no expression looks like that.
_WORDS = re.compile(r"([^\W\d]\w*)(?=[ (\[])( +[\w%]+)* *(\([^()]*\)|\[[^][]*\])?")
_POINT = re.compile(r"\w+\[[-+.\d:][^][]*\]")  # or a window; and not `mass[kg]`


def _briefly(whole: re.Match[str]) -> str:
    digits = whole[0].removesuffix(".0")
    kept = digits.rstrip("0")
    return f"{kept}e{len(digits) - len(kept)}" if digits.endswith("00000") else digits


class Rule:
    """One rule, checked against a table's columns when it is made.

    `curves` are the names that are known to vary along an axis. Its `tree` has a name in place of each of
    its `reductions`, and the schema must have a column of that name; see `lowering`.
    """

    noun = "rule"

    def __init__(self, text: str, schema: Schema, curves: Collection[str] = ()) -> None:
        self.text, self.schema = text, schema
        self.reductions: dict[str, Reduction] = {}
        self.quoted: dict[str, str] = {}
        schema.require_table("Rules apply to tables. For images, give a checker.")
        if not isinstance(text, str) or len(text) > MAX_LENGTH:
            raise InboundsError(f"A rule is a text of at most {MAX_LENGTH:,} characters.")
        try:
            with warnings.catch_warnings(action="ignore"):
                self.tree = self._lowered(self._parsed(text), curves)
            self(np.zeros((0, len(schema.columns))))
        except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError) as error:
            raise InboundsError(
                f"In {self.title}: it is not a well-formed expression. Put a column "
                'name that has spaces or symbols in quotes, as in "Wall thickness" > 2. '
                "Write a number with no suffix: 1e3, not 1k."
            ) from error

    def _parsed(self, text: str) -> ast.expr:
        parts = QUOTED.split(text.translate(str.maketrans("“”‘’−×", "\"\"''-*")))
        for i, part in enumerate(parts):
            if i % 2:
                parts[i] = f" _quoted_{i} "
                self.quoted[parts[i].strip()] = part
            else:
                for typed, meant in {"≤": "<=", "≥": ">=", "≠": "!=", "^": "**"}.items():
                    part = part.replace(typed, meant)
                part = _SPAN.sub(r"\2s(\1)", re.sub(r"(?<![<>=!])=(?!=)", "==", part))
                parts[i] = re.sub(r"\b(AND|OR|NOT|IN)\b", lambda word: word[0].lower(), part)
        return ast.parse(" ".join("".join(parts).split()), mode="eval").body

    @cached_property
    def _inputs(self) -> Schema:
        """Its schema without the outputs."""
        return self.schema.only(*set(Role) - {Role.OUTPUT})

    def _is_output(self, name: str) -> bool:
        """Whether a name in the tree is no column, no category and no constant."""
        columns = self._inputs.columns
        blank = torch.zeros(0, len(columns), dtype=torch.float64)
        try:
            term = Evaluation(self.title, self.quoted, self._inputs, blank).term(ast.Name(name))
        except UnknownName:
            return True
        is_category = any(self.plain(name) in map(str, column.levels) for column in columns)
        return term.kind == "text" and term.column is None and not is_category

    def plain(self, name: str) -> str:
        return self.quoted[name][1:-1] if name in self.quoted else name

    def _at_every_point(self, tree: ast.expr, lowering: Lowering) -> ast.expr:
        return lowering.at_every_point(tree)

    def _lowered(self, tree: ast.expr, curves: Collection[str]) -> ast.expr:
        names = names_in(tree)
        varying = [name for name in names if self.plain(name) in curves]
        if not varying and not any(reducer_of(n) or is_window(n) for n in ast.walk(tree)):
            return tree
        if any(isinstance(node, ast.Slice) and node.step for node in ast.walk(tree)):
            raise InboundsError(f"In {self.title}: a window has two ends and no step, as in [1:9].")
        outputs = list(filter(self._is_output, names))

        def name_for(node: ast.expr) -> str:
            text, name = self.text_of(node), f"_reduced_{len(self.quoted)}"
            sources = tuple(self.plain(each) for each in names_in(node) if each in outputs)
            self.reductions[text] = Reduction(
                text, node, sources, self.title, self.quoted, self._inputs
            )
            self.quoted[name] = f"`{text}`"
            return name

        lowering = Lowering([name for name in varying if name in outputs], outputs)
        return lowering.named(self._at_every_point(tree, lowering), name_for)

    @property
    def title(self) -> str:
        return f"the {self.noun} {self.text[:200]!r}"

    def _read(self) -> Evaluation:
        evaluation = self.on(torch.zeros(0, len(self.schema.columns), dtype=torch.float64))
        evaluation.term(self.tree)
        return evaluation

    @cached_property
    def columns(self) -> set[int]:
        """Those that it reads."""
        return self._read().used

    @property
    def properties(self) -> set[str]:
        """The columns of catalogues that it names alone."""
        return self._read().properties

    def text_of(self, node: ast.expr) -> str:
        """A part of its tree, as the user would write it."""

        def written(name: re.Match[str]) -> str:
            return self.quoted[name[0]] if name[1] == "quoted" else self.plain(name[0])

        text = ast.unparse(node)
        if reducer_of(node):  # Python writes 1e7 as 10000000.0, and this text becomes a name
            text = re.sub(r"(?<![\w.])\d+\.0(?!\w)", _briefly, text)
        return re.sub(r"_(quoted|reduced)_\d+", written, text)

    def on(self, values: Tensor) -> Evaluation:
        return Evaluation(self.title, self.quoted, self.schema, values)

    def _truth(self, values: np.ndarray) -> Term:
        return self.on(torch.tensor(values, dtype=torch.float64)).of_kind("truth", self.tree)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """One boolean a row. An empty cell breaks the rule, unless its column does not apply there."""
        truth = self._truth(values)
        holds = truth.cells == 1 if truth.absent is None else (truth.cells == 1) | truth.absent
        return np.broadcast_to(holds.numpy(), len(values))


class Requirement(Rule):
    """A rule that is never waived, as a limit on outputs must not be."""

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self._truth(values).cells.numpy() == 1, len(values))


class Condition(Requirement):
    noun = "condition"


class Formula(Rule):
    """A number for each row, in the language of the rules. A name alone needs no quotes."""

    noun = "aim"

    def _parsed(self, text: str) -> ast.expr:
        name = text.strip()
        is_reduction = _POINT.fullmatch(name) or name.partition("(")[0] in REDUCERS
        columns = (self._inputs if is_reduction else self.schema).columns
        if not any(name == str(column.name) or name in column.described for column in columns):
            words = None if is_reduction else _WORDS.fullmatch(name)
            if words and words[1] not in (*FUNCTIONS, *SECONDS, "not"):
                raise UnknownName(
                    f"In {self.title}: there is no column {name!r}. {suggestion(name, self.schema.names)}",
                    name,
                )
            return super()._parsed(text)
        self.quoted["_quoted_0"] = f"`{name}`"
        return ast.Name("_quoted_0")

    def _at_every_point(self, tree: ast.expr, lowering: Lowering) -> ast.expr:
        if any(map(is_window, pointwise_nodes(tree))):
            raise curve_as_number(self, self.text)
        return tree

    def __call__(self, values: np.ndarray) -> np.ndarray:
        term = self.on(torch.tensor(values, dtype=torch.float64)).of_kind("number", self.tree)
        return np.broadcast_to(term.cells.numpy(), len(values))


class CurveAsNumber(InboundsError):
    """An aim names a curve outside a reduction."""


def curve_as_number(aim: Rule, curve: str) -> CurveAsNumber:
    return CurveAsNumber(
        f"In {aim.title}: {curve} is a curve, where a number is needed. Take its max, min, mean, rms or "
        f"integral, as in max({curve}); or its value at one point."
    )


class Aim(NamedTuple):
    """What to optimise. Its cost, of which less is better, is `sign` times the formula `text`."""

    text: str
    sign: int


def all_hold(rules: Sequence[Rule], values: np.ndarray) -> np.ndarray:
    return reduce(
        np.logical_and, (rule(values) for rule in rules), np.ones(len(values), dtype=bool)
    )

"""Rules without code, such as `low <= high and "Wall thickness" > 0.5`.

Python's parser builds the syntax tree, and `expressions` gives meaning to a few of its node types.
Nothing is ever compiled or evaluated as Python.
"""

import ast
import re
import warnings
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from inbounds.domain.rules.expressions import SECONDS, Evaluation
from inbounds.domain.schema import Schema
from inbounds.errors import InboundsError

MAX_LENGTH = 2_000

QUOTED = re.compile(r"""("[^"]*"|'[^']*'|`[^`]*`)""")
_SPAN = re.compile(rf"\b(\d+(?:\.\d+)?) +({'|'.join(unit[:-1] for unit in SECONDS)})s?\b")


class Rule:
    """One rule, checked against a table's columns when it is made."""

    noun = "rule"

    def __init__(self, text: str, schema: Schema) -> None:
        self.text, self.schema = text, schema
        self.quoted: dict[str, str] = {}
        if schema.is_image:
            raise InboundsError("Rules apply to tables. For images, give a checker.")
        if not isinstance(text, str) or len(text) > MAX_LENGTH:
            raise InboundsError(f"A rule is a text of at most {MAX_LENGTH:,} characters.")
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
        try:
            with warnings.catch_warnings(action="ignore"):
                self.tree = ast.parse(" ".join("".join(parts).split()), mode="eval").body
            self(np.zeros((0, len(schema.columns))))
        except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError) as error:
            raise InboundsError(
                f"In {self.title}: it is not a well-formed expression. Put a column "
                'name that has spaces or symbols in quotes, as in "Wall thickness" > 2.'
            ) from error

    @property
    def title(self) -> str:
        return f"the {self.noun} {self.text[:200]!r}"

    @property
    def columns(self) -> set[int]:
        """Those that it reads."""
        evaluation = self.on(torch.zeros(0, len(self.schema.columns), dtype=torch.float64))
        evaluation.term(self.tree)
        return evaluation.used

    def on(self, values: Tensor) -> Evaluation:
        return Evaluation(self.title, self.quoted, self.schema, values)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """One boolean a row. A rule whose outcome hangs on an empty cell does not hold."""
        holds = self.on(torch.tensor(values, dtype=torch.float64)).of_kind("truth", self.tree)
        return np.broadcast_to(holds.cells.numpy() == 1, len(values))


class Formula(Rule):
    """A number for each row, in the language of the rules."""

    noun = "aim"

    def __call__(self, values: np.ndarray) -> np.ndarray:
        term = self.on(torch.tensor(values, dtype=torch.float64)).of_kind("number", self.tree)
        return np.broadcast_to(term.cells.numpy(), len(values))


class Aim(NamedTuple):
    """What to optimise. Its cost, of which less is better, is `sign` times the formula `text`."""

    text: str
    sign: int


def all_hold(rules: Sequence[Rule], values: np.ndarray) -> np.ndarray:
    return reduce(
        np.logical_and, (rule(values) for rule in rules), np.ones(len(values), dtype=bool)
    )

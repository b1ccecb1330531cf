"""The rules that name a simulator's outputs, which are not known until it has answered."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from inbounds.data.columns import Column
from inbounds.data.expressions import UnknownName
from inbounds.data.rules import Rule, all_hold
from inbounds.data.schema import Schema
from inbounds.errors import InboundsError, suggestion


def _with_outputs(schema: Schema, names: Sequence[str]) -> Schema:
    outputs = tuple(Column(name, "number", "float64") for name in names)
    return replace(schema, columns=schema.columns + outputs)


def outputs_named(text: str, schema: Schema) -> list[str]:
    """The names in a rule that are not columns."""
    names: list[str] = []
    while True:
        try:
            Rule(text, _with_outputs(schema, names))
            return names
        except UnknownName as error:
            if error.name in names:
                raise
            names.append(error.name)


class Specification:
    """Its rules take values with the outputs as further columns. `wanted` are those they name."""

    def __init__(self, texts: Sequence[str], schema: Schema) -> None:
        self.texts, self.schema = list(texts), schema
        self._named = {name: text for text in texts for name in outputs_named(text, schema)}
        self.wanted, self.names, self.rules = list(self._named), list[str](), list[Rule]()

    def bind(self, names: Sequence[str]) -> None:
        if list(names) == self.names:
            return
        for name, text in self._named.items():
            if name not in names:
                known = [*names, *self.schema.names]
                raise InboundsError(
                    f"In the rule {text[:200]!r}: there is no column or output {name!r}. "
                    f"{suggestion(name, known)}"
                )
        self.names, wider = list(names), _with_outputs(self.schema, names)
        self.rules = [Rule(text, wider) for text in self.texts]

    def passes(self, values: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """A row on which the solver failed, with NaN in any output, does not."""
        return all_hold(self.rules, np.hstack([values, outputs])) & ~np.isnan(outputs).any(1)

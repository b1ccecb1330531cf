"""What the check's answers must be for a design to pass, and what the aims make of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from inbounds.domain.columns import Column
from inbounds.domain.rules.expressions import UnknownName
from inbounds.domain.rules.margins import margins, margins_of_alternatives
from inbounds.domain.rules.rules import Aim, Formula, Requirement, Rule
from inbounds.domain.schema import Schema
from inbounds.errors import InboundsError, suggestion
from inbounds.trials.entries import INVALID, UNKNOWN, VALID, Results


def with_outputs(schema: Schema, names: Sequence[str]) -> Schema:
    outputs = tuple(Column(name, "number", "float64") for name in names)
    return replace(schema, columns=schema.columns + outputs)


def outputs_named(text: str, schema: Schema, kind: type[Rule] = Rule) -> list[str]:
    """The names in a rule that are not columns."""
    names: list[str] = []
    while True:
        try:
            kind(text, with_outputs(schema, names))
            return names
        except UnknownName as error:
            if error.name in names:
                raise
            names.append(error.name)


class Specification:
    """That of a simulator: the rules that name its outputs. `wanted` are those that they and the `aims` name.

    The `rules` and the aims' `formulas` take values with the outputs `names` as further columns;
    by default the wanted ones.
    """

    answers: ClassVar[str] = "outputs"
    has_outputs: ClassVar[bool] = True

    def __init__(
        self,
        texts: Sequence[str],
        schema: Schema,
        names: Sequence[str] = (),
        aims: Sequence[Aim] = (),
    ) -> None:
        self.texts, self.schema, self.aims = list(texts), schema, list(aims)
        self._parse(names, names)

    def _parse(self, names: Sequence[str], known: Sequence[str]) -> None:
        """An aim that is exactly one of the `known` outputs is that, whatever else it could mean."""
        schema, texts, aims = self.schema, self.texts, self.aims
        self._reads = {text: outputs_named(text, schema) for text in texts}
        for text, _ in aims:
            is_output = text in known and not text.isidentifier()
            self._reads[text] = [text] if is_output else outputs_named(text, schema, Formula)
        self.wanted = list(dict.fromkeys(name for read in self._reads.values() for name in read))
        self.names = list(dict.fromkeys([*names, *self.wanted]))
        self.rules: list[Rule] = [
            Requirement(text, with_outputs(schema, self.names)) for text in texts
        ]
        self.formulas = [Formula(aim.text, with_outputs(schema, self.names)) for aim in aims]

    def outputs_of(self, text: str) -> list[str]:
        """Those that one of its rules or aims names."""
        return self._reads[text]

    def naming(self, names: Sequence[str]) -> "Specification":
        """The same, with the outputs `names` first."""
        return Specification(self.texts, self.schema, [*names, *self.wanted], self.aims)

    def recognise(self, names: Sequence[str]) -> None:
        """Learn that the check has the outputs `names`."""
        if any(aim.text in names and aim.text not in self.wanted for aim in self.aims):
            self._parse((), names)

    def require(self, names: Sequence[str]) -> None:
        """Refuse a rule that names anything but columns and the outputs `names`."""
        self.recognise(names)
        for rule in [*self.rules, *self.formulas]:
            if missing := [name for name in self._reads[rule.text] if name not in names]:
                raise InboundsError(
                    f"In {rule.title}: there is no column or output {missing[0]!r}. "
                    f"{suggestion(missing[0], [*names, *self.schema.names])}"
                )

    def _cells(self, values: np.ndarray, results: Results) -> np.ndarray:
        return np.hstack([values, results.select(self.names).outputs])

    def broken(self, values: np.ndarray, results: Results) -> dict[str, np.ndarray]:
        """For each rule, the rows that have all the outputs which it names, and break it."""
        cells = self._cells(values, results)
        return {
            rule.text: ~rule(cells) & results.select(self._reads[rule.text]).measured.all(1)
            for rule in self.rules
        }

    def margins(self, values: np.ndarray, results: Results) -> dict[str, np.ndarray]:
        """For each rule, the slack of the rows; see `rules.margins`."""
        cells = self._cells(values, results)
        first_output = len(self.schema.columns)
        return {
            rule.text: np.hstack(
                [margins(rule, cells), margins_of_alternatives(rule, cells, first_output)]
            )
            for rule in self.rules
        }

    def states(self, values: np.ndarray, results: Results) -> np.ndarray:
        """One broken rule or failed output makes a row invalid. To be valid, it needs every output."""
        invalid = np.any([results.failed, *self.broken(values, results).values()], axis=0)
        complete = results.select(self.wanted).measured.all(1)
        return np.select([invalid, complete], [INVALID, VALID], UNKNOWN).astype(np.int8)

    def costs(self, values: np.ndarray, results: Results) -> np.ndarray:
        """Each aim's, shape (n, aims)."""
        cells = self._cells(values, results)
        found = [aim.sign * each(cells) for aim, each in zip(self.aims, self.formulas, strict=True)]
        return np.column_stack([values[:, :0], *found])

    def passing_by_infinity(self, values: np.ndarray, results: Results) -> dict[str, int]:
        """For each wanted output, how many of the valid rows have it infinite; if any do."""
        if not self.wanted:
            return {}
        valid = self.states(values, results) == VALID
        counts = np.isinf(results.select(self.wanted).outputs[valid]).sum(0)
        return {name: int(n) for name, n in zip(self.wanted, counts, strict=True) if n}


class YesOrNo(Specification):
    """That of a checker whose own word is the verdict. Its aims are made of columns."""

    answers, has_outputs = "verdicts", False

    def __init__(self, schema: Schema, aims: Sequence[Aim] = ()) -> None:
        for aim in aims:
            Formula(aim.text, schema)  # which refuses any name that is not a column
        super().__init__([], schema, aims=aims)

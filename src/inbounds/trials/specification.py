"""What the check's answers must be for a design to pass, and what the aims make of them."""

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from inbounds.domain.columns import Column, Role
from inbounds.domain.rules.expressions import UnknownName
from inbounds.domain.rules.margins import margins, margins_of_alternatives
from inbounds.domain.rules.rules import Aim, Formula, Requirement, Rule, curve_as_number
from inbounds.domain.schema import Schema
from inbounds.errors import InboundsError, suggestion
from inbounds.trials.entries import INVALID, UNKNOWN, VALID, Results


def with_outputs(schema: Schema, names: Sequence[str]) -> Schema:
    outputs = tuple(Column(name, "number", "float64", role=Role.OUTPUT) for name in names)
    return replace(schema, columns=schema.columns + outputs)


def outputs_named(
    text: str, schema: Schema, kind: type[Rule] = Rule, curves: Collection[str] = ()
) -> list[str]:
    """The names in a rule that are not columns. Each reduction of a curve is one."""
    names: list[str] = []
    while True:
        try:
            kind(text, with_outputs(schema, names), curves)
            return names
        except UnknownName as error:
            if error.name in names:
                raise
            names.append(error.name)


class Specification:
    """That of a simulator: the rules that name its outputs, and the `aims`.

    `wanted` are the numbers that those read: outputs, and the `reductions` of curves. `sources` are the
    outputs that the simulator must give for them, and for any that are `measured` for a calibration.
    The `rules` and the aims' `formulas` take values with `names` as further columns; by default the
    wanted ones. `axes` has the name of the axis of each output that is known to be a curve.
    """

    answers: ClassVar[str] = "outputs"
    has_outputs: ClassVar[bool] = True

    def __init__(
        self,
        texts: Sequence[str],
        schema: Schema,
        names: Sequence[str] = (),
        aims: Sequence[Aim] = (),
        axes: Mapping[str, str] | None = None,
        measured: Sequence[str] = (),
    ) -> None:
        self.texts, self.schema, self.aims = list(texts), schema, list(aims)
        self.axes, self._measured = dict(axes or {}), measured
        self._known = set(names)
        self._parse(names)

    def _parse(self, names: Sequence[str]) -> None:
        """An aim that is exactly the name of a known output is that, whatever else it could mean."""
        schema, known = self.schema, self._known
        curves = {*self.axes} | ({*self.axes.values()} - known)
        self._reads = {text: outputs_named(text, schema, Rule, curves) for text in self.texts}
        for text, _ in self.aims:
            is_output = text in known and not text.isidentifier()
            self._reads[text] = [text] if is_output else outputs_named(text, schema, Formula)
        self.wanted = list(dict.fromkeys(name for read in self._reads.values() for name in read))
        self.names = list(dict.fromkeys([*names, *self.wanted]))
        whole = with_outputs(schema, self.names)
        self.rules: list[Rule] = [Requirement(text, whole, curves) for text in self.texts]
        self.formulas = [Formula(aim.text, whole) for aim in self.aims]
        self.reductions = {
            name: each
            for rule in [*self.rules, *self.formulas]
            for name, each in rule.reductions.items()
            if name not in known or name in names
        }

    def outputs_of(self, text: str) -> list[str]:
        """The wanted numbers that one of its rules or aims reads."""
        return self._reads[text]

    def sources_of(self, names: Iterable[str]) -> list[str]:
        """The outputs from which the numbers `names` follow."""
        along = set(self.axes.values())
        found = (
            [each for each in self.reductions[name].sources if each not in along]
            if name in self.reductions
            else [name]
            for name in names
        )
        return list(dict.fromkeys(itertools.chain(*found)))

    @property
    def sources(self) -> list[str]:
        return self.sources_of([*self.wanted, *self._measured])

    def naming(
        self, names: Sequence[str], axes: Mapping[str, str] | None = None
    ) -> "Specification":
        """Its rules and aims, with the numbers `names` first, and with what `axes` say of curves."""
        return Specification(
            self.texts, self.schema, names, self.aims, self.axes | dict(axes or {})
        )

    def recognise(self, names: Sequence[str], axes: Mapping[str, str]) -> None:
        """Learn that the check has the outputs `names`, of which those in `axes` are curves."""
        unseen = ({aim.text for aim in self.aims} - {*self.wanted}) | {*self.reductions}
        self._known |= set(names)
        news = {name: along for name, along in axes.items() if along or name not in self.axes}
        if unseen.intersection(names) or not news.items() <= self.axes.items():
            self.axes |= news
            self._parse(())

    def require(self, names: Sequence[str]) -> None:
        """Refuse a rule that names anything but columns and the outputs `names`, which it has recognised."""
        known = [*names, *filter(None, self.axes.values()), *self.schema.names]
        for rule in [*self.rules, *self.formulas]:
            for name in self.sources_of(self._reads[rule.text]):
                if name not in names:
                    raise InboundsError(
                        f"In {rule.title}: there is no column or output {name!r}. {suggestion(name, known)}"
                    )
        for name in set(self._measured) - set(names):
            raise InboundsError(
                f"{name!r} was measured, but there is no such output. {suggestion(name, names)}"
            )

    def refuse_curves_as_numbers(self) -> None:
        for aim in self.formulas:
            for name in {*self._reads[aim.text]} & {*self.axes}:
                raise curve_as_number(aim, name)

    def reduced(self, values: np.ndarray, results: Results) -> Results:
        """`results`, with each reduction as a further output. One that is undefined is NaN."""
        if not (new := [name for name in self.reductions if name not in results.names]):
            return results
        found = results.select([*results.names, *new])
        for j, name in enumerate(new, len(results.names)):
            sources = results.select(self.sources_of([name]))
            found.measured[:, j] = sources.measured.all(1)
            for i in np.flatnonzero(found.measured[:, j] & ~sources.failed):
                found.outputs[i, j] = self.reductions[name](sources.call(i, values[i])).value
        return found

    def _cells(self, values: np.ndarray, results: Results) -> np.ndarray:
        return np.hstack([values, self.reduced(values, results).select(self.names).outputs])

    def broken(self, values: np.ndarray, results: Results) -> dict[str, np.ndarray]:
        """For each rule, the rows that have all the outputs which it names, and break it."""
        cells = self._cells(values, results := self.reduced(values, results))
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
        results = self.reduced(values, results)
        invalid = np.any([results.failed, *self.broken(values, results).values()], axis=0)
        complete = results.select([*self.wanted, *self._measured]).measured.all(1)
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
        counts = np.isinf(self.reduced(values, results).select(self.wanted).outputs[valid]).sum(0)
        return {name: int(n) for name, n in zip(self.wanted, counts, strict=True) if n}


class YesOrNo(Specification):
    """That of a checker whose own word is the verdict. Its aims are made of columns."""

    answers, has_outputs = "verdicts", False

    def __init__(self, schema: Schema, aims: Sequence[Aim] = ()) -> None:
        for aim in aims:
            Formula(aim.text, schema)  # which refuses any name that is not a column
        super().__init__([], schema, aims=aims)

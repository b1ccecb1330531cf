"""The domain: the one place that says whether a design is allowed today."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch

from inbounds.domain.axis import Axis
from inbounds.domain.columns import plain
from inbounds.domain.conditional import ConditionalColumns
from inbounds.domain.encodings.box import BoxEncoding, box_of
from inbounds.domain.encodings.choice import fit_encoding
from inbounds.domain.encodings.encoding import Encoding
from inbounds.domain.encodings.style import Style
from inbounds.domain.given import ends_of
from inbounds.domain.linear import conflicting, contradiction, narrowed
from inbounds.domain.rules.rules import Rule, all_hold
from inbounds.domain.schema import Schema
from inbounds.domain.variation import Variation, Varied
from inbounds.errors import InboundsError

DRAWS, MOST_TRIES = 2_000, 100


@dataclass(frozen=True)
class Domain:
    """That of a table or of images. The `rules` are on columns alone.

    `axes` hold the ranges that apply, by column. In a repair, a cell may also stay as it is in the
    `originals`, and in the `kept` columns it must. The `variation` says which calls a design has.
    """

    place: ClassVar[str] = "like the examples"
    widening: ClassVar[str] = "give examples nearer to them"

    schema: Schema
    rules: list[Rule]
    examples: np.ndarray
    axes: dict[int, Axis] = field(default_factory=dict)
    given: Mapping[Any, Any] = field(default_factory=dict)
    originals: np.ndarray | None = None
    kept: Sequence[int] = ()
    variation: Variation = field(default_factory=Variation)

    def varied(self, varied: Varied) -> Self:
        """With the circumstances of a call as further columns."""
        variation, schema, _ = varied
        examples = variation.spanning(self.examples) if variation.columns else self.examples
        return replace(self, schema=schema, examples=examples).under(variation)

    def under(self, variation: Variation) -> Self:
        """Its columns include the circumstances, which a design has at their reference."""
        held = zip(variation.columns, variation.reference.tolist(), strict=True)
        axes = self.axes | {i: Axis(value, value) for i, value in held}
        return replace(self, axes=axes, variation=variation)

    def _holds(self, values: np.ndarray, i: int) -> np.ndarray:
        return self.axes[i].holds(values[:, i])

    def _allowed_cells(self, values: np.ndarray, i: int) -> np.ndarray:
        cells, allowed = values[:, i], self._holds(values, i)
        if self.originals is None:
            return allowed
        own = self.originals[:, i]
        is_own = np.isin(cells, own) | (np.isnan(cells) & np.isnan(own).any())
        if i in self.kept:
            return is_own
        is_category = self.schema.columns[i].kind == "category"  # one that is retired must go
        return allowed if is_category else allowed | is_own

    def allows(self, values: np.ndarray) -> np.ndarray:
        allowed = all_hold(self.rules, values)
        for i in self.axes:
            allowed &= self._allowed_cells(values, i)
        if cases := self.variation.case_columns:
            rules = [rule for rule in self.rules if rule.columns.intersection(cases)]
            for case in range(len(self.variation.cases) if rules else 0):
                allowed &= all_hold(rules, self.variation.in_cases(values, case))
        return allowed

    def allows_calls(self, calls: np.ndarray) -> np.ndarray:
        """Whether each is an allowed design in one of today's cases."""
        allowed = self.allows(self.variation.designs(calls))
        return (
            allowed & (self.variation.nominal_case_index(calls) >= 0)
            if self.variation.columns
            else allowed
        )

    def objections(self, row: np.ndarray) -> list[str]:
        """Why one design is not allowed."""
        rows, found = row[None], []
        for i in (i for i in self.axes if not self._allowed_cells(rows, i)[0]):
            column = self.schema.columns[i]
            found.append(f"{column.name} cannot be {plain(column.series(rows[:, i])[0])!r}")
        calls = self.variation.in_every_case(rows)
        return found + [rule.text for rule in self.rules if not rule(calls).all()]

    @cached_property
    def ranges(self) -> list[Axis]:
        """Each column's, before any is given."""
        low, high = (f.reduce(self.examples, axis=0) for f in (np.fmin, np.fmax))
        steps = [float(column.type_name == "integer") for column in self.schema.columns]
        each = zip(low.tolist(), high.tolist(), steps, strict=True)
        return [Axis(a, b, step=step, optional=True) for a, b, step in each]

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of each of the `ranges`."""
        return np.array([a.low for a in self.ranges]), np.array([a.high for a in self.ranges])

    @property
    def fixed(self) -> list[int]:
        """The columns that are `given`, and the circumstances."""
        return [*map(self.schema.index, self.given), *self.variation.columns]

    def _given_axis(self, i: int, value: Any) -> Axis:
        return Axis(*ends_of(self.schema.columns[i], value))

    def to_search(self, given: Mapping[Any, Any]) -> Self:
        """Within the ranges, and at the values that are `given`."""
        axes = dict(enumerate(self.ranges))
        for name, value in given.items():
            i = self.schema.index(name)
            axes[i] = self._given_axis(i, value)
        return replace(self, axes=axes, given=given).under(self.variation)

    def canonical(self, values: np.ndarray) -> np.ndarray:
        """The user's designs, each in one form: with no value where a column does not apply.

        A circumstance that is not stated is at its reference.
        """
        return np.where(np.isnan(values), self.variation.designs(values), values)

    def gaps(self, values: np.ndarray) -> np.ndarray:
        """A mask of the cells that are empty and must not be."""
        return np.isnan(values) & ~np.isnan(self.examples).any(0)

    def count_outside(self, values: np.ndarray) -> int:
        """How many of them the user's ranges leave out."""
        return 0

    def as_declared(self) -> Self:
        """Without a table's ranges, which only guide a search: a design that the user ran may leave them."""
        return replace(self, axes={i: self.axes[i] for i in [*self.fixed, *self.kept]})

    def around(self, originals: np.ndarray, kept: Sequence[int] = ()) -> Self:
        """What designs that are to be mended may become."""
        return replace(self, originals=originals, kept=kept)

    @property
    def typical(self) -> np.ndarray:
        """Rows that show what designs look like. The `examples` come first."""
        return self.examples

    @property
    def first_to_try(self) -> np.ndarray:
        """The examples that the user wants to have run."""
        return self.examples[:0]

    @property
    def exemplary(self) -> np.ndarray:
        """The examples that stand for the valid set, so that most should pass."""
        return self.examples

    def encoding(
        self, rows: np.ndarray, held: list[int], style: Style, say: Callable[[str], object] = str
    ) -> Encoding:
        """For designs like `rows`, whose columns `held` are never changed."""
        return fit_encoding(self.schema, rows, style, held, self.rules, say)


@dataclass(frozen=True, kw_only=True)
class SpaceDomain(Domain):
    """That of a `Space`, whose axes are `declared`."""

    place, widening = "in the Space", "widen the ranges"

    declared: list[Axis]

    @classmethod
    def of(cls, schema: Schema, rules: list[Rule], examples: np.ndarray, axes: list[Axis]) -> Self:
        return cls(schema, rules, examples, dict(enumerate(axes)), declared=axes)

    def varied(self, varied: Varied) -> Self:
        """The `examples` must have their circumstances already."""
        declared = [*self.declared, *varied.axes]
        return self.of(varied.schema, self.rules, self.examples, declared).under(varied.variation)

    @property
    def ranges(self) -> list[Axis]:
        return self.declared

    @cached_property
    def _options(self) -> ConditionalColumns:
        return ConditionalColumns(self.schema)

    def canonical(self, values: np.ndarray) -> np.ndarray:
        values = super().canonical(values)
        for cells, axis in zip(values.T, self.declared, strict=True):
            for choice in axis.choices:  # 8.2 * 100 is not quite 820
                cells[np.isclose(cells, choice, rtol=1e-12, atol=0)] = choice
        return self._options.emptied(torch.tensor(values)).numpy()

    def gaps(self, values: np.ndarray) -> np.ndarray:
        gaps = np.isnan(values)
        for i in self._options.conditions:
            gaps[:, i] &= self._options.applies(i, torch.tensor(values)).numpy()
        return gaps

    def _holds(self, values: np.ndarray, i: int) -> np.ndarray:
        holds = super()._holds(values, i)
        if i not in self._options.conditions:
            return holds
        return holds & (
            self._options.applies(i, torch.tensor(values)).numpy() != np.isnan(values[:, i])
        )

    def count_outside(self, values: np.ndarray) -> int:
        whole = self.of(self.schema, [], values, self.declared)
        return int((~whole.allows(self.variation.designs(values))).sum())

    def as_declared(self) -> Self:
        return self

    def _given_axis(self, i: int, value: Any) -> Axis:
        column = self.schema.columns[i]
        if not (axis := self.declared[i].between(*ends_of(column, value))):
            raise InboundsError(
                f"{column.name} = {value!r} is outside the Space. Widen that column, or give another value."
            )
        return replace(axis, optional=False)

    def to_search(self, given: Mapping[Any, Any]) -> Self:
        domain = super().to_search(given)
        if given:
            # Rules that conflict by themselves are named as such.
            narrowed(self.rules, self.declared)
            values = ", ".join(f"{name} = {value!r}" for name, value in given.items())
            narrowed(
                self.rules,
                list(domain.axes.values()),
                f"No design with {values}, on the steps of the Space,",
            )
        return domain

    def box(self) -> BoxEncoding:
        """It takes standard normal noise to designs that are spread evenly over today's axes."""
        axes = list(self.axes.values())
        held = [i for i in self.fixed if axes[i].low == axes[i].high]
        return box_of(self.schema, axes, held, self.rules)

    def draws(self) -> np.ndarray:
        """Allowed designs from all over: the same ones for any seed."""
        box, found, missed = self.box(), self.schema.no_values(), self.schema.no_values()
        for attempt in range(MOST_TRIES):
            rows = box.draws(DRAWS, attempt)
            missed = np.concatenate([missed[-10 * DRAWS :], rows])
            if len(found := np.concatenate([found, rows[self.allows(rows)]])) >= DRAWS:
                break
        if not len(found):
            at_fault = conflicting(
                self.rules, lambda rules: bool(replace(self, rules=rules).allows(missed).any())
            )
            raise contradiction(
                at_fault or self.rules, f"None of {DRAWS * MOST_TRIES:,} designs in the Space"
            )
        return found[:DRAWS]

    @cached_property
    def typical(self) -> np.ndarray:
        whole = self.of(self.schema, self.rules, self.examples, self.declared)
        return np.concatenate([self.examples, whole.draws()])

    @property
    def first_to_try(self) -> np.ndarray:
        designs = self.variation.designs(self.examples)
        return designs[self.allows(designs)]

    @property
    def exemplary(self) -> np.ndarray:
        return self.examples[:0]

    def encoding(
        self, rows: np.ndarray, held: list[int], style: Style, say: Callable[[str], object] = str
    ) -> Encoding:
        return box_of(self.schema, self.declared, held, self.rules)


class StoredRanges(SpaceDomain):
    """What a run folder keeps of a table: its ranges. They give a surrogate its scale, and forbid nothing."""

    def gaps(self, values: np.ndarray) -> np.ndarray:
        return np.zeros(values.shape, dtype=bool)

    @property
    def typical(self) -> np.ndarray:
        return np.concatenate(
            [self.examples, self.of(self.schema, [], self.examples, self.declared).draws()]
        )

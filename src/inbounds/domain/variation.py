"""What varies between the calls of one design: its case, its build, and the noise of a repeat.

The columns of a call are those of the design, and then its *circumstances*: the case, the uncertain
inputs, and the number of the replicate. A design is written as the call with the `reference`
circumstances, which are the first case, each input's median, and replicate 1.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from inbounds.domain.axis import Axis
from inbounds.domain.cases import read_cases
from inbounds.domain.columns import Column, Role
from inbounds.domain.distributions import read_uncertain
from inbounds.domain.scatter import (
    Band,
    CentredNormal,
    Scatter,
    Uncertain,
    tolerance_from_json,
    uncertain_from_json,
)
from inbounds.domain.schema import Schema
from inbounds.domain.tolerances import read_correlations, read_tolerances
from inbounds.errors import InboundsError

REPLICATE = "replicate"


@dataclass(frozen=True)
class Variation:
    """`first` is the first column of the circumstances. `cases` has a row for each.

    `correlations` is the matrix of the `scatter`'s normal variables (a Gaussian copula), or empty. An aim is
    its mean over the cases with the `case_weights`; or, with none, its worst case.
    """

    first: int = 0
    cases: np.ndarray = field(default_factory=lambda: np.zeros((1, 0)))
    tolerances: list[CentredNormal | Band] = field(default_factory=list)
    uncertain: list[Uncertain] = field(default_factory=list)
    noisy: bool = False
    correlations: list[list[float]] = field(default_factory=list)
    case_weights: list[float] = field(default_factory=list)

    @property
    def reference(self) -> np.ndarray:
        medians = [each.at(0) for each in self.uncertain]
        return np.array([*self.cases[0], *medians, *[1] * self.noisy], dtype=float)

    @property
    def columns(self) -> range:
        """Those of the circumstances."""
        return range(self.first, self.first + len(self.reference))

    @property
    def case_columns(self) -> range:
        return self.columns[: self.cases.shape[1]]

    @property
    def scatter(self) -> list[Scatter]:
        """What differs between builds, in the order of their scores."""
        return [*self.tolerances, *self.uncertain]

    def designs(self, calls: np.ndarray) -> np.ndarray:
        if not self.columns:
            return calls
        designs = calls.copy()
        designs[..., self.columns] = self.reference
        return designs

    def unrepeated(self, calls: np.ndarray) -> np.ndarray:
        """As a surrogate must see them: a replicate's number explains nothing."""
        return self.repeated(calls, 1) if self.noisy else calls

    def repeated(self, calls: np.ndarray, numbers: Any) -> np.ndarray:
        calls = calls.copy()
        calls[..., -1] = numbers
        return calls

    def next_repeat(self, calls: np.ndarray) -> np.ndarray:
        return self.repeated(calls, calls[..., -1] + 1)

    def is_off_median(self, calls: np.ndarray) -> np.ndarray:
        """Whether any uncertain input is, which makes a call a build."""
        inputs = [each.column for each in self.uncertain]
        return (calls[:, inputs] != self.designs(calls)[:, inputs]).any(1)

    def in_cases(self, rows: np.ndarray, cases: Any) -> np.ndarray:
        """Each of `rows` in the case with that index."""
        rows = rows.copy()
        rows[..., self.case_columns] = self.cases[cases]
        return rows

    def in_every_case(self, rows: np.ndarray) -> np.ndarray:
        """Shape (rows · cases, columns), with the calls of one row together."""
        count = len(self.cases)
        return self.in_cases(rows.repeat(count, 0), np.tile(np.arange(count), len(rows)))

    def case_index(self, calls: np.ndarray) -> np.ndarray:
        """Each one's index among today's cases, or -1."""
        same = (calls[:, None, self.case_columns] == self.cases).all(2)
        return np.where(same.any(1), same.argmax(1), -1)

    def nominal_case_index(self, calls: np.ndarray) -> np.ndarray:
        """The same, but -1 too for a call with an uncertain input off its median."""
        return np.where(self.is_off_median(calls), -1, self.case_index(calls))

    def over_cases(self, costs: np.ndarray) -> np.ndarray:
        """(designs, ...), from `costs` (designs, cases, ...)."""
        if not self.case_weights:
            return costs.max(1)
        weights = np.array(self.case_weights)
        with np.errstate(invalid="ignore"):
            return (
                np.average(costs[:, weights > 0], 1, weights[weights > 0])
                if len(costs)
                else costs.sum(1)
            )

    def weighing_cases(self, over_cases: Any) -> "Variation":
        """With the aims taken as `over_cases` says: "worst", "mean", or a weight for each case."""
        if isinstance(over_cases, str) and over_cases == "worst":
            return self
        if not self.case_columns:
            raise InboundsError("over_cases needs cases. Give the study cases= (--case).")
        is_mean = isinstance(over_cases, str) and over_cases == "mean"
        try:
            weights = np.ones(len(self.cases)) if is_mean else np.array(over_cases, dtype=float)
        except (TypeError, ValueError):
            weights = np.zeros(0)
        if weights.shape != (len(self.cases),) or not (
            weights.min() >= 0 and 0 < weights.sum() < np.inf
        ):
            raise InboundsError(
                f'over_cases is "worst", "mean", or a weight of 0 or more for each of the '
                f"{len(self.cases):,} distinct cases, in their order; not {over_cases!r}."
            )
        return replace(self, case_weights=(weights / weights.sum()).tolist())

    def correlated(self, scores: np.ndarray) -> np.ndarray:
        """z = u·R^½, from independent `scores` u. The symmetric root keeps each z nearest to its own u."""
        if not self.correlations:
            return scores
        values, vectors = np.linalg.eigh(self.correlations)
        return scores @ (vectors * values.clip(0) ** 0.5) @ vectors.T

    def built(self, rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """A build of each of `rows`, by a row of independent `scores` each."""
        rows = rows.copy()
        for each, own in zip(self.scatter, self.correlated(scores).T, strict=True):
            rows[:, each.column] = each.built(rows[:, each.column], own)
        return rows

    def spanning(self, rows: np.ndarray) -> np.ndarray:
        """`rows` of designs alone, with circumstances of every kind, which give a surrogate its scale."""
        rng, count = np.random.default_rng(0), len(rows)
        inputs = [each.at(rng.normal(size=count)) for each in self.uncertain]
        for cells, each in zip(inputs, self.uncertain, strict=True):
            if count and not np.ptp(cells):  # a rare value was not drawn
                cells[:2] = each.at(each.slope_scores)[:count]
        cases = self.cases[np.arange(count) % len(self.cases)]
        return np.column_stack([rows, cases, *inputs, np.ones((count, int(self.noisy)))])

    def describe_inputs(self, schema: Schema) -> str:
        """A sentence with the range of each uncertain input; "" if there are none."""
        each = [f"{schema.names[own.column]} {own.describe()}" for own in self.uncertain]
        return f"Uncertain inputs: {'; '.join(each)}." if each else ""

    def to_json(self) -> dict[str, Any]:
        """It is part of a question's key, so a field that is not used is left out."""
        unused = [name for name in ("correlations", "case_weights") if not getattr(self, name)]
        return {k: v for k, v in vars(self).items() if k not in unused} | {
            "cases": self.cases.tolist()
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any] | None) -> "Variation":
        if not saved:
            return cls()
        return cls(
            int(saved["first"]),
            np.array(saved["cases"], dtype=float),
            list(map(tolerance_from_json, saved["tolerances"])),
            [uncertain_from_json(*each) for each in saved["uncertain"]],
            bool(saved["noisy"]),
            saved.get("correlations", []),
            saved.get("case_weights", []),
        )


class Varied(NamedTuple):
    """The `schema` of a call, and the `axes` of its circumstances."""

    variation: Variation
    schema: Schema
    axes: list[Axis]


def _refuse_namesakes(columns: list[Column], schema: Schema) -> None:
    taken = dict.fromkeys(map(str, schema.names), "a column of the design")
    nouns = {
        Role.CASE: "a column of the cases",
        Role.UNCERTAIN: "an uncertain input",
        Role.REPLICATE: "the number of a repeat under noisy=True",
    }
    for column in columns:
        if column.name in taken:
            hint = (
                " To let a column scatter, use tolerances." if column.role == Role.UNCERTAIN else ""
            )
            raise InboundsError(
                f"{column.name!r} is both {taken[column.name]} and {nouns[Role(column.role)]}. "
                f"Rename or drop one.{hint}"
            )
        taken[column.name] = nouns[Role(column.role)]


def read_variation(
    schema: Schema,
    cases: Any,
    tolerances: Any,
    uncertain: Any,
    noisy: Any,
    correlations: Any = None,
) -> Varied:
    """`schema` is that of a design, and the others are the user's keywords."""
    if not isinstance(uncertain, Mapping | None):
        raise InboundsError("uncertain takes a dict, as in {'load': scipy.stats.norm(900, 60)}.")
    if not isinstance(noisy, bool | np.bool_):
        raise InboundsError(f"noisy is True or False, not {noisy!r}. The noise's size is learned.")
    (columns, axes, values), first, inputs = read_cases(cases), len(schema.columns), []
    for name, distribution in (uncertain or {}).items():
        inputs.append(read_uncertain(name, distribution, first + len(columns)))
        axes.append(inputs[-1].axis)
        dtype = "int64" if axes[-1].step else "float64"
        columns.append(Column(str(name), "number", dtype, role=Role.UNCERTAIN))
    if noisy:
        columns.append(Column(REPLICATE, "number", "int64", role=Role.REPLICATE))
        axes.append(Axis(1.0, 1.0, step=1.0))
    if columns and schema.kind != "frame":
        raise InboundsError("cases, uncertain and noisy need a Space or a DataFrame as the data.")
    _refuse_namesakes(columns, schema)
    variation = Variation(first, values, read_tolerances(tolerances, schema), inputs, bool(noisy))
    if columns:
        schema = replace(schema, shape=(first + len(columns),), columns=(*schema.columns, *columns))
    names = [str(schema.names[each.column]) for each in variation.scatter]
    return Varied(
        replace(variation, correlations=read_correlations(correlations, names)), schema, axes
    )

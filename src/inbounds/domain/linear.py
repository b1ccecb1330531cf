"""A space's linear rules, taken together: whether they can be met, and how much slack they leave.

x        the columns that the rules name
lines    (m, len(x) + 1) weights and a constant: the slack of a rule is lines · (x, 1)
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from scipy import optimize

from inbounds.domain.axis import ON_STEP, Axis
from inbounds.domain.rules.margins import Comparison, comparisons
from inbounds.domain.rules.rules import Rule
from inbounds.errors import Contradiction

T = TypeVar("T")
INFEASIBLE = 2  # SciPy's status
PROOF_SECONDS = 5.0  # for whole numbers, after which the draws must show that there is a design


def conflicting(things: Sequence[T], can_hold: Callable[[list[T]], bool]) -> list[T]:
    """Of `things` that cannot all hold, some that cannot either, and of which none can be spared."""
    needed = list(things)
    for thing in things:
        if not can_hold(others := [each for each in needed if each is not thing]):
            needed = others
    return needed


def contradiction(rules: Sequence[Rule], finding: str) -> Contradiction:
    if not rules:
        return Contradiction(f"{finding} has the given values. Give others.")
    if len(rules) == 1:
        return Contradiction(
            f"{finding} keeps the rules: {rules[0].text[:200]!r} cannot be met. Loosen it or the ranges."
        )
    listed = "; ".join(repr(rule.text[:200]) for rule in rules)
    return Contradiction(
        f"{finding} keeps the rules, since these contradict one another: {listed}. Loosen one of "
        "them, or change the ranges."
    )


def always_applies(comparison: Comparison) -> bool:
    """An optional column is 0 in a sum, but on its own it makes a comparison moot."""
    columns = comparison.rule.schema.columns
    empty = [[np.nan if column.when else 1.0 for column in columns]]
    return not comparison.slack(torch.tensor(empty, dtype=torch.float64)).isnan().any()


def _lines(rules: Sequence[Rule]) -> list[Comparison]:
    """In an order that does not depend on that of the `rules`."""
    found = [each for rule in rules for each in comparisons(rule) if each.line is not None]
    return sorted(found, key=lambda each: (each.is_equality, np.asarray(each.line).tolist()))


@dataclass(frozen=True)
class System:
    """The `columns` lie between `low` and `high`, and those with a `step` on it."""

    columns: list[int]
    low: np.ndarray
    high: np.ndarray
    step: np.ndarray
    equalities: np.ndarray
    inequalities: np.ndarray

    @classmethod
    def of(cls, rules: Sequence[Rule], axes: Sequence[Axis], least_columns: int = 1) -> "System":
        """Of the comparisons that name at least so many columns, and of every equality."""
        parts = [each for each in _lines(rules) if always_applies(each)]
        parts = [p for p in parts if p.is_equality or len(p.reads()) >= least_columns]
        lines = np.array([each.line for each in parts]).reshape(len(parts), len(axes) + 1)
        columns = np.flatnonzero(lines[:, :-1].any(0)).tolist()
        ends = [axes[i].with_zero() if axes[i].optional else axes[i] for i in columns]
        low, high, step = np.array([[a.low, a.high, a.step] for a in ends]).reshape(-1, 3).T
        lines = lines[:, [*columns, -1]]
        for line, part in zip(lines, parts, strict=True):
            if part.is_strict:  # it must survive rounding
                line[-1] -= _least_room(line, low, high, step)
        is_equality = np.array([each.is_equality for each in parts], dtype=bool)
        return cls(columns, low, high, step, lines[is_equality], lines[~is_equality])

    def keeps(self, values: np.ndarray) -> np.ndarray:
        """Which rows of all columns keep the inequalities."""
        lines = self.inequalities
        return (values[:, self.columns] @ lines[:, :-1].T + lines[:, -1] >= 0).all(1)

    def can_hold(self) -> bool:
        if not self.columns:
            return True
        unit = np.where(
            self.step > 0, self.step, np.where(self.high > self.low, self.high - self.low, 1)
        )
        lines = np.concatenate([self.equalities, self.inequalities])
        weights, at_low = lines[:, :-1] * unit, lines[:, :-1] @ self.low + lines[:, -1]
        sizes = abs(weights).max(1)
        most = np.where(np.arange(len(lines)) < len(self.equalities), -at_low / sizes, np.inf)
        found = optimize.milp(
            np.zeros(len(unit)),
            integrality=self.step > 0,
            bounds=optimize.Bounds(0, (self.high - self.low) / unit + 1e-9),
            constraints=optimize.LinearConstraint(weights / sizes[:, None], -at_low / sizes, most),
            options={"time_limit": PROOF_SECONDS},
        )
        return found.status != INFEASIBLE


def _least_room(line: np.ndarray, low: np.ndarray, high: np.ndarray, step: np.ndarray) -> float:
    """That which a strict inequality can have once its columns are rounded, where that is plain to see."""
    named = line[:-1] != 0
    if (step[named] == 0).all():
        return float(2e-5 * abs(line[:-1] * (high - low))[named].min()) * (named.sum() > 1)
    moves = abs(line[:-1] * step)[named]
    if not np.allclose(moves, moves[0]):
        return 0.0
    # Its slack changes in whole moves, from that at the lower ends.
    part = (line[:-1] @ low + line[-1]) / moves[0] % 1
    return float(0.999 * moves[0] * (part if ON_STEP < part < 1 - ON_STEP else 1))


def narrowed(
    rules: Sequence[Rule],
    axes: Sequence[Axis],
    finding: str = "No design within the ranges and steps",
) -> list[Axis]:
    """The `axes` within the inequalities on single columns. It refuses linear rules that conflict."""

    def within(some: Sequence[Rule]) -> list[Axis] | None:
        found = list(axes)
        for line in (
            np.asarray(each.line)
            for each in _lines(some)
            if len(each.reads()) == 1 and not each.is_equality
        ):
            i = int(np.flatnonzero(line)[0])
            edge, axis = float(f"{-line[-1] / line[i]:.15g}") + 0.0, found[i]
            low, high = (
                (max(edge, axis.low), axis.high)
                if line[i] > 0
                else (axis.low, min(edge, axis.high))
            )
            if part := axis.between(low, high):
                found[i] = part
            elif not axis.optional:
                return None
        return found if System.of(some, axes).can_hold() else None

    if (found := within(rules)) is None:
        raise contradiction(conflicting(rules, lambda some: within(some) is not None), finding)
    return found

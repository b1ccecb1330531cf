"""What would go wrong in a solver's calls, found before the first is made."""

from typing import Any

import numpy as np

from inbounds.asking.problem import Problem
from inbounds.domain.domain import SpaceDomain
from inbounds.errors import CheckerError, suggestion, warn
from inbounds.running.checker import Checker
from inbounds.running.solver.rounding import rounding_for
from inbounds.running.solver.solver import Solver, designs_of

DESIGNS = 200


def _designs(problem: Problem) -> np.ndarray:
    domain = problem.domain
    rows = domain.draws() if isinstance(domain, SpaceDomain) else domain.examples
    return rows[:: 1 + len(rows) // DESIGNS]


def middling_design(problem: Problem) -> np.ndarray:
    """One row that is far from the ends of the ranges."""
    rows = _designs(problem)
    rows = rows[allowed] if (allowed := problem.domain.allows(rows)).any() else rows
    ranks = np.nan_to_num(rows, nan=np.inf).argsort(0).argsort(0) / len(rows)
    return rows[[np.square(ranks - 0.5).sum(1).argmin()]]


def rehearse_builds(problem: Problem) -> None:
    """Raise if a solver's formats would round the scatter of builds away."""
    variation, rows = problem.variation, _designs(problem)
    scores = np.random.default_rng(0).normal(size=(len(rows), len(variation.scatter)))
    rounding_for(problem.checker, problem.domain).builds(variation.built(rows, scores))


def _typical_calls(problem: Problem) -> list[dict[str, Any]]:
    designs, count = _designs(problem), len(problem.variation.cases)
    turns = np.arange(max(len(designs), count))
    calls = problem.variation.in_cases(designs[turns % len(designs)], turns % count)
    return designs_of(problem.schema.arguments(calls)[0])


def rehearse_cheap(problem: Problem, checker: Checker) -> None:
    """It may lack outputs, pass over columns, or fix one by its `values`."""
    if isinstance(solver := checker.check, Solver):
        try:
            if not checker.runs_elsewhere:
                solver.refuse_unknown_programs()
            solver.check_placeholders(_typical_calls(problem))
        except CheckerError as error:
            raise CheckerError(f"In the cheap model: {error}") from error


def _warn_of_huge_tolerances(problem: Problem) -> None:
    """0.05 on a capacitor of some nanofarads was meant as 5 %."""
    for each in problem.variation.tolerances:
        cells = _designs(problem)[:, each.column]
        if (cells > 0).all() and (each.spread(cells) > cells.max(initial=0)).any():
            warn(
                f"The tolerance of {problem.schema.names[each.column]} is larger than any of its values. "
                'For a share of the value, write a percentage, such as "5%".'
            )


def rehearse(problem: Problem) -> None:
    _warn_of_huge_tolerances(problem)
    if not problem.checker or not isinstance(solver := problem.checker.check, Solver):
        return
    problem.specification.recognise(list(solver.outputs), solver.axes)
    if odd := [name for name in problem.specification.sources if name not in solver.outputs]:
        known = [*solver.outputs, *problem.schema.names]
        raise CheckerError(
            f"{odd[0]!r} is no column, and no output of the solver. {suggestion(odd[0], known)}"
        )
    problem.specification.refuse_curves_as_numbers()
    if not problem.checker.runs_elsewhere:
        solver.refuse_unknown_programs()
    if hidden := [name for name in solver.values if name in map(str, problem.schema.names)]:
        raise CheckerError(f"{hidden[0]!r} is both a column and one of the solver's values.")
    unused = solver.check_placeholders(_typical_calls(problem))
    if problem.runs_builds:
        rehearse_builds(problem)
    if unused:
        warn(f"No placeholder names {', '.join(unused)}, so the solver will not see those columns.")

"""Setting up `calibrate`: which problems it takes, and which outputs its measurements are of."""

from dataclasses import replace

from inbounds.asking.measurements import Measurements
from inbounds.asking.problem import Problem
from inbounds.asking.store import Store
from inbounds.domain.domain import SpaceDomain
from inbounds.domain.rules.margins import inequalities
from inbounds.errors import InboundsError
from inbounds.running.solver.solver import Solver
from inbounds.search.strategies.gauss_newton import Parameters

CALLS_PER_PARAMETER = 15  # in the default budget, for each case; and for one more parameter


def usual_calls(problem: Problem) -> int:
    """Raises if the problem is none that can be calibrated."""
    domain = problem.to_search().domain
    if not isinstance(domain, SpaceDomain) or not (
        problem.description.simulate or problem.is_ask_tell
    ):
        raise InboundsError(
            "calibrate takes a Space of the parameters' ranges, and needs simulate= or ask=."
        )
    if problem.variation.noisy:
        raise InboundsError(
            "calibrate needs a simulator that repeats, since its intervals rest on differences between "
            "calls. Fix the simulator's seed, and leave noisy out."
        )
    for rule in [rule for rule in problem.rules if rule not in inequalities(problem.rules)][:1]:
        raise InboundsError(
            f"{rule.text!r} ties parameters, and calibrate fits free ones. Compute one in the simulator."
        )
    box = domain.box()
    for i, column in enumerate(domain.schema.designs.columns):
        if box.movable[i] and box.high[i] > box.low[i] and (column.kind != "number" or column.when):
            raise InboundsError(
                f"calibrate fits numbers that always apply, and {column.name!r} is none. Fix it with given."
            )
    if not (count := len(Parameters(domain))):
        raise InboundsError("calibrate needs a parameter that is not fixed.")
    return CALLS_PER_PARAMETER * (count + 1) * len(problem.variation.cases)


def known_outputs(problem: Problem, store: Store) -> tuple[list[str], dict[str, str]]:
    """The names of the simulator's outputs, and the axes of its curves; none before its first call."""
    if problem.checker and isinstance(solver := problem.checker.check, Solver):
        return list(solver.outputs), solver.axes
    with store.read(problem) as trials:
        return trials.names, trials.axes


def measuring(problem: Problem, measurements: Measurements, store: Store) -> Problem:
    """With the measured outputs as ones that each call must give. It raises if they cannot be read."""
    names, axes = known_outputs(problem, store)
    if not (names or measurements.names_its_outputs or problem.is_ask_tell):
        return problem  # the first call will show which of a table's columns are outputs
    series = replace(measurements, notes=[], unused=[]).series(problem.domain, names, axes)
    question = replace(problem.question, measured=list(dict.fromkeys(each.name for each in series)))
    return Problem.read(problem.description, question, store.manifest())

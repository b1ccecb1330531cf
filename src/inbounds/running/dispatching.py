"""The one place that asks what kind of check it has, and where its calls run."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from inbounds.errors import InboundsError
from inbounds.running.answers import as_outputs, as_verdicts
from inbounds.running.calls.call import Call, SolverCall
from inbounds.running.calls.dispatch import ArgumentsOf, Dispatcher
from inbounds.running.calls.program import Program, SimulatorProgram
from inbounds.running.calls.runner import runner_for
from inbounds.running.calls.single_runs import SingleRunDispatcher
from inbounds.running.checker import Checker
from inbounds.running.queue.dispatch import QueueDispatcher
from inbounds.running.queue.runner import QueueRunner
from inbounds.running.solver.solver import Solver
from inbounds.trials.file import NoFile
from inbounds.trials.trials import Trials

_READERS = {"verdicts": (Program, as_verdicts), "outputs": (SimulatorProgram, as_outputs)}


def _with_design_number(trials: Trials, row: np.ndarray) -> tuple[Any, ...]:
    """A solver names each call's folder by the design's number."""
    return *trials.schema.arguments(row), trials.number_of_next(row)


def dispatcher_for(checker: Checker, trials: Trials) -> Dispatcher:
    (program, read), check = _READERS[trials.specification.answers], checker.check
    kind: type[Dispatcher] = Dispatcher
    arguments_of: ArgumentsOf = trials.schema.arguments
    if isinstance(check, str):
        may_overlap = checker.workers > 1 or (checker.runs_elsewhere and not checker.workers)
        call = Call(
            program(check, has_private_folder=may_overlap and not checker.shared_folder), read
        )
    elif isinstance(check, Solver):
        # It enforces the timeout itself, so as to say where a hung call's log is.
        call = SolverCall(partial(check.numbered, timeout=checker.timeout), read)
        kind, arguments_of = SingleRunDispatcher, partial(_with_design_number, trials)
        workers = checker.workers or int(not checker.runs_elsewhere)
        checker = replace(checker, workers=workers, timeout=None, on_error="invalid")
    else:
        call = Call(check, read)
    if not checker.queue:
        return kind(checker, runner_for(checker, call), trials, arguments_of)
    if isinstance(trials.file, NoFile):
        raise InboundsError(
            "A queue serves a study's questions, which keep its jobs in a run folder."
        )
    runner = QueueRunner(checker, call, trials.file.path.parent)
    return QueueDispatcher(checker, runner, trials, arguments_of)

"""One question under way: its problem, its trials, its oracle and its budget."""

import copy
import math
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inbounds.asking.cheap import (
    no_cheap_model,
    of_dropped_columns,
    open_cheap_model,
    read_cheap_model,
)
from inbounds.asking.problem import Problem
from inbounds.asking.question import SEARCHES
from inbounds.asking.rehearsal import rehearse
from inbounds.asking.store import Opened, Store, in_memory
from inbounds.asking.takeover import Takeover
from inbounds.errors import StillQueued, warn
from inbounds.running.cheap import CheapModel
from inbounds.running.exchange.exchange import Exchange, Predict
from inbounds.running.oracle import Waiting
from inbounds.running.queue.runner import note_on_open_jobs
from inbounds.running.shared import SharedOracle
from inbounds.surrogates.surrogate import Effort
from inbounds.training.checkpoints import Checkpoints
from inbounds.training.clock import Clock
from inbounds.training.distributed import ProcessGroup
from inbounds.training.run import LOG_SECONDS, Run, is_interactive, seeded
from inbounds.trials.budget import Budget
from inbounds.trials.entries import ANSWERED, CALLED
from inbounds.trials.trials import Trials
from inbounds.wording import counted

COSTLY_SECONDS = 10  # a row, from which a check gets the thorough effort


class Pacing(NamedTuple):
    """How much thought each call gets. A round is the share `growth` of the calls before it."""

    growth: float
    least_round: int
    effort: Effort


PACINGS = {
    "quick": Pacing(growth=0.3, least_round=32, effort=Effort.QUICK),
    "thorough": Pacing(growth=0.1, least_round=16, effort=Effort.THOROUGH),
}


@dataclass(kw_only=True)
class Job(Run):
    """`remarks` are about this call alone, unlike `notes`, which a checkpoint brings back."""

    problem: Problem
    trials: Trials
    budget: Budget
    oracle: SharedOracle
    cheap: CheapModel
    exchange: Exchange | None = None
    asked: pd.DataFrame | None = None
    remarks: list[str] = field(default_factory=list)
    calls_bar: Any = None
    _said_at: float = -math.inf

    def say(self, message: str) -> None:
        """Once in a question."""
        if message not in (said := self.problem.question.said):
            said.add(message)
            super().say(message)

    def show(self, status: str) -> None:
        """Beside the bar of calls or, in a log, as a line now and then."""
        if is_interactive():
            self.calls_bar.set_description_str(status)
        elif self.clock.elapsed() > self._said_at + LOG_SECONDS:
            self._said_at = self.clock.elapsed()
            self.say(f"{status}.")

    def remark(self, *messages: str) -> None:
        for message in filter(None, messages):
            self.remarks.append(message)
            self.say(message)

    @property
    def pacing(self) -> Pacing:
        seconds_a_row = self.oracle.seconds_for(self.oracle.slots)
        is_costly = self.problem.is_ask_tell or seconds_a_row >= COSTLY_SECONDS
        return PACINGS[self.problem.settings.effort or ("thorough" if is_costly else "quick")]

    @property
    def learns_by_the_call(self) -> bool:
        """Outputs teach much with each call. Verdicts do not, and a laboratory needs a batch."""
        return self.problem.has_outputs and not self.problem.is_ask_tell

    def detach(self) -> None:
        """For what is computed after the question has ended, when the folder and group are gone."""
        self.checkpoints = replace(self.checkpoints, path=None)
        self.clock = Clock(self.problem.question.time_limit)
        self.group = copy.copy(self.group)
        self.group.size = 1

    def hand_out(self, rows: np.ndarray, predict: Predict) -> None:
        assert self.exchange
        if ask := self.problem.description.ask:
            self.asked = self.exchange.hand_out(rows, self.problem.description.batch, predict)
            if ask is not True:
                self.remark(*self.exchange.write(self.asked.copy(), Path(ask)))

    def wait_for_rows_out(self) -> None:
        """A run does not end for want of calls while some that it paid for have not come back."""
        if self.oracle.requests and len(self.oracle.requests.open()):
            raise Waiting(self.problem.schema.no_values())


def _budget(problem: Problem, trials: Trials, size: float) -> Budget:
    caps = problem.description.max_queries, problem.question.max_queries
    cap = min((each for each in caps if each is not None), default=math.inf)
    # The calls of an older folder belong to no question, and count against a default budget.
    is_usual = problem.question.size is None and problem.question.verb in SEARCHES
    used = trials.old_calls if is_usual else 0
    return Budget(trials, size, cap, used)


def _seed(problem: Problem, opened: Opened) -> int:
    if problem.description.seed is not None:
        return problem.description.seed
    drawn, _ = opened.checkpoints.load("seed") or (secrets.randbits(31), {})
    opened.checkpoints.save("seed", drawn, {})
    return int(drawn)


def _take_results(job: Job) -> None:
    problem, ask = job.problem, job.problem.description.ask
    if not problem.is_ask_tell and problem.question.tell is None:
        return
    job.exchange = Exchange(job.trials, list(problem.earlier))
    if problem.question.tell is not None:
        job.remark(*job.exchange.tell(problem.question.tell, problem.question.correct))
    if problem.is_ask_tell:
        job.oracle.requests = job.exchange.requests
        job.remarks += job.exchange.doubts()
    if ask and ask is not True:
        job.exchange.refuse_to_overwrite(Path(ask))


def _notes_on_outsiders(job: Job) -> Iterator[str]:
    domain = job.problem.domain
    calls = job.trials.rows(*CALLED)
    examples, results = map(
        domain.count_outside, (domain.examples, calls[~job.trials.is_build(calls)])
    )
    if waiting := job.trials.file.of_other_circumstances():
        yield (
            f"{waiting:,} earlier results had other columns of cases, uncertain inputs or replicates. "
            "They wait in the folder, and count again once the study has those columns."
        )
    if (view := job.trials.file.set_aside()) and (
        count := len(np.unique(view.every_design(), axis=0))
    ):
        yield (
            f"{counted(count, 'earlier result')} had other values of {', '.join(view.codebook.dropped)}, "
            "which the Space now lacks. They are never returned, but guide the search as a cheap model does."
        )
    if len(job.problem.earlier.columns):
        examples, results = 0, results + examples
    if results:
        yield (
            f"{counted(results, 'earlier result lies', 'earlier results lie')} outside the Space. "
            "Such results teach, but are never returned."
        )
    if examples:
        lie = counted(examples, "of the examples lies", "of the examples lie")
        yield f"{lie} outside the Space, and will not be run."


def _job(problem: Problem, opened: Opened, size: float, seed: int, group: ProcessGroup) -> Job:
    """It has no cheap model yet."""
    trials, budget = opened.trials, _budget(problem, opened.trials, size)
    oracle = SharedOracle(group, trials, problem.checker, budget)
    run = (
        seed,
        problem.device,
        problem.clock,
        group,
        opened.checkpoints,
        problem.description.progress,
    )
    return Job(
        *run,
        problem=problem,
        trials=trials,
        budget=budget,
        oracle=oracle,
        cheap=no_cheap_model(problem),
    )


def _or_old_results(cheap: CheapModel, job: Job) -> CheapModel:
    has_own = cheap.remaining or cheap.calls or len(cheap.rows)
    return cheap if has_own else of_dropped_columns(job.problem, job.trials)


@contextmanager
def read_only_job(problem: Problem, store: Store) -> Iterator[Job]:
    """A job that calls nothing and writes nothing, so that it needs no lock."""
    quiet = replace(problem, description=replace(problem.description, progress=False))
    with store.read(problem) as trials:
        seed, group = problem.description.seed or 0, ProcessGroup(problem.device)
        job = _job(quiet.without_check(), Opened(trials, Checkpoints()), 0, seed, group)
        job.cheap = _or_old_results(read_cheap_model(problem, store.path), job)
        yield job


@contextmanager
def _naming_open_jobs(folder: Path | None) -> Iterator[None]:
    """Whatever ends the question, the user hears of the jobs that it leaves in a queue."""
    try:
        yield
    except StillQueued:
        raise
    except BaseException as error:
        if note := folder and note_on_open_jobs(folder):
            error.add_note(note)
        raise
    if note := folder and note_on_open_jobs(folder):
        warn(note)


@contextmanager
def start(
    problem: Problem, store: Store, size: float | None, method: str = "auto"
) -> Iterator[Job]:
    """The one way in for every question, whose budget is `size`."""
    rehearse(problem)
    size = math.inf if size is None else size
    group, opened, question = ProcessGroup(problem.device), in_memory(problem), problem.question
    with ExitStack() as stack:

        def open_folder() -> int:
            nonlocal opened
            opened = stack.enter_context(store.open(problem, method))
            return _seed(problem, opened)

        def take_over() -> None:
            stack.enter_context(trials.question(question.words or question.verb))
            with oracle.resuming(opened.check_state):
                Takeover(problem, oracle, store, opened, job.remark).confirm_check()
                oracle.on_files_read = stack.enter_context(
                    store.claim(opened, problem, oracle.files_read)
                )
            _take_results(job)
            cheap = stack.enter_context(open_cheap_model(problem, store.path, trials.key))
            job.cheap = _or_old_results(cheap, job)
            trials.rule_out(problem.invalid)
            trials.refuse_misreading(trials.rows(*ANSWERED))
            job.remark(*_notes_on_outsiders(job))

        seed = group.on_leader(open_folder)
        stack.enter_context(_naming_open_jobs(store.path))
        job = _job(problem, opened, size, seed, group)
        trials, budget, oracle = job.trials, job.budget, stack.enter_context(job.oracle)
        stack.enter_context(seeded(seed, problem.device))
        for note in problem.notes:
            job.note(note)
        job.remark(*opened.notes)
        if problem.runs_builds or not trials.calls:
            job.remark(problem.variation.describe_inputs(problem.schema))
        job.once(take_over)
        total = trials.own_calls + budget.remaining
        with job.bar(
            "Checker calls", total, "row", shown=bool(problem.valid) and total < math.inf
        ) as bar:
            bar.update(trials.own_calls)
            oracle.on_progress, job.calls_bar = bar.update, bar
            yield job

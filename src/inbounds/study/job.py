"""One verb under way: its problem, its run and its oracle."""

import copy
import math
import secrets
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inbounds.checking.exchange.exchange import Exchange
from inbounds.checking.identity.recheck import recheck, recheck_size
from inbounds.checking.ledger.entries import UNKNOWN, Source
from inbounds.checking.oracle import Waiting
from inbounds.errors import InboundsWarning, whole_number
from inbounds.study.problem import Problem
from inbounds.study.store import Store, open_store
from inbounds.surrogates.surrogate import Care
from inbounds.training.clock import Clock
from inbounds.training.distributed import ProcessGroup, SharedOracle
from inbounds.training.run import LOG_SECONDS, Run, is_interactive, seeded

RESUMES = 2  # calls are kept back to test the checker on so many resumptions


class Effort(NamedTuple):
    """How much thought each call gets. A round is the share `growth` of the calls before it."""

    growth: float
    least_round: int
    care: Care


EFFORTS = {
    "quick": Effort(growth=0.3, least_round=32, care=Care.QUICK),
    "thorough": Effort(growth=0.1, least_round=16, care=Care.THOROUGH),
}
COSTLY_SECONDS = 10  # a row, from which a check gets the thorough effort


@dataclass(kw_only=True)
class Job(Run):
    """`remarks` are about this call alone, unlike `notes`, which a checkpoint brings back."""

    problem: Problem
    oracle: SharedOracle
    exchange: Exchange | None = None
    asked: pd.DataFrame | None = None
    remarks: list[str] = field(default_factory=list)
    calls_bar: Any = None
    _said_at: float = -math.inf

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
    def effort(self) -> Effort:
        seconds_a_row = self.oracle.seconds_for(self.oracle.slots)
        is_costly = self.problem.elsewhere or seconds_a_row >= COSTLY_SECONDS
        return EFFORTS[self.problem.settings.effort or ("thorough" if is_costly else "quick")]

    def detach(self) -> None:
        """For what is computed after the verb has returned, when the folder and group are gone."""
        self.folder = replace(self.folder, path=None)
        self.clock = Clock(self.problem.arguments.time_limit)
        self.group = copy.copy(self.group)
        self.group.size = 1

    def hand_out(self, rows: np.ndarray) -> None:
        assert self.exchange
        if ask := self.problem.arguments.ask:
            self.asked = self.exchange.hand_out(rows, self.problem.batch)
        if ask and ask is not True:
            self.remark(*self.exchange.write(Path(ask)))

    def wait_for_rows_out(self) -> None:
        """A run does not end for want of calls while some that it paid for have not come back."""
        if self.exchange and len(self.exchange.requests.open()):
            raise Waiting(self.problem.values[:0])


@contextmanager
def start(problem: Problem, method: str, budget: int) -> Iterator[Job]:
    """The one way in for every verb: it opens the run folder and the oracle, and closes them."""
    given, group, store = problem.arguments, ProcessGroup(problem.device), Store.in_memory(problem)
    seed = None if given.seed is None else whole_number("seed", given.seed, 0)

    def open_folder() -> int:
        nonlocal store
        if given.run_dir is not None:
            store = open_store(given.run_dir, problem, problem.manifest(method, seed))
        if seed is not None:
            return seed
        drawn, _ = store.folder.load("seed") or (secrets.randbits(31), {})
        store.folder.save("seed", drawn, {})
        return int(drawn)

    chosen = group.on_leader(open_folder)
    asking = problem.schema, problem.checker, problem.rules, store.ledger, budget
    with (
        closing(store.ledger) as ledger,
        SharedOracle(group, *asking, problem.specification) as oracle,
        seeded(chosen, problem.device),
    ):
        run = chosen, problem.device, problem.clock, group, store.folder, given.progress
        job = Job(*run, problem=problem, oracle=oracle)
        for note in problem.notes:
            job.note(note)
        job.remark(*store.notes)
        job.once(partial(_take_over, job, store, budget))
        with job.bar("Checker calls", budget, "row", shown=problem.valid is not None) as bar:
            bar.update(ledger.calls)
            oracle.on_progress, job.calls_bar = bar.update, bar
            yield job


def _take_over(job: Job, store: Store, budget: int) -> None:
    """Make sure that the folder's answers are this checker's, and add those that the user gave."""
    problem, oracle, ledger = job.problem, job.oracle, job.oracle.ledger
    if job.folder.path and oracle.checker:
        oracle.budget = budget - RESUMES * recheck_size(budget, oracle)
        if not recheck(oracle, budget, problem.invalid, job.folder.path):
            message = (
                "No call is left to test that the checker still gives the stored answers, so the "
                "result rests on its fingerprint alone. A larger max_queries allows that test."
            )
            warnings.warn(message, InboundsWarning, stacklevel=2)
    store.claim()
    new = problem.invalid[ledger.states(problem.invalid) == UNKNOWN]
    ledger.record(new, np.zeros(len(new), dtype=bool), Source.GIVEN)
    if (given := problem.arguments).elsewhere:
        job.exchange = Exchange(oracle, problem.values, list(problem.stored))
        if given.tell is not None:
            job.remark(*job.exchange.tell(given.tell, given.correct))
        job.remarks += job.exchange.doubts()
        if given.ask and given.ask is not True:
            job.exchange.refuse_to_overwrite(Path(given.ask))

"""One fit under way: its problem, its run and its door to the checker."""

import secrets
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from inbounds.checking.ledger import UNASKED, Source, row_keys
from inbounds.checking.recheck import recheck, recheck_size
from inbounds.errors import InboundsError, InboundsWarning, whole_number
from inbounds.files.storage import PathLike
from inbounds.fitting.problem import Problem
from inbounds.fitting.trips import Trips
from inbounds.training.clock import Clock
from inbounds.training.distributed import ProcessGroup, SharedOracle
from inbounds.training.folder import RunFolder
from inbounds.training.run import Run, seeded

RESUMES = 2  # calls are kept back to test the checker on so many resumptions


@dataclass(kw_only=True)
class Job(Run):
    problem: Problem
    oracle: SharedOracle
    trips: Trips | None = None
    asked: pd.DataFrame | None = None

    def hand_out(self, rows: np.ndarray) -> None:
        assert self.trips
        self.asked = self.trips.hand_out(rows)


@contextmanager
def start(
    problem: Problem,
    method: str,
    budget: int,
    seed: int | None,
    clock: Clock,
    run_dir: PathLike | None,
    progress: bool,
) -> Iterator[Job]:
    group, folder = ProcessGroup(problem.device), RunFolder(None, problem.values)
    if problem.elsewhere and run_dir is None:
        raise InboundsError(
            "ask and tell keep the run in a folder between trips. Give run_dir= (--run-dir)."
        )
    seed = None if seed is None else whole_number("seed", seed, 0)

    def open_folder() -> int:
        nonlocal folder
        if run_dir is not None:
            accept = ("checker",) if problem.valid and problem.valid.same_as_before else ()
            folder = RunFolder(
                run_dir,
                problem.values,
                partial(problem.identity, method, seed),
                accept,
                problem.scope,
            )
        if seed is not None:
            return seed
        drawn, _ = folder.load("seed") or (secrets.randbits(31), {})
        folder.save("seed", drawn, {})
        return int(drawn)

    chosen = group.on_leader(open_folder)
    with (
        closing(folder.ledger) as ledger,
        SharedOracle(
            group,
            problem.schema,
            problem.checker,
            problem.rules,
            ledger,
            budget,
            problem.specification,
            problem.elsewhere,
        ) as oracle,
        oracle.keeping_answers(InboundsError, KeyboardInterrupt),
        seeded(chosen, problem.device),
    ):
        job = Job(
            chosen, problem.device, clock, group, folder, progress, problem=problem, oracle=oracle
        )
        for note in problem.notes:
            job.note(note)
        job.once(partial(_take_over, job, budget))
        with job.bar("Checker calls", budget, "row", shown=problem.valid is not None) as bar:
            bar.update(ledger.calls)
            oracle.on_progress = bar.update
            yield job


def _take_over(job: Job, budget: int) -> None:
    """Make sure that the folder's answers are this checker's, and add those that the user gave."""
    oracle, ledger, invalid = job.oracle, job.oracle.ledger, job.problem.invalid
    if job.folder.path and oracle.checker:
        oracle.budget = budget - RESUMES * recheck_size(budget, oracle)
        if not recheck(oracle, budget, invalid, job.folder.path):
            message = (
                "No call is left to test that the checker still gives the stored answers, so the "
                "result rests on its fingerprint alone. A larger max_queries allows that test."
            )
            warnings.warn(message, InboundsWarning, stacklevel=2)
    if job.folder.version == 1:
        _upgrade(job)
    job.folder.claim()
    new = invalid[ledger.lookup(row_keys(invalid)) == UNASKED]
    ledger.record(new, np.zeros(len(new), dtype=bool), Source.GIVEN)
    if job.problem.elsewhere:
        job.trips = Trips(job.problem, oracle, job)
        job.trips.take_in()
        for remark in job.trips.remarks:
            job.say(remark)


def _upgrade(job: Job) -> None:
    """Version 1 kept no limit on edits in its identity, and no record of its certificate."""
    edit, saved = job.problem.edit, job.load("constraint")
    if saved and edit and edit.max_change not in (None, before := saved[0]["max_change"]):
        raise InboundsError(
            f"The run folder {job.folder.path} was made with other settings: max_change={before}. "
            "Repeat those, or use another folder."
        )
    if saved and (state := saved[0]["progress"])["stopped"]:
        job.folder.save("attempts", [{"tag": [state["done"], *saved[0]["goal"], ""]}], {})
        if edit:
            job.oracle.ledger.withhold_latest(len(job.problem.values) // 10)

"""One fit under way: its problem, its run and its door to the checker."""

import secrets
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

from inbounds.errors import whole_number
from inbounds.files.storage import PathLike
from inbounds.fitting.problem import Problem
from inbounds.training.clock import Clock
from inbounds.training.distributed import ProcessGroup, SharedOracle
from inbounds.training.folder import RunFolder
from inbounds.training.run import Run, seeded


@dataclass(kw_only=True)
class Job(Run):
    problem: Problem
    oracle: SharedOracle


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
    group, folder = ProcessGroup(problem.device), RunFolder(None, problem.values, {})
    seed = None if seed is None else whole_number("seed", seed, 0)

    def open_folder() -> int:
        nonlocal folder
        if run_dir is not None:
            accept = ("checker",) if problem.valid and problem.valid.same_as_before else ()
            folder = RunFolder(run_dir, problem.values, problem.identity(method, seed), accept)
        if seed is not None:
            return seed
        drawn, _ = folder.load("seed") or (secrets.randbits(31), {})
        folder.save("seed", drawn, {})
        return int(drawn)

    seed = group.on_leader(open_folder)
    with (
        closing(folder.ledger) as ledger,
        SharedOracle(
            group, problem.schema, problem.checker, problem.rules, ledger, budget
        ) as oracle,
        seeded(seed, problem.device),
    ):
        job = Job(
            seed, problem.device, clock, group, folder, progress, problem=problem, oracle=oracle
        )
        for note in problem.notes:
            job.note(note)
        with job.bar("Checker calls", budget, "row", shown=problem.valid is not None) as bar:
            bar.update(ledger.calls)
            oracle.on_progress = bar.update
            yield job

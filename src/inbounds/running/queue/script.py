"""What a job runs on its node, and the record that it leaves.

The design travels in a pickle, so none of its text reaches a shell. Only the job loads that file, which is
as much its code as `job.sh` is. The study reads nothing back but JSON.
"""

import os
import pickle
import shlex
import signal
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inbounds.domain.curves import Curve
from inbounds.errors import CheckerError
from inbounds.files.storage import sha256_of
from inbounds.running.calls.call import Outcome
from inbounds.running.calls.workers import Worker
from inbounds.trials.failures import Failure, FailureKind
from inbounds.trials.jobs import JobFolder

SCRIPT, PAYLOAD, LOG, RECORD = "job.sh", "call.pickle", "job.log", "ended.json"
_JOB_ID = "${SLURM_JOB_ID:-${PBS_JOBID:-${LSB_JOBID:-$COBALT_JOBID}}}"


class Payload(NamedTuple):
    """A pickled `Call` with its `arguments`. `sources` has a digest of each file that the job loads anew."""

    call: bytes
    arguments: tuple[Any, ...]
    timeout: float | None
    sources: dict[Path, str]


def write_job(job: JobFolder, payload: Payload, setup: list[str]) -> None:
    folder = shlex.quote(str(job.path))
    code = (
        f"import sys; sys.path[:] = {list(map(str, sys.path))!r}; "
        f"from {__name__} import main; main(sys.argv[1])"
    )
    lines = [
        "#!/bin/bash",
        f"mkdir {folder}/started || exit 0  # another copy of this job has made the call",
        f'echo "{_JOB_ID}" > {folder}/started/id',
        f"exec >> {folder}/{LOG} 2>&1",
        f"trap {shlex.quote(f'touch {folder}/unready; exit 1')} ERR",
        f"cd {shlex.quote(os.getcwd())}",
        *setup,
        f"exec {shlex.join([sys.executable, '-c', code])} {folder}",
    ]
    job.write(SCRIPT, "\n".join(lines) + "\n")
    (job.path / PAYLOAD).write_bytes(pickle.dumps(payload))


def _cell_as_json(cell: Any) -> Any:
    if not isinstance(cell, Curve):
        return float(cell)
    return {"axis": cell.axis.tolist(), "values": cell.values.tolist(), "along": cell.along}


def _cell_from_json(cell: Any) -> Any:
    if not isinstance(cell, dict):
        return float(cell)
    return Curve(np.array(cell["axis"], float), np.array(cell["values"], float), cell["along"])


def as_record(outcome: Outcome) -> dict[str, Any]:
    """Of a call on one row."""
    answers, files = outcome.answers, sorted(outcome.files_read)
    record: dict[str, Any] = {"seconds": outcome.seconds, "files_read": files}
    if isinstance(answers, Failure):
        return record | {"failure": answers}
    if isinstance(answers, pd.DataFrame):
        return record | {
            "outputs": {k: _cell_as_json(cells.iloc[0]) for k, cells in answers.items()}
        }
    return record | {"verdict": bool(answers[0])}


def from_record(record: dict[str, Any]) -> Outcome:
    """It raises the error that stopped the call, if there was one."""
    if "error" in record:
        raise CheckerError(record["error"])
    answers: Any
    if "failure" in record:
        answers = Failure(FailureKind(record["failure"][0]), record["failure"][1])
    elif "outputs" in record:
        cells = {name: [_cell_from_json(cell)] for name, cell in record["outputs"].items()}
        answers = pd.DataFrame(cells, index=[0])
    else:
        answers = np.array([record["verdict"]])
    return Outcome(answers, record["seconds"], record["files_read"])


def _prepared(payload: Payload) -> Callable[[], Outcome]:
    """Only a process of its own can be stopped at a timeout. A `Solver` keeps its own time."""
    for file, digest in payload.sources.items():
        if not file.is_file() or sha256_of(file) != digest:
            raise CheckerError(
                f"{file} has changed since the job was submitted, or is not on this node."
            )
    if payload.timeout:
        return partial(Worker(payload.call).call, payload.arguments, payload.timeout)
    call = pickle.loads(payload.call)
    return partial(call._replace(check=call.check.load()).attempt, payload.arguments)


def main(folder: str) -> None:
    job = JobFolder(Path(folder))
    try:
        call = _prepared(pickle.loads((job.path / PAYLOAD).read_bytes()))
    except Exception:
        job.write("unready")
        raise

    def leave(record: dict[str, Any]) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        if job.has("job.json"):  # or the study has given this job up
            job.write_json(RECORD, record)

    def on_stop(*_: object) -> None:
        failure = Failure(FailureKind.LOST_WORKER, "The job was told to stop.")
        leave(as_record(Outcome(failure)))
        os._exit(1)  # at once: what a solver leaves as it is stopped is no result

    signal.signal(signal.SIGTERM, on_stop)
    job.write("calling")
    try:
        leave(as_record(call()))
    except CheckerError as error:
        leave({"error": str(error)})

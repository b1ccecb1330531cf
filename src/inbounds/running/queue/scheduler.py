"""Submitting, listing and cancelling jobs, through PSI/J.

PSI/J writes each scheduler's script and knows its commands. Its own polling is not used, since it fails
every job after two queries that go unanswered.
"""

import math
import shlex
import shutil
import subprocess
from collections.abc import Collection
from datetime import timedelta
from enum import Enum, auto
from pathlib import Path
from typing import Any, NamedTuple

from inbounds.errors import CheckerError, require
from inbounds.running.queue.request import Queue

COMMAND_SECONDS = 120  # after which a query counts as unanswered
NEVER = 10**8  # seconds until PSI/J's own first query


class NoAnswer(Exception):
    """A command of the scheduler failed. The message is the scheduler's."""


class Phase(Enum):
    QUEUED = auto()
    RUNNING = auto()
    OVER = auto()


class Listing(NamedTuple):
    """One job, as the scheduler shows it. `cause` is set if the scheduler or a user ended it."""

    id: str
    phase: Phase
    cause: str = ""
    name: str = ""


# From "JOB STATE CODES" in squeue's manual. Any other state counts as running.
_SLURM_QUEUED = {
    "PENDING",
    "REQUEUED",
    "REQUEUE_HOLD",
    "REQUEUE_FED",
    "RESV_DEL_HOLD",
    "SPECIAL_EXIT",
}
_SLURM_OVER = {
    "COMPLETED": "",
    "FAILED": "",
    "CANCELLED": "was cancelled",
    "PREEMPTED": "was pre-empted",
    "OUT_OF_MEMORY": "ran out of memory",
    "NODE_FAIL": "was on a node that failed",
    "BOOT_FAIL": "was on a node that did not start",
    "TIMEOUT": "reached the queue's time limit",
    "DEADLINE": "reached the queue's deadline",
    "REVOKED": "was revoked",
}


def _run(command: list[str]) -> str:
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=COMMAND_SECONDS)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise NoAnswer(str(error)) from error
    if done.returncode and "Unknown Job Id" not in done.stderr:  # PBS then lists the others
        raise NoAnswer(done.stderr.strip() or f"{command[0]} exited with status {done.returncode}.")
    return done.stdout


class Scheduler:
    """`folder` is for PSI/J's scripts and logs."""

    def __init__(self, queue: Queue, folder: Path) -> None:
        self._queue, self._psij = queue, require("psij", "queue")
        batch = require("psij.executors.batch.batch_scheduler_executor", "queue")
        # PSI/J's scripts break on a path that needs quotes, so those use its own folder, ~/.psij.
        is_plain = shlex.quote(str(folder)) == str(folder)
        config = batch.BatchSchedulerExecutorConfig(
            work_directory=folder if is_plain else None, initial_queue_polling_delay=NEVER
        )
        self._executor = self._psij.JobExecutor.get_instance(queue.scheduler, config=config)
        if not shutil.which(program := self._executor.get_status_command([])[0]):
            raise CheckerError(
                f"{program} is not found, so this machine cannot use the {queue.scheduler} queue. Run the "
                "study on the cluster's login node; under cron, give it the PATH."
            )

    def submit(self, script: Path, name: str) -> str:
        """Returns the job's id."""
        psij, queue, family = self._psij, self._queue, self._queue.scheduler.partition("_")[0]
        # PSI/J leaves a job's name out of the script for Slurm.
        options = {**queue.options, **({"job-name": name} if family == "slurm" else {})}
        attributes = psij.JobAttributes(
            queue_name=queue.partition,
            account=queue.account,
            custom_attributes={f"{family}.{key}": str(v) for key, v in options.items()},
        )
        # Its constructor takes no None, and would set ten minutes.
        attributes.duration = queue.minutes and timedelta(minutes=math.ceil(queue.minutes))
        resources = psij.ResourceSpecV1(process_count=1, cpu_cores_per_process=int(queue.cpus))
        specification = psij.JobSpec(
            "/bin/bash", [str(script)], name=name, resources=resources, attributes=attributes
        )
        try:
            self._executor.submit(job := psij.Job(specification))
        except (psij.SubmitException, OSError) as error:
            raise NoAnswer(str(getattr(error, "message", error)).strip()) from error
        return str(job.native_id)

    def _listing(self, id: str, status: Any) -> Listing:
        states = self._psij.JobState
        if not status.final:
            return Listing(id, Phase.QUEUED if status.state == states.QUEUED else Phase.RUNNING)
        return Listing(id, Phase.OVER, ("was cancelled" if status.state == states.CANCELED else ""))

    def list_jobs(self, ids: Collection[str], users: Collection[str]) -> list[Listing]:
        """By one query. The jobs that the scheduler has forgotten are left out."""
        printed = _run(self._executor.get_status_command(ids))
        try:
            found = (
                self._executor.parse_status_output(0, printed)
                if any(id in printed for id in ids)
                else {}
            )
        except (ValueError, KeyError, AssertionError) as error:
            raise NoAnswer(f"PSI/J cannot read the list of jobs: {error!r}") from error
        return [self._listing(*each) for each in found.items()]

    def cancel(self, id: str) -> None:
        _run(self._executor.get_cancel_command(id))


class Slurm(Scheduler):
    """PSI/J's list has no names or causes, and raises on a reason that it does not know."""

    def list_jobs(self, ids: Collection[str], users: Collection[str]) -> list[Listing]:
        whose = ",".join(sorted(users))
        command = ["squeue", "--all", "-h", "-t", "all", "-u", whose, "-o", "%i %T %j"]
        found = []
        for line in _run(command).splitlines():
            id, state, name = [*line.split(maxsplit=2), "", "", ""][:3]
            phase = Phase.QUEUED if state in _SLURM_QUEUED else Phase.RUNNING
            phase = Phase.OVER if state in _SLURM_OVER else phase
            found.append(Listing(id, phase, _SLURM_OVER.get(state, ""), name))
        return found


def scheduler_for(queue: Queue, folder: Path) -> Scheduler:
    return (Slurm if queue.scheduler == "slurm" else Scheduler)(queue, folder)

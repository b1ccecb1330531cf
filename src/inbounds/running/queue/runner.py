"""The jobs of one run folder: each is submitted once, and followed until its outcome is in the ledger.

A kill may come between any two steps, so each step leaves a file that the next process can go on from:

    1. write the job's folder    not in the ledger yet: the next process deletes it
    2. count the call            no id yet: it is looked for by its name, and else submitted
    3. submit, and note the id   should two copies ever be queued, only the first to start makes the call
    4. record the outcome        the folder is still there: the ledger shows that it was recorded
    5. remove the folder

A job's own record says how its call went. The scheduler is asked only whether a job is still alive, and
why it ended one.
"""

import contextlib
import getpass
import math
import os
import secrets
import shlex
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from inbounds.errors import CheckerError, InboundsError, warn
from inbounds.files.storage import sha256_of
from inbounds.running.calls.call import Call, Outcome
from inbounds.running.calls.program import Program
from inbounds.running.calls.runner import USUAL_SLOTS, Runner, pickled
from inbounds.running.checker import Checker
from inbounds.running.identity.fingerprint import scripts
from inbounds.running.identity.modules import Dependencies, loaded_modules
from inbounds.running.queue.request import Queue
from inbounds.running.queue.scheduler import Listing, NoAnswer, Phase, scheduler_for
from inbounds.running.queue.script import (
    LOG,
    RECORD,
    SCRIPT,
    Payload,
    from_record,
    write_job,
)
from inbounds.trials.failures import Failure, FailureKind
from inbounds.trials.jobs import JOBS, JobFolder, Ticket, job_folders, open_jobs
from inbounds.wording import counted

FILE_SECONDS = 0.5  # between two looks at the jobs' records
GRACE_SECONDS = 90  # that a record may lag behind its job, as NFS caches a folder for 60 s


class NotRun(CheckerError):
    """The scheduler refused a job, or its set-up failed. No call was made."""


@dataclass
class _Job:
    folder: JobFolder
    ticket: Ticket
    future: Future[Outcome] = field(default_factory=Future)
    never_submitted: bool = False


def _sources(check: Callable[..., Any]) -> dict[Path, str]:
    """The user's code that is not in the pickle: the files that this process has not imported."""
    files = Dependencies([check]).files
    files -= {Path(str(module.__file__)).resolve() for module in loaded_modules(files)}
    if isinstance(check, Program):
        files |= {Path(script).resolve() for script in scripts(check.words())}
    return {file: sha256_of(file) for file in files if file.is_file()}


class QueueRunner(Runner):
    def __init__(self, checker: Checker, call: Call, run_dir: Path) -> None:
        assert checker.queue
        self.slots, self._queue, self._run_dir = (
            checker.workers or USUAL_SLOTS,
            checker.queue,
            run_dir,
        )
        self._payload = Payload(pickled(call), (), checker.timeout, _sources(call.check))
        self._scheduler = scheduler_for(checker.queue, run_dir / JOBS / "scheduler")
        self._jobs: dict[Future[Outcome], _Job] = {}
        self._looked_at = self._queried_at = -math.inf
        self._is_answering, self.check_state = True, ""

    def submit(
        self, arguments: tuple[Any, ...], ticket: Ticket, pay: Callable[[], object]
    ) -> Future[Outcome]:
        name = f"inbounds-{ticket.batch:05d}-{secrets.token_hex(4)}"
        folder = JobFolder(self._run_dir / JOBS / "open" / name)
        write_job(folder, self._payload._replace(arguments=arguments), self._queue.setup_lines)
        ticket = replace(
            ticket,
            scheduler=self._queue.scheduler,
            user=getpass.getuser(),
            check_state=self.check_state,
        )
        folder.write_ticket(ticket)
        pay()
        job = _Job(folder, ticket, never_submitted=True)
        self._jobs[job.future] = job
        return job.future

    def attach(self) -> list[tuple[Future[Outcome], Ticket]]:
        for folder in job_folders(self._run_dir):
            if not (ticket := folder.ticket()):
                folder.remove()
            elif ticket.scheduler != self._queue.scheduler:
                raise InboundsError(
                    f"{folder.path} is a job of {ticket.scheduler}. Use that queue."
                )
            else:
                job = _Job(folder, ticket)
                self._jobs[job.future] = job
        return [(future, job.ticket) for future, job in self._jobs.items()]

    def close_call(self, future: Future[Outcome]) -> None:
        job = self._jobs.pop(future)
        if future.done() and (future.exception() or isinstance(future.result().answers, Failure)):
            job.folder.keep_as_failed()
            return
        for id in () if future.done() else job.folder.ids:
            with contextlib.suppress(NoAnswer):  # without its folder, it makes no call
                self._scheduler.cancel(id)
        job.folder.remove()

    def is_submitted(self, future: Future[Outcome]) -> bool:
        return bool(self._jobs[future].folder.ids)

    def leave_for_later(self, future: Future[Outcome]) -> None:
        del self._jobs[future]

    def _unfinished(self) -> list[_Job]:
        return [job for job in self._jobs.values() if not job.future.done()]

    def _submit(self, job: _Job) -> None:
        job.never_submitted, folder = False, job.folder
        folder.write("submitted", self._scheduler.submit(folder.path / SCRIPT, folder.name))

    def poll(self) -> None:
        for job in self._unfinished():
            if job.never_submitted and self._is_answering:
                try:
                    self._submit(job)
                except NoAnswer:  # a query will tell a refusal from an outage
                    self._queried_at = -math.inf
                    break
        if time.monotonic() >= self._looked_at + FILE_SECONDS:
            self._looked_at = time.monotonic()
            for job in self._unfinished():
                self._take_answer(job)
        if self._unfinished() and time.monotonic() >= self._queried_at + self._queue.poll_seconds:
            try:
                self._query()
                self._is_answering = True
            except NoAnswer as silence:
                if self._is_answering:
                    warn(f"The scheduler does not answer, and will be asked again. {silence}")
                self._is_answering = False
            self._queried_at = time.monotonic()

    @staticmethod
    def _record(job: _Job) -> dict[str, Any]:
        with contextlib.suppress(OSError):
            os.listdir(job.folder.path)  # which makes NFS ask its server
        return job.folder.read_json(RECORD)

    def _take_answer(self, job: _Job) -> None:
        """A failure waits for the scheduler, which may know its cause."""
        if (record := self._record(job)) and "failure" not in record:
            try:
                job.future.set_result(from_record(record))
            except CheckerError as error:
                job.future.set_exception(error)

    def _listings(self, jobs: list[_Job]) -> list[Listing]:
        ids = [id for job in jobs for id in job.folder.ids]
        return self._scheduler.list_jobs(
            ids, {job.ticket.user for job in jobs} | {getpass.getuser()}
        )

    def _query(self) -> None:
        jobs = self._unfinished()
        had_started = [job.folder.has("started") for job in jobs]
        listings = self._listings(jobs)
        for job, has_started in zip(jobs, had_started, strict=True):
            ids = job.folder.ids
            own = [each for each in listings if each.name == job.folder.name or each.id in ids]
            if not ids and own:
                job.folder.write("submitted", own[0].id)
            elif not ids and not has_started:
                self._submit_or_refuse(job)
            elif has_started == job.folder.has("started"):  # or the list is out of date
                that_started = [each for each in own if has_started and each.id in ids[:1]]
                self._follow(
                    job, that_started if job.folder.text("started/id") else own, has_started
                )

    def _submit_or_refuse(self, job: _Job) -> None:
        """A submission that fails between two answered queries is a refusal."""
        if job.future.done():
            return
        try:
            self._submit(job)
        except NoAnswer as refusal:
            if any(each.name == job.folder.name for each in self._listings([job])):
                return
            for each in self._unfinished():  # which would all be refused
                if each is job or each.never_submitted:
                    each.future.set_exception(NotRun(f"The scheduler refused the job: {refusal}"))

    def _follow(self, job: _Job, listings: list[Listing], had_started: bool) -> None:
        """Settle a job that the scheduler shows as over, as queued again, or not at all."""
        folder, phases = job.folder, {each.phase for each in listings}
        cause = next((each.cause for each in listings if each.cause), "")
        if Phase.QUEUED in phases and had_started:
            cause = "was put back in the queue, as after a pre-emption or a failed node"
        elif phases - {Phase.OVER}:
            (folder.path / "gone").unlink(missing_ok=True)
            return
        record = self._record(job)
        if record and "failure" not in record:
            self._take_answer(job)
        elif cause or record or folder.has("unready") or self._is_past_grace(folder):
            self._conclude(job, record, cause, is_listed=bool(listings))

    @staticmethod
    def _is_past_grace(folder: JobFolder) -> bool:
        """By the times of two files, so that only the drive's clock counts, across any restart."""
        for file in ("now",) if folder.has("gone") else ("gone", "now"):
            folder.write(file)
        gone, now = ((folder.path / file).stat().st_mtime for file in ("gone", "now"))
        return now - gone >= GRACE_SECONDS

    def _conclude(self, job: _Job, record: dict[str, Any], cause: str, is_listed: bool) -> None:
        folder, log = job.folder, job.folder.failed_path / LOG
        for id in folder.ids:  # in case it is queued again, or only unlisted
            with contextlib.suppress(NoAnswer):
                self._scheduler.cancel(id)
        if record and not cause:
            job.future.set_result(from_record(record))
        elif not cause and folder.has("started") and not folder.has("calling"):
            message = (
                f"A job failed before its call, in its set-up or in starting Python. {log} has:"
            )
            job.future.set_exception(NotRun(f"{message}\n{folder.text(LOG)[-2_000:] or 'nothing'}"))
        elif not cause and is_listed and not folder.has("started"):
            job.future.set_exception(
                NotRun(f"A job ran on a node that cannot write to {folder.path}.")
            )
        else:
            message = f"Job {' '.join(folder.ids[:1])} {cause or 'ended, and left no record'}."
            message += f" Its log is {log}." if folder.has(LOG) else ""
            job.future.set_result(Outcome(Failure(FailureKind.LOST_JOB, message)))


def note_on_open_jobs(run_dir: Path) -> str:
    """For a run that stops while it has jobs; "" if it has none."""
    if not (jobs := [job for job in open_jobs(run_dir) if job.state != "ended"]):
        return ""
    ids = [job.ids[0] for job in jobs if job.ids]
    return (
        f"{counted(len(jobs), 'job is', 'jobs are')} still queued or running"
        f"{': ' if ids else ''}{', '.join(ids)}. The same question collects the results, and "
        f"this cancels them: inbounds cancel {shlex.quote(str(run_dir))}"
    )


def cancel_jobs(run_dir: Path) -> int:
    """Cancel those that have not ended, and return their number. The next question records that."""
    jobs = {job: ticket for job, ticket in open_jobs(run_dir).items() if job.state != "ended"}
    for job, ticket in jobs.items():
        scheduler = scheduler_for(Queue(ticket.scheduler, minutes=1), run_dir / JOBS / "scheduler")
        try:
            for id in job.ids:
                scheduler.cancel(id)
        except NoAnswer as error:
            raise InboundsError(f"Cannot cancel job {job.ids[0]}: {error}") from error
        if job.ids:
            job.write("gone")
    return sum(bool(job.ids) for job in jobs)

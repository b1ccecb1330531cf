"""A queue's jobs as files in the run folder. `status` reads them too, so nothing slow is imported.

jobs/open/<name>/       a job whose outcome is not yet in the ledger
    job.json            its call: the `Ticket`
    submitted           the scheduler's id for it
    started/            made by the first copy of the job to run, so that no second one calls
    calling             the set-up worked, and the call has begun
    unready             the set-up failed
    ended.json          the job's own record of how it ended
    gone                since this was written, the scheduler has shown it as over, with no record
jobs/failed/<name>/     the same after a failure, for its `job.log`
"""

import contextlib
import json
import shutil
from collections import Counter
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from inbounds.errors import InboundsError
from inbounds.files.storage import write_text

JOBS, JOB_VERSION = "jobs", 1


@dataclass(frozen=True)
class Ticket:
    """Which call a job is. `batch` is its place among the ledger's calls, and `row` its bytes, in hex.

    `source` is the `Source` of its result, or None for a recheck, which is compared and not stored.
    """

    batch: int
    row: str
    source: int | None
    scheduler: str = ""
    user: str = ""
    check_state: str = ""


@dataclass(frozen=True)
class JobFolder:
    path: Path

    @property
    def name(self) -> str:
        """Also the job's name in the scheduler."""
        return self.path.name

    def has(self, file: str) -> bool:
        return (self.path / file).exists()

    def text(self, file: str) -> str:
        """Empty if there is no such file."""
        with contextlib.suppress(FileNotFoundError):
            return (self.path / file).read_text("utf-8", "replace").strip()
        return ""

    def write(self, file: str, text: str = "") -> None:
        write_text(self.path / file, text)

    def write_json(self, file: str, content: dict[str, Any]) -> None:
        self.write(file, json.dumps({"version": JOB_VERSION} | content))

    def read_json(self, file: str) -> dict[str, Any]:
        """Empty if there is no such file."""
        try:
            content = dict(json.loads(self.text(file) or "{}"))
            is_newer = content.pop("version", 0) > JOB_VERSION
        except (ValueError, TypeError) as error:
            raise InboundsError(f"{self.path / file} is damaged. Delete {self.path}.") from error
        if is_newer:
            raise InboundsError(f"{self.path} is from a newer inbounds. Upgrade to resume it.")
        return content

    def write_ticket(self, ticket: Ticket) -> None:
        self.write_json("job.json", asdict(ticket))

    def ticket(self) -> Ticket | None:
        """None while the folder is being made or removed."""
        return Ticket(**content) if (content := self.read_json("job.json")) else None

    @property
    def ids(self) -> list[str]:
        """The scheduler's. That of the copy which has started comes first."""
        return list(dict.fromkeys(filter(None, map(self.text, ("started/id", "submitted")))))

    @property
    def state(self) -> str:
        if self.has("ended.json") or self.has("gone"):
            return "ended"
        return "running" if self.has("started") else "queued"

    def remove(self) -> None:
        (self.path / "job.json").unlink(missing_ok=True)
        shutil.rmtree(self.path, ignore_errors=True)

    @property
    def failed_path(self) -> Path:
        return self.path.parents[1] / "failed" / self.name

    def keep_as_failed(self) -> None:
        self.failed_path.parent.mkdir(exist_ok=True)
        self.path.rename(self.failed_path)


def job_folders(run_dir: Path) -> list[JobFolder]:
    """The open ones, oldest first."""
    return list(map(JobFolder, sorted((run_dir / JOBS / "open").glob("inbounds-*"))))


def open_jobs(run_dir: Path) -> dict[JobFolder, Ticket]:
    return {job: ticket for job in job_folders(run_dir) if (ticket := job.ticket())}


def job_counts(run_dir: Path) -> dict[str, int]:
    """How many are queued, running and ended, by their own files; empty if there are none."""
    counts = Counter(job.state for job in open_jobs(run_dir))
    return {state: counts[state] for state in ("queued", "running", "ended")} if counts else {}

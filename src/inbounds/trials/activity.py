"""What a run folder is doing, read without PyTorch and without holding up a run, so that it is quick."""

import json
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from enum import StrEnum
from pathlib import Path, PurePath
from typing import Any, NamedTuple
from urllib.parse import quote

from inbounds.trials.jobs import job_counts
from inbounds.trials.lock import is_in_use

LEDGER, NOTE, NOTE_VERSION = "ledger.sqlite", "status.json", 2
RECENT = 3.0  # seconds by which a running question's note may lag behind the ledger


class Activity(StrEnum):
    RUNNING = "running"
    WAITING = "waiting"
    INTERRUPTED = "interrupted"
    REFUSED = "refused"  # the check no longer gave the stored answers
    FINISHED = "finished"


def read_only_address(path: PurePath) -> str:
    """SQLite takes no host in a URI, so that of a Windows network path goes into the path: file:////host/."""
    text = path.as_posix()
    slash = "" if text.startswith("/") else "/"
    return f"file://{slash}{quote(os.fsencode(text), safe='/:')}?mode=ro"


@contextmanager
def reading(ledger: Path, patience: float) -> Iterator[sqlite3.Connection]:
    """A connection that needs no right to write."""
    with ExitStack() as stack:
        database = sqlite3.connect(read_only_address(ledger.resolve()), patience, uri=True)
        stack.callback(database.close)
        try:
            database.execute("SELECT count(*) FROM sqlite_master")
        except sqlite3.Error as error:
            if not (journal := Path(f"{ledger}-journal")).exists() or "locked" in str(error):
                raise
            # A killed run left half a write, which only a writer can roll back. So that is done in a copy.
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            for file in (journal, ledger):
                shutil.copyfile(file, Path(folder, file.name))
            database = stack.enter_context(closing(sqlite3.connect(Path(folder, ledger.name))))
        yield database


class Glance(NamedTuple):
    """`counts` of the ledger's entries tell whether it has changed. `question` is the last one.

    `jobs` counts those of a queue by their state. `pace` is as a search that has not ended noted it.
    """

    activity: Activity
    question: str
    counts: list[int]
    jobs: dict[str, int]
    pace: dict[str, Any]

    @classmethod
    def at(cls, folder: Path) -> "Glance":
        """Of a ledger that does not note its questions, or is not there, it knows only the lock."""
        is_running, words, counts = is_in_use(folder / LEDGER), "", []
        ending: str | None = "finished"
        try:
            with reading(folder / LEDGER, 5) as database:
                counts = counts_of(database)
                last = "SELECT words, ending FROM questions ORDER BY rowid DESC LIMIT 1"
                words, ending = database.execute(last).fetchone() or (words, ending)
                is_out = database.execute("SELECT count(*) FROM batch").fetchone()[0]
        except (sqlite3.Error, OSError):
            is_out, ending = 0, None if is_running else ending
        activity = Activity.FINISHED
        if ending in (None, Activity.INTERRUPTED):
            activity = Activity.RUNNING if is_running else Activity.INTERRUPTED
        elif ending == Activity.REFUSED:
            activity = Activity.REFUSED
        elif ending in (Activity.WAITING, "testing") or (words == "tell" and is_out):
            activity = Activity.WAITING
        return cls(
            activity,
            words,
            counts,
            job_counts(folder),
            _pace(folder, counts) if activity != Activity.FINISHED else {},
        )


def _pace(folder: Path, counts: list[int]) -> dict[str, Any]:
    with suppress(OSError, ValueError, KeyError, TypeError):
        note = json.loads((folder / NOTE).read_bytes())
        return dict(note["pace"]) if note["counts"][:1] == counts[:1] else {}
    return {}


def counts_of(database: sqlite3.Connection) -> list[int]:
    tables = "questions", "calls", "verdicts"
    return [database.execute(f"SELECT max(rowid) FROM {t}").fetchone()[0] or 0 for t in tables]


def fresh_note(folder: Path, glance: Glance) -> dict[str, Any] | None:
    """The figures that the last question noted of its trials, if they still hold."""
    try:
        note = json.loads((folder / NOTE).read_bytes())
        # Both times are from the drive's clock.
        lag = (folder / LEDGER).stat().st_mtime - (folder / NOTE).stat().st_mtime
        is_recent = lag < RECENT and note["counts"][:1] == glance.counts[:1]
        holds = note["counts"] == glance.counts or (
            glance.activity == Activity.RUNNING and is_recent
        )
        return dict(note["figures"]) if note["version"] == NOTE_VERSION and holds else None
    except (OSError, ValueError, KeyError, TypeError):
        return None

"""What a run folder is doing, read without PyTorch and without a lock, so that it is quick."""

import json
import sqlite3
import time
from contextlib import closing
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple

import filelock

LEDGER, NOTE, NOTE_VERSION = "ledger.sqlite", "status.json", 2
RECENT = 3.0  # seconds for which a running question's note is good, though calls have come since


class Activity(StrEnum):
    RUNNING = "running"
    WAITING = "waiting"
    INTERRUPTED = "interrupted"
    REFUSED = "refused"  # the check no longer gave the stored answers
    FINISHED = "finished"


def lock_of(ledger: Path, seconds: float) -> filelock.BaseFileLock:
    """SQLite's own lock is lost when any code in this process closes the file, as a backup does."""
    return filelock.FileLock(ledger.with_suffix(".lock"), timeout=seconds, thread_local=False)


def is_in_use(ledger: Path) -> bool:
    """A run that starts meanwhile waits for this look. Where no lock can be taken, it may be in use."""
    if not ledger.with_suffix(".lock").exists():
        return False
    try:
        with lock_of(ledger, 0.1):
            return False
    except OSError:  # a time-out is one
        return True


class Glance(NamedTuple):
    """`counts` of the ledger's entries tell whether it has changed. `question` is the last one."""

    activity: Activity
    question: str
    counts: list[int]

    @classmethod
    def at(cls, folder: Path) -> "Glance":
        """Of a ledger that does not note its questions, or is not there, it knows only the lock."""
        is_running, (words, ending), counts = is_in_use(folder / LEDGER), ("", "finished"), []
        try:
            address = f"{(folder / LEDGER).resolve().as_uri()}?mode=rw"
            with closing(sqlite3.connect(address, 5, uri=True)) as database:
                counts = counts_of(database)
                last = "SELECT words, ending FROM questions ORDER BY rowid DESC LIMIT 1"
                words, ending = database.execute(last).fetchone() or (words, ending)
                is_out = database.execute("SELECT count(*) FROM batch").fetchone()[0]
        except sqlite3.Error:
            is_out = 0
        activity = Activity.FINISHED
        if ending in (None, Activity.INTERRUPTED):
            activity = Activity.RUNNING if is_running else Activity.INTERRUPTED
        elif ending == Activity.REFUSED:
            activity = Activity.REFUSED
        elif ending == Activity.WAITING or (words == "tell" and is_out):
            activity = Activity.WAITING
        return cls(activity, words, counts)


def counts_of(database: sqlite3.Connection) -> list[int]:
    tables = "questions", "calls", "verdicts"
    return [database.execute(f"SELECT max(rowid) FROM {t}").fetchone()[0] or 0 for t in tables]


def fresh_note(folder: Path, glance: Glance) -> dict[str, Any] | None:
    """The figures that the last question noted of its trials, if they still hold."""
    try:
        note = json.loads((folder / NOTE).read_bytes())
        is_recent = (
            abs(time.time() - note["time"]) < RECENT and note["counts"][:1] == glance.counts[:1]
        )
        holds = note["counts"] == glance.counts or (
            glance.activity == Activity.RUNNING and is_recent
        )
        return dict(note["figures"]) if note["version"] == NOTE_VERSION and holds else None
    except (OSError, ValueError, KeyError, TypeError):
        return None

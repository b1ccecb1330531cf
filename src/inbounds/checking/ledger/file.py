"""A ledger's SQLite file, and the lock that keeps a second run out of its folder."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from inbounds.checking.ledger.codebook import Codebook
from inbounds.data.schema import Schema
from inbounds.errors import InboundsError

_MIGRATIONS = [  # from each version to the next
    ["CREATE TABLE verdicts (row BLOB, valid INTEGER)", "CREATE TABLE calls (rows INTEGER)"],
    [
        "ALTER TABLE verdicts ADD COLUMN source INTEGER DEFAULT 0",
        "ALTER TABLE verdicts ADD COLUMN outputs BLOB",
        "CREATE TABLE names (name TEXT)",
        "CREATE TABLE requests (row BLOB)",
    ],
    [
        "ALTER TABLE verdicts ADD COLUMN measured BLOB",
        "CREATE TABLE readings (row BLOB, readings TEXT)",
        "CREATE TABLE replacements (row BLOB, replacement BLOB)",
        "CREATE TABLE batch (row BLOB)",
        "INSERT INTO batch SELECT row FROM requests GROUP BY row ORDER BY min(rowid)",
        "CREATE TABLE codebook (description TEXT)",
    ],
]
LEDGER_VERSION = len(_MIGRATIONS)
READ_ROWS = 2_000  # at a time, so that a ledger of images is never in memory whole


class LedgerFile:
    """Tables whose first column is `row` hold a design, which goes in and comes out as values."""

    codebook: Codebook

    def __init__(self, path: Path) -> None:
        self.path = path
        # SQLite's own lock is lost when any code in this process closes the file, as a backup does.
        self._lock = filelock.FileLock(path.with_suffix(".lock"), timeout=0, thread_local=False)
        self._database = sqlite3.connect(":memory:")
        try:
            with self._errors():
                self._lock.acquire()
                self._database = sqlite3.connect(path, timeout=0, check_same_thread=False)
                self._migrate()
        except InboundsError:
            self.close()
            raise

    def _migrate(self) -> None:
        database = self._database
        database.execute("PRAGMA locking_mode = EXCLUSIVE")  # which earlier releases look for
        with database:
            database.execute("BEGIN EXCLUSIVE")
            version = database.execute("PRAGMA user_version").fetchone()[0]
            if version > LEDGER_VERSION:
                raise InboundsError(f"{self.path} is from a newer inbounds. Upgrade to resume it.")
            for statements in _MIGRATIONS[version:]:
                for statement in statements:
                    database.execute(statement)
            database.execute(f"PRAGMA user_version = {LEDGER_VERSION}")

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            busy = getattr(error, "sqlite_errorname", "") == "SQLITE_BUSY"
            if busy or isinstance(error, filelock.Timeout):
                raise InboundsError(
                    f"{self.path} is in use by another run. Wait for it, or use another folder."
                ) from error
            raise InboundsError(
                f"Cannot use the ledger {self.path}: {error}. If the disk is full, free some "
                "space and repeat the command; it resumes."
            ) from error

    @property
    def calls(self) -> int:
        return int(self.column("calls", "coalesce(sum(rows), 0)")[0])

    @property
    def has_results(self) -> bool:
        return bool(self.column("verdicts", "count(*)")[0])

    @property
    def knows_its_columns(self) -> bool:
        return bool(self.column("codebook", "description"))

    def use_columns(self, schema: Schema) -> None:
        """Call this before any design is read or written. It raises `OtherColumns`."""
        saved = self.column("codebook", "description")
        self.codebook = Codebook(schema, json.loads(saved[-1]) if saved else None)
        if [description := json.dumps(self.codebook.description)] != saved[-1:]:
            self.add("codebook", [(description,)])

    def column(self, table: str, name: str) -> list[Any]:
        with self._errors():
            found = self._database.execute(f"SELECT {name} FROM {table} ORDER BY rowid")
            return [cell for (cell,) in found]

    def designs(self, table: str) -> Iterator[tuple[np.ndarray, list[tuple[Any, ...]]]]:
        """A table's entries in parts, oldest first: the designs, and the other cells of each."""
        with self._errors():
            found = self._database.execute(f"SELECT * FROM {table} ORDER BY rowid")
            while entries := found.fetchmany(READ_ROWS):
                values, held = self.codebook.from_file([entry[0] for entry in entries])
                yield values[held], [entries[i][1:] for i in np.flatnonzero(held)]

    def encoded(self, values: np.ndarray) -> list[bytes]:
        return [row.tobytes() for row in self.codebook.to_file(values)]

    def add(self, table: str, entries: Sequence[tuple[Any, ...]]) -> None:
        if entries:
            marks = ", ".join("?" * len(entries[0]))
            with self._errors(), self._database:
                self._database.executemany(f"INSERT INTO {table} VALUES ({marks})", entries)

    def add_designs(self, table: str, values: np.ndarray, *cells: Sequence[Any]) -> None:
        self.add(table, list(zip(self.encoded(values), *cells, strict=True)))

    def clear(self, table: str) -> None:
        with self._errors(), self._database:
            self._database.execute(f"DELETE FROM {table}")

    def close(self) -> None:
        self._database.close()
        self._lock.release(force=True)


class NoFile:
    """Stands in for the file of a ledger that is kept in memory alone."""

    calls = 0

    def column(self, table: str, name: str) -> list[Any]:
        return []

    def designs(self, table: str) -> Iterator[tuple[np.ndarray, list[tuple[Any, ...]]]]:
        yield from ()

    def add(self, table: str, entries: Sequence[tuple[Any, ...]]) -> None:
        """Nothing is saved."""

    def add_designs(self, table: str, values: np.ndarray, *cells: Sequence[Any]) -> None:
        """Nothing is saved."""

    def close(self) -> None:
        """Nothing is open."""

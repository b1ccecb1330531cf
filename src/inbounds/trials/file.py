"""A ledger's SQLite file."""

import copy
import itertools
import json
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from inbounds.domain.schema import Schema
from inbounds.errors import InboundsError
from inbounds.trials.activity import counts_of, reading
from inbounds.trials.codebook import Codebook
from inbounds.trials.jobs import open_jobs
from inbounds.trials.lock import FolderLock, is_in_use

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
    [
        "CREATE TABLE questions (key TEXT, words TEXT, ending TEXT)",
        "ALTER TABLE calls ADD COLUMN question INTEGER",
        "ALTER TABLE calls ADD COLUMN designs BLOB",
        "ALTER TABLE verdicts ADD COLUMN call INTEGER DEFAULT 0",
        "CREATE TABLE builds (row BLOB)",
    ],
    [
        "ALTER TABLE verdicts ADD COLUMN failure TEXT",
        "ALTER TABLE verdicts ADD COLUMN message TEXT",
    ],
    ["CREATE TABLE curves (row BLOB, curves BLOB)"],
    ["CREATE TABLE verifications (row BLOB, scatter TEXT, seed INTEGER, calls TEXT)"],
]
LEDGER_VERSION = len(_MIGRATIONS)
PATIENCE = 60.0  # seconds that a reader and a writer wait for each other
READ_ROWS = 2_000  # at a time, so that a ledger of images is never in memory whole


class LedgerFile:
    """Tables whose first column is `row` hold a design, which goes in and comes out as values."""

    codebook: Codebook

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = FolderLock(path)
        self._database = sqlite3.connect("", isolation_level=None)  # a private, temporary one
        try:
            with self._errors():
                self._connect()
                self._migrate()
        except InboundsError:
            self.close()
            raise

    def _connect(self) -> None:
        self._lock.acquire()
        self._database.close()
        self._database = sqlite3.connect(
            self.path, PATIENCE, isolation_level=None, check_same_thread=False
        )

    def _migrate(self) -> None:
        with self.transaction():
            version = self._database.execute("PRAGMA user_version").fetchone()[0]
            if version > LEDGER_VERSION:
                raise InboundsError(f"{self.path} is from a newer inbounds. Upgrade to resume it.")
            for statement in itertools.chain(*_MIGRATIONS[version:]):
                self._database.execute(statement)
            self._database.execute(f"PRAGMA user_version = {LEDGER_VERSION}")

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All that is written within the outermost block reaches the file, or none of it."""
        with self._errors():
            if self._database.in_transaction:
                yield
                return
            self._lock.confirm()
            with self._database:
                self._database.execute("BEGIN IMMEDIATE")
                yield

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            if isinstance(error, PermissionError):
                raise InboundsError(
                    f"You may not use {error.filename}. status, watch, trials and Study.open need only "
                    "the right to read a run folder."
                ) from error
            if getattr(error, "sqlite_errorname", "") == "SQLITE_BUSY":
                raise InboundsError(
                    f"{self.path} is in use by another run. Wait for it, or use another folder."
                ) from error
            raise InboundsError(
                f"Cannot use the ledger {self.path}: {error}. If the disk is full, free some "
                "space and repeat the command; it resumes."
            ) from error

    @property
    def has_a_run(self) -> bool:
        """Whether a question has the folder now. This one has, unless it only reads."""
        return True

    def queued_batches(self) -> set[int]:
        """The places among the calls of those that are jobs in a queue."""
        return {ticket.batch for ticket in open_jobs(self.path.parent).values()}

    @property
    def in_transaction(self) -> bool:
        return self._database.in_transaction

    def counts(self) -> list[int]:
        with self._errors():
            return counts_of(self._database)

    @property
    def has_results(self) -> bool:
        return bool(self.column("verdicts", "count(*)")[0])

    @property
    def was_refused(self) -> bool:
        """Whether the last question that tested the check to its end found another one."""
        ended = self.rows("questions", "words, ending")
        endings = [
            end
            for words, end in ended
            if words != "tell" and end not in (None, "interrupted", "testing")
        ]
        return endings[-1:] == ["refused"]

    def count_ended(self, words: str) -> int:
        """The questions of that name which ran to their end."""
        unended = None, "interrupted", "testing", "waiting"
        return sum(
            each == words and end not in unended
            for each, end in self.rows("questions", "words, ending")
        )

    @property
    def knows_its_columns(self) -> bool:
        return bool(self.column("codebook", "description"))

    def codebook_for(self, schema: Schema, elsewhere: Mapping[str, Any] | None) -> Codebook:
        """It raises `OtherColumns`."""
        saved = self.column("codebook", "description")
        codebook = Codebook(schema, json.loads(saved[-1]) if saved else None, elsewhere)
        if self.has_results or self.rows("requests", "rowid"):
            codebook.require_former_values()
        return codebook

    def _describe(self, description: dict[str, Any]) -> None:
        if [text := json.dumps(description)] != self.column("codebook", "description")[-1:]:
            self.add("codebook", [(text,)])

    def use_columns(self, schema: Schema, elsewhere: Mapping[str, Any] | None = None) -> None:
        """Call this before any design is read or written."""
        self.codebook = self.codebook_for(schema, elsewhere)
        self._describe(self.codebook.unconfirmed)

    def confirm_columns(self) -> None:
        """A recheck has found nothing against the codebook's `change`."""
        self._describe(self.codebook.description)

    def set_aside(self) -> "LedgerFile | None":
        """The same file, showing only the rows that had another value in a column that is now dropped."""
        if not self.codebook.dropped:
            return None
        view = copy.copy(self)
        view.codebook = copy.copy(self.codebook)
        view.codebook.shows_set_aside = True
        return view

    def rows(self, table: str, columns: str) -> list[Any]:
        with self._errors():
            query = f"SELECT {columns} FROM {table} ORDER BY rowid"
            return self._database.execute(query).fetchall()

    def column(self, table: str, name: str) -> list[Any]:
        return [cell for (cell,) in self.rows(table, name)]

    def designs(
        self, table: str, size: int = READ_ROWS
    ) -> Iterator[tuple[np.ndarray, list[tuple[Any, ...]]]]:
        """A table's entries in parts, oldest first: the designs, and the other cells of each."""
        with self._errors():
            found = self._database.execute(f"SELECT * FROM {table} ORDER BY rowid")
            while entries := found.fetchmany(size):
                values, held = self.codebook.from_file([entry[0] for entry in entries])
                yield values[held], [entries[i][1:] for i in np.flatnonzero(held)]

    def of_other_circumstances(self) -> int:
        """How many rows with an answer today's columns of circumstances leave out."""
        if not self.codebook.has_circumstances:
            return 0
        return int((~self.codebook.rows(list(set(self.column("verdicts", "row"))))[1]).sum())

    def every_design(self) -> np.ndarray:
        """Those that have an answer or were handed out."""
        parts = [rows for table in ("verdicts", "requests") for rows, _ in self.designs(table)]
        return np.concatenate([self.codebook.from_file([])[0], *parts])

    def encoded(self, values: np.ndarray) -> list[bytes]:
        return [row.tobytes() for row in self.codebook.to_file(values)]

    def _write(self, statement: str, entries: Sequence[tuple[Any, ...]]) -> None:
        with self.transaction():
            self._database.executemany(statement, entries)

    def add(self, table: str, entries: Sequence[tuple[Any, ...]]) -> None:
        if entries:
            self._write(f"INSERT INTO {table} VALUES ({', '.join('?' * len(entries[0]))})", entries)

    def add_designs(self, table: str, values: np.ndarray, *cells: Sequence[Any]) -> None:
        self.add(table, list(zip(self.encoded(values), *cells, strict=True)))

    def clear(self, table: str) -> None:
        self._write(f"DELETE FROM {table}", [()])

    def sent(self) -> list[list[bytes]]:
        """The stored rows of each batch of calls. Older ledgers, and those of images, have none."""
        return [
            [cells[i : i + len(cells) // count] for i in range(0, len(cells), len(cells) // count)]
            if cells
            else []
            for count, cells in self.rows("calls", "rows, designs")
        ]

    def empty_batch(self, batch: int) -> None:
        self._write("UPDATE calls SET rows = 0, designs = NULL WHERE rowid = ?", [(batch,)])

    def has_answer(self, row: bytes, batch: int) -> bool:
        """Whether this stored row has had a verdict since that `batch` of calls was sent."""
        with self._errors():
            query = "SELECT 1 FROM verdicts WHERE row = ? AND call >= ?"
            return bool(self._database.execute(query, (row, batch)).fetchone())

    def end_question(self, question: int, ending: str) -> None:
        self._write("UPDATE questions SET ending = ? WHERE rowid = ?", [(ending, question)])

    def close(self) -> None:
        self._database.close()
        self._lock.release()


class LedgerCopy(LedgerFile):
    """A private copy. It takes no lock, and so can be made while a run writes to the file."""

    @property
    def has_a_run(self) -> bool:
        return is_in_use(self.path)

    def _connect(self) -> None:
        with reading(self.path, PATIENCE) as original:
            original.backup(self._database)


class NoFile(LedgerFile):
    """Stands in for the file of a ledger that is kept in memory alone."""

    def __init__(self) -> None:
        pass

    @contextmanager
    def transaction(self) -> Iterator[None]:
        yield

    def rows(self, table: str, columns: str) -> list[Any]:
        return []

    def designs(
        self, table: str, size: int = READ_ROWS
    ) -> Iterator[tuple[np.ndarray, list[tuple[Any, ...]]]]:
        yield from ()

    @property
    def in_transaction(self) -> bool:
        return False

    def queued_batches(self) -> set[int]:
        return set()

    def set_aside(self) -> None:
        return None

    def of_other_circumstances(self) -> int:
        return 0

    def encoded(self, values: np.ndarray) -> list[bytes]:
        return [b""] * len(values)

    def _write(self, statement: str, entries: Sequence[tuple[Any, ...]]) -> None:
        """Nothing is saved."""

    def close(self) -> None:
        """Nothing is open."""

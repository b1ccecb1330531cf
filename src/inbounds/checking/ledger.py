"""Every verdict and output so far, in memory and, for a run folder, in an SQLite file."""

import hashlib
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np

from inbounds.errors import InboundsError

UNASKED = -1
LISTINGS = 2  # a row that is handed out so often with no answer is left unknown
_MIGRATIONS = [  # from each version to the next
    ["CREATE TABLE verdicts (row BLOB, valid INTEGER)", "CREATE TABLE calls (rows INTEGER)"],
    [
        "ALTER TABLE verdicts ADD COLUMN source INTEGER DEFAULT 0",
        "ALTER TABLE verdicts ADD COLUMN outputs BLOB",
        "CREATE TABLE names (name TEXT)",
        "CREATE TABLE requests (row BLOB)",
    ],
]
LEDGER_VERSION = len(_MIGRATIONS)


def row_keys(values: np.ndarray) -> list[bytes]:
    if values.dtype.kind == "f":  # -0.0 equals 0.0, and all NaNs are one empty cell
        values = np.where(np.isnan(values), np.nan, values + 0.0)
    return [hashlib.blake2b(row, digest_size=12).digest() for row in np.ascontiguousarray(values)]


class Source(IntEnum):
    """Where a verdict came from."""

    ASKED = 0
    GIVEN = 1  # by the user, with no call
    FAILED = 2  # the checker failed on the row, and that counts as invalid
    WITHHELD = 3  # asked for a certificate whose rows nothing may learn from
    UNGUIDED = 4  # asked about a sample of the plain flow, which shows what rejection would cost
    PROBED = 5  # asked about a scrambled row, which is no design


CALLED = Source.ASKED, Source.UNGUIDED, Source.FAILED, Source.PROBED


class Ledger:
    """`calls` counts rows when they are sent, so those lost in a crash are still paid for."""

    def __init__(self, like: np.ndarray, path: Path | None = None) -> None:
        """`like` is any array of values, for its width and dtype."""
        self.calls, self.names = 0, list[str]()
        self.requests: dict[bytes, tuple[np.ndarray, int]] = {}  # rows handed out, and how often
        self._known: dict[bytes, bool] = {}
        self._outputs: dict[bytes, np.ndarray] = {}
        self._parts = [(like[:0].copy(), np.zeros(0, dtype=bool), np.zeros(0, dtype=np.int8))]
        self._path, self._database = path, None
        if path is not None:
            with self._file_errors():
                self._database = sqlite3.connect(path, timeout=0)
                self._read(self._database, like)

    def _read(self, database: sqlite3.Connection, like: np.ndarray) -> None:
        # The exclusive lock lasts as long as the connection, and dies with a killed process.
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        with database:
            database.execute("BEGIN EXCLUSIVE")
            version = database.execute("PRAGMA user_version").fetchone()[0]
            if version > LEDGER_VERSION:
                raise InboundsError(f"{self._path} is from a newer inbounds. Upgrade to resume it.")
            for statements in _MIGRATIONS[version:]:
                for statement in statements:
                    database.execute(statement)
            database.execute(f"PRAGMA user_version = {LEDGER_VERSION}")
        self.calls = database.execute("SELECT coalesce(sum(rows), 0) FROM calls").fetchone()[0]
        self.names = [name for (name,) in database.execute("SELECT name FROM names ORDER BY rowid")]
        size = like.shape[1] * like.itemsize  # any other is from other data, which is refused later
        query = (
            "SELECT row, valid, source, outputs FROM verdicts WHERE length(row) = ? ORDER BY rowid"
        )
        if saved := database.execute(query, (size,)).fetchall():
            rows, verdicts, sources, outputs = zip(*saved, strict=True)
            values = np.frombuffer(b"".join(rows), like.dtype).reshape(len(saved), -1)
            numbers = [None if each is None else np.frombuffer(each) for each in outputs]
            self._remember(values, np.array(verdicts, bool), np.array(sources, np.int8), numbers)
        for (row,) in database.execute("SELECT row FROM requests WHERE length(row) = ?", (size,)):
            self._note_requests(np.frombuffer(row, like.dtype)[None])

    @contextmanager
    def _file_errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            self.close()
            if getattr(error, "sqlite_errorname", "") == "SQLITE_BUSY":
                raise InboundsError(
                    f"{self._path} is in use by another run. Wait for it, or use another folder."
                ) from error
            raise InboundsError(
                f"Cannot use the ledger {self._path}: {error}. If the disk is full, free some "
                "space and repeat the command; it resumes."
            ) from error

    def _write(self, statement: str, rows: Sequence[tuple[object, ...]]) -> None:
        if self._database is not None:
            with self._file_errors(), self._database:
                self._database.executemany(statement, rows)

    def _remember(
        self, values: np.ndarray, verdicts: np.ndarray, sources: np.ndarray, outputs: Any
    ) -> None:
        keys = row_keys(values)
        self._known.update(zip(keys, verdicts.tolist(), strict=True))
        if outputs is not None:
            self._outputs |= {
                k: row for k, row in zip(keys, outputs, strict=True) if row is not None
            }
        self._parts.append((values, verdicts, sources))

    def _note_requests(self, values: np.ndarray) -> None:
        for key, row in zip(row_keys(values), values, strict=True):
            self.requests[key] = row, self.requests.get(key, (row, 0))[1] + 1

    def spend(self, rows: int) -> None:
        self._write("INSERT INTO calls VALUES (?)", [(rows,)])
        self.calls += rows

    def request(self, values: np.ndarray) -> None:
        """Note rows that are handed out to be run elsewhere. Each is paid for once."""
        self.spend(sum(key not in self.requests for key in row_keys(values)))
        self._write("INSERT INTO requests VALUES (?)", [(row.tobytes(),) for row in values])
        self._note_requests(values)

    def name_outputs(self, names: list[str]) -> None:
        if not self.names:
            self._write("INSERT INTO names VALUES (?)", [(name,) for name in names])
            self.names = names

    def record(
        self,
        values: np.ndarray,
        verdicts: np.ndarray,
        source: Source = Source.ASKED,
        outputs: np.ndarray | None = None,
    ) -> None:
        if self._database:
            numbers = (
                [None] * len(values) if outputs is None else [row.tobytes() for row in outputs]
            )
            rows = zip(values, verdicts.tolist(), numbers, strict=True)
            entries = [(row.tobytes(), valid, int(source), found) for row, valid, found in rows]
            self._write("INSERT INTO verdicts VALUES (?, ?, ?, ?)", entries)
        self._remember(values, verdicts, np.full(len(values), source, np.int8), outputs)

    def revise(self, row: np.ndarray, valid: bool, outputs: np.ndarray) -> None:
        """Complete the outputs of a row that came back with gaps."""
        statement = "UPDATE verdicts SET valid = ?, outputs = ? WHERE row = ?"
        self._write(statement, [(valid, outputs.tobytes(), row.tobytes())])
        (key,), (values, verdicts, _) = row_keys(row[None]), self._table()
        self._known[key], self._outputs[key] = valid, outputs
        verdicts[row_keys(values).index(key)] = valid

    def withhold_latest(self, rows: int) -> None:
        latest = "SELECT rowid FROM verdicts ORDER BY rowid DESC LIMIT ?"
        self._write(
            f"UPDATE verdicts SET source = ? WHERE rowid IN ({latest})",
            [(int(Source.WITHHELD), rows)],
        )
        self._table()[2][::-1][:rows] = Source.WITHHELD

    def judge_again(self, passes: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> None:
        """Verdicts follow from outputs, so they are made anew for today's limits."""
        values, verdicts, _ = self._table()
        verdicts[:] = passes(values, self.outputs(values))
        self._known.update(zip(row_keys(values), verdicts.tolist(), strict=True))

    def lookup(self, keys: list[bytes]) -> np.ndarray:
        """1 for valid, 0 for invalid, or `UNASKED`."""
        return np.array([self._known.get(key, UNASKED) for key in keys], dtype=np.int8)

    def outputs(self, values: np.ndarray) -> np.ndarray:
        """Shape (n, len(names)), with NaN where there are none."""
        none = np.full(len(self.names), np.nan)
        found = [self._outputs.get(key, none) for key in row_keys(values)]
        return np.array(found).reshape(len(values), len(none))

    def _table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if len(self._parts) > 1:
            values, verdicts, sources = map(np.concatenate, zip(*self._parts, strict=True))
            self._parts = [(values, verdicts, sources)]
        return self._parts[0]

    def entries(self, *sources: Source) -> tuple[np.ndarray, np.ndarray]:
        """The rows from `sources` with their verdicts, oldest first; by default all not withheld."""
        values, verdicts, found = self._table()
        wanted = np.isin(found, sources) if sources else found != Source.WITHHELD
        return (values, verdicts) if wanted.all() else (values[wanted], verdicts[wanted])

    def all_passed(self) -> bool:
        """Of `entries()`, but without joining the rows, which for a while doubles their memory."""
        return all(verdicts[found != Source.WITHHELD].all() for _, verdicts, found in self._parts)

    def forget_beyond(self, rows: int) -> None:
        """Start afresh once `rows` are held, so that endless checked sampling stays small."""
        if len(self._known) > rows:
            self._known, self._outputs, self._parts = {}, {}, self._parts[:1]

    def close(self) -> None:
        if self._database is not None:
            self._database.close()

"""Every verdict so far, in memory and, for a run folder, in an SQLite file."""

import hashlib
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from inbounds.errors import InboundsError

LEDGER_VERSION = 1


def row_keys(values: np.ndarray) -> list[bytes]:
    if values.dtype.kind == "f":  # -0.0 equals 0.0, and all NaNs are one empty cell
        values = np.where(np.isnan(values), np.nan, values + 0.0)
    return [hashlib.blake2b(row, digest_size=12).digest() for row in np.ascontiguousarray(values)]


class Ledger:
    """`calls` counts rows when they are sent, so those lost in a crash are still paid for."""

    def __init__(self, like: np.ndarray, path: Path | None = None) -> None:
        """`like` is any array of values, for its width and dtype."""
        self.calls = 0
        self._known: dict[bytes, bool] = {}
        self._values, self._verdicts = [like[:0].copy()], [np.zeros(0, dtype=bool)]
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
            database.execute("CREATE TABLE IF NOT EXISTS verdicts (row BLOB, valid INTEGER)")
            database.execute("CREATE TABLE IF NOT EXISTS calls (rows INTEGER)")
            database.execute(f"PRAGMA user_version = {LEDGER_VERSION}")
        self.calls = database.execute("SELECT coalesce(sum(rows), 0) FROM calls").fetchone()[0]
        saved = database.execute("SELECT row, valid FROM verdicts ORDER BY rowid").fetchall()
        if saved and len(saved[0][0]) == like.shape[1] * like.itemsize:
            values = np.frombuffer(b"".join(row for row, _ in saved), like.dtype)
            self._remember(values.reshape(len(saved), -1), np.array([ok for _, ok in saved], bool))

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

    def _write(self, statement: str, rows: list[tuple[object, ...]]) -> None:
        if self._database is not None:
            with self._file_errors(), self._database:
                self._database.executemany(statement, rows)

    def _remember(self, values: np.ndarray, verdicts: np.ndarray) -> None:
        self._known.update(zip(row_keys(values), verdicts.tolist(), strict=True))
        self._values.append(values)
        self._verdicts.append(verdicts)

    def spend(self, rows: int) -> None:
        self._write("INSERT INTO calls VALUES (?)", [(rows,)])
        self.calls += rows

    def record(self, values: np.ndarray, verdicts: np.ndarray) -> None:
        rows = ((row.tobytes(), bool(ok)) for row, ok in zip(values, verdicts, strict=True))
        self._write("INSERT INTO verdicts VALUES (?, ?)", list(rows) if self._database else [])
        self._remember(values, verdicts)

    def lookup(self, keys: list[bytes]) -> np.ndarray:
        """1 for valid, 0 for invalid and -1 for never asked."""
        return np.array([self._known.get(key, -1) for key in keys], dtype=np.int8)

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """All rows with their verdicts, oldest first."""
        self._values, self._verdicts = (
            [np.concatenate(self._values)],
            [np.concatenate(self._verdicts)],
        )
        return self._values[0], self._verdicts[0]

    def forget_beyond(self, rows: int) -> None:
        """Start afresh once `rows` are held, so that endless checked sampling stays small."""
        if len(self._known) > rows:
            self._known, self._values, self._verdicts = {}, self._values[:1], self._verdicts[:1]

    def close(self) -> None:
        if self._database is not None:
            self._database.close()

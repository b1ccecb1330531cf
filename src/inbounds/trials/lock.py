"""The lock that keeps a second run out of a folder, on one machine or on a shared drive.

`flock` decides between the runs of one host. A drive may keep such locks to each host (NFS mounted with
`nolock`) or have none, so the holder also names itself in an *owner file*, and counts up in it each second.
A run on another host watches that count by its own clock, and takes the folder once it has stood still.
The old holder checks the name before each write (*fencing*), so one that had only stalled does no harm.
"""

import contextlib
import itertools
import os
import secrets
import socket
import threading
import time
from pathlib import Path
from typing import BinaryIO

import filelock

from inbounds.errors import InboundsError

BEAT = 1.0  # seconds between two counts
STALE = 30.0  # seconds without one, after which the holder is taken to have died
READER_WAIT = 3.0  # the same for a reader, whose mistake does no harm
FLOCK_WAIT = 0.5  # seconds that a run waits for `flock`, which a reader may be testing


def _flock(ledger: Path, seconds: float) -> filelock.BaseFileLock:
    """SQLite's own lock is lost when any code in this process closes the file, as a backup does."""
    return filelock.FileLock(ledger.with_suffix(".lock"), timeout=seconds, thread_local=False)


def _owner(ledger: Path) -> list[str]:
    """Its host, token and count; empty if there is none. Opening a file makes NFS ask its server."""
    with contextlib.suppress(OSError):
        return ledger.with_suffix(".owner").read_text("utf-8", "replace").split()
    return []


def _has_heartbeat(ledger: Path, seconds: float) -> bool:
    first, deadline = _owner(ledger), time.monotonic() + seconds
    while (now := _owner(ledger)) and now == first and time.monotonic() < deadline:
        time.sleep(BEAT / 10)
    return bool(now) and now != first


def _is_remote(ledger: Path) -> bool:
    return _owner(ledger)[:1] not in ([], [socket.gethostname()])


def is_in_use(ledger: Path) -> bool:
    """A run that starts meanwhile waits for this look. It needs no right to write."""
    try:
        with (
            _flock(ledger, 0.1)
            if ledger.with_suffix(".lock").exists()
            else contextlib.nullcontext()
        ):
            must_watch = _is_remote(ledger)
    except filelock.Timeout:
        return True
    except (OSError, NotImplementedError):
        must_watch = True
    return must_watch and _has_heartbeat(ledger, READER_WAIT)


class FolderLock:
    def __init__(self, ledger: Path) -> None:
        self._ledger, self._file, self._flock = (
            ledger,
            ledger.with_suffix(".owner"),
            _flock(ledger, FLOCK_WAIT),
        )
        self._name = [socket.gethostname(), secrets.token_hex(8)]
        self._released = threading.Event()
        self._counter: threading.Thread | None = None

    def _in_use(self) -> InboundsError:
        where = f" on {_owner(self._ledger)[0]}" if _is_remote(self._ledger) else ""
        return InboundsError(
            f"{self._ledger} is in use by another run{where}. Wait for it, or use another folder."
        )

    def acquire(self) -> None:
        must_watch = _is_remote(self._ledger)
        try:
            self._flock.acquire()
        except filelock.Timeout as error:
            raise self._in_use() from error
        except NotImplementedError:
            must_watch = True
        if must_watch and _has_heartbeat(self._ledger, STALE):
            raise self._in_use()
        # A new file, so that a holder who wakes up counts in the old one.
        self._file.unlink(missing_ok=True)
        try:
            file = self._file.open("xb", buffering=0)
        except FileExistsError as error:
            raise self._in_use() from error
        self._write(file, 0)
        self._counter = threading.Thread(target=self._count, args=(file,), daemon=True)
        self._counter.start()

    def _write(self, file: BinaryIO, count: int) -> None:
        file.seek(0)
        file.write(" ".join([*self._name, str(count)]).encode())

    def _count(self, file: BinaryIO) -> None:
        with contextlib.suppress(OSError), file:
            for count in itertools.count(1):
                with contextlib.suppress(OSError):  # the drive may be away for a while
                    os.fsync(file.fileno())
                if self._released.wait(BEAT):
                    return
                with contextlib.suppress(OSError):
                    self._write(file, count)

    def confirm(self) -> None:
        """Raise if another run has taken the folder."""
        owner = _owner(self._ledger)[:2]  # which is empty too while the drive is away
        if self._counter and (owner not in (self._name, []) or not self._file.exists()):
            raise InboundsError(
                f"Another run has taken {self._ledger.parent}, as this one had stalled. This one stops."
            )

    def release(self) -> None:
        if self._counter:
            self._released.set()
            self._counter.join()
            if _owner(self._ledger)[:2] == self._name:
                with contextlib.suppress(OSError):
                    self._file.unlink()
        self._flock.release(force=True)

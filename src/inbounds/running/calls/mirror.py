"""A private copy of the working folder, so that programs which run side by side share no scratch file."""

import contextlib
import hashlib
import os
import shutil
import tempfile
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from inbounds.errors import CheckerError, warn
from inbounds.running.calls.system import link

MOST_ENTRIES, MOST_BYTES = 2_000, 2**26  # beyond which folders, and files, are linked
LEVELS_UP = 3  # of `..` that still lead to the same files

Stamp = tuple[int, int]  # the time of the last change, and the size


class _Copy(NamedTuple):
    stamp: Stamp
    digest: bytes


def stamp(file: Path) -> Stamp:
    with contextlib.suppress(OSError):
        return (found := file.stat()).st_mtime_ns, found.st_size
    return 0, 0


def _entries(folder: Path) -> list[Path]:
    with contextlib.suppress(OSError):
        return sorted(folder.iterdir(), key=lambda entry: stamp(entry)[1])
    return []


def _holds_no_scratch(folder: Path) -> bool:
    """Version control, a Python environment, or a run folder."""
    return folder.name == ".git" or any(
        (folder / name).exists() for name in ("pyvenv.cfg", "ledger.sqlite")
    )


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


class _Mirror:
    """`root` stands for a folder some levels above `home`, and `folder` for `home` itself."""

    def __init__(self, home: Path, root: Path) -> None:
        self._root, self.folder = root, root
        self._copied: dict[Path, _Copy] = {}
        self._shared: dict[Path, Stamp] = {}
        levels = [home, *home.parents][: LEVELS_UP + 1]
        self._top = levels.pop()
        # The neighbours on the way down are linked, so that `../data` is still found.
        for level in reversed(levels):
            for entry in _entries(level.parent)[:MOST_ENTRIES]:
                with contextlib.suppress(OSError):
                    if entry != level:
                        (self.folder / entry.name).symlink_to(entry)
            self.folder /= level.name
            self.folder.mkdir()
        self._fill(home)

    def _fill(self, home: Path) -> None:
        waiting, entries, room = deque(_entries(home)), 0, MOST_BYTES
        while waiting:
            source, entries = waiting.popleft(), entries + 1
            target, size = self.folder / source.relative_to(home), stamp(source)[1]
            with contextlib.suppress(FileNotFoundError, PermissionError):
                if source.is_file() and size <= room:
                    shutil.copy2(source, target)
                    room = room - size
                    self._copied[target] = _Copy(stamp(target), _digest(target.read_bytes()))
                elif source == self._root or (source.is_dir() and _holds_no_scratch(source)):
                    link(source, target)
                elif source.is_dir() and entries + len(waiting) < MOST_ENTRIES:
                    target.mkdir()
                    waiting += _entries(source)
                else:
                    link(source, target)
                    watched = (
                        [source, *_entries(source)[:MOST_ENTRIES]]
                        if source.is_file() or source.is_dir()
                        else []
                    )
                    self._shared |= {each: stamp(each) for each in watched}

    def refuse_sharing(self) -> None:
        if changed := [file for file, was in self._shared.items() if stamp(file) != was]:
            raise CheckerError(
                f"{changed[0]} changed during a call. There is too much here to copy for each call, so "
                "calls could read one another's results. Use one worker or a Solver; or, if they cannot "
                "mix, Checker(..., shared_folder=True) or --shared-folder."
            )

    def _bring_back(self, file: Path) -> None:
        real, copy = (self._top / file.relative_to(self._root)).resolve(), self._copied.get(file)
        had = copy.stamp[1] if copy else 0
        with file.open("rb") as written:
            is_kept = not copy or _digest(written.read(had)) == copy.digest
            if copy and is_kept and stamp(file)[1] == had:
                return
            real.parent.mkdir(parents=True, exist_ok=True)
            if is_kept and (had or file.suffix == ".log"):
                with real.open("ab") as grown:
                    grown.write(written.read())
                return
        partial = real.with_name(f".{real.name}.{self._root.name}")
        shutil.copy2(file, partial)
        partial.replace(real)

    def bring_back(self) -> None:
        """What the program wrote goes to the real folder. What it added to a file's end is added there."""
        for folder, _, names in os.walk(self._root):
            for file in (Path(folder, name) for name in names):
                is_new = file not in self._copied or stamp(file) != self._copied[file].stamp
                if is_new and not file.is_symlink() and file.is_file():
                    try:
                        self._bring_back(file)
                    except OSError as error:
                        warn(
                            f"Cannot bring back {file.name}, which the checker wrote: {error.strerror}."
                        )


@contextlib.contextmanager
def private_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="inbounds-call-", ignore_cleanup_errors=True) as root:
        mirror = _Mirror(Path.cwd(), Path(root))
        try:
            yield mirror.folder
        finally:
            mirror.bring_back()
    mirror.refuse_sharing()

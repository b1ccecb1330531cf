"""A private copy of the working folder, so that programs which run side by side share no scratch file."""

import contextlib
import os
import shutil
import tempfile
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from inbounds.errors import CheckerError
from inbounds.running.calls.system import link

MOST_ENTRIES, MOST_BYTES = 2_000, 2**26  # that are copied; the rest are linked
LEVELS_UP = 3  # of `..` that still lead to the same files

Stamp = tuple[int, int]


def _stamp(file: Path) -> Stamp:
    with contextlib.suppress(OSError):
        return (found := file.stat()).st_mtime_ns, found.st_size
    return 0, 0


def _entries(folder: Path) -> list[Path]:
    with contextlib.suppress(OSError):
        return sorted(folder.iterdir(), key=lambda entry: _stamp(entry)[1])
    return []


def _holds_no_scratch(folder: Path) -> bool:
    """Version control, a Python environment, or a run folder."""
    return folder.name == ".git" or any(
        (folder / name).exists() for name in ("pyvenv.cfg", "ledger.sqlite")
    )


class _Mirror:
    def __init__(self, home: Path, root: Path) -> None:
        self._home, self._root, self.folder = home, root, root
        self._copied: dict[Path, Stamp] = {}
        self._shared: dict[Path, Stamp] = {}
        for level in reversed([home, *home.parents][: LEVELS_UP + 1][:-1]):
            for entry in _entries(level.parent)[:MOST_ENTRIES]:
                with contextlib.suppress(OSError):
                    if entry != level:
                        (self.folder / entry.name).symlink_to(entry)
            self.folder /= level.name
            self.folder.mkdir()
        self._fill()

    def _fill(self) -> None:
        waiting, entries, room = deque(_entries(self._home)), 0, MOST_BYTES
        while waiting:
            source, entries = waiting.popleft(), entries + 1
            target, size = self.folder / source.relative_to(self._home), _stamp(source)[1]
            has_room = entries + len(waiting) < MOST_ENTRIES and source != self._root
            with contextlib.suppress(FileNotFoundError, PermissionError):
                if source.is_file() and size <= room:
                    shutil.copy2(source, target)
                    room, self._copied[target] = room - size, _stamp(target)
                elif (
                    source.is_dir()
                    and has_room
                    and not source.is_symlink()
                    and not _holds_no_scratch(source)
                ):
                    target.mkdir()
                    waiting += _entries(source)
                else:
                    link(source, target)
                    self._shared |= {source: _stamp(source)} if source.is_file() else {}

    def refuse_sharing(self) -> None:
        if changed := [file for file, stamp in self._shared.items() if _stamp(file) != stamp]:
            raise CheckerError(
                f"{changed[0]} changed during a call. It is too large to copy for each call, so calls "
                "could read one another's results. Remove it, or use one worker or a Solver."
            )

    def _bring_back(self, file: Path) -> None:
        real, written = self._home / file.relative_to(self.folder), file.read_bytes()
        real.parent.mkdir(parents=True, exist_ok=True)
        had = self._copied.get(file, (0, 0))[1]
        with real.open("a+b") as opened:
            opened.seek(0)
            is_log = (
                written.endswith(b"\n") and len(written) > had and opened.read(had) == written[:had]
            )
            if is_log:
                opened.write(written[had:])
        if not is_log:
            shutil.copy2(file, real)

    def bring_back(self) -> None:
        """What the program wrote goes to the real folder. Lines that it added to a file are added there."""
        for folder, _, names in os.walk(self.folder):
            for file in (Path(folder, name) for name in names):
                if (
                    not file.is_symlink()
                    and file.is_file()
                    and _stamp(file) != self._copied.get(file)
                ):
                    with contextlib.suppress(OSError):
                        self._bring_back(file)


@contextlib.contextmanager
def private_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="inbounds-call-", ignore_cleanup_errors=True) as root:
        mirror = _Mirror(Path.cwd(), Path(root))
        try:
            yield mirror.folder
        finally:
            mirror.bring_back()
    mirror.refuse_sharing()

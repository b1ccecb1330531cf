"""Data files that a check may read: those that its Python code opened, or that its scripts name.

A change to one is no proof of another check, since the file may be a log or a licence. So it does not
refuse the folder, as a changed fingerprint does, but calls for a thorough recheck of stored results.
"""

import contextlib
import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from inbounds.running.calls.program import Program
from inbounds.running.identity.fingerprint import scripts
from inbounds.running.solver.includes import matching_files, scannable_text
from inbounds.running.solver.solver import Solver

MOST_FILES = 1_000
MOST_IN_A_FOLDER = 100  # a folder with more entries is no folder of inputs
HASHED_BYTES = (
    2**26
)  # of a larger file, the size and the time of the last change stand for the rest
_PATH = re.compile(r"""(?:\{\{.*?\}\}|\$?\{[^{}\s]*\}|[^\s"'`,;=<>|&(){}])+""")
# Where a script writes: after > or >>, after tee, or in Python's open(..., "a") and "w".
_WRITTEN = re.compile(
    r"""(?:>|\btee(?: -a)? ) *["']?[/$~][^\s;|&]*|open\([^(),]*, *["'][aw]b?["']"""
)
_PROGRAM_FOLDERS = ("/bin/", "/usr/", "/proc/", "/sys/", "/dev/", "/etc/")


def _digest(file: str) -> str | None:
    with contextlib.suppress(OSError), open(file, "rb") as opened:
        found = os.fstat(opened.fileno())
        rest = (found.st_size, found.st_mtime_ns) if found.st_size > HASHED_BYTES else ()
        return hashlib.sha256(opened.read(HASHED_BYTES) + repr(rest).encode()).hexdigest()[:16]
    return None


def _named_in(text: str, folder: Path) -> Iterator[Path]:
    """The files that `text` names by a path or a name with an ending, and those of a folder that it names."""
    for word in set(_PATH.findall(_WRITTEN.sub(" ", text))):
        if not re.search(r"[A-Za-z]", word) or not re.search(r"[/\\]|\.[A-Za-z]", word):
            continue
        if re.match(r"[${%]", os.path.expandvars(word)):  # it could be anywhere
            continue
        with contextlib.suppress(OSError, ValueError):
            yield from matching_files(word, folder)
            if (
                os.path.isabs(word)
                and len(inside := matching_files(f"{word}/{{}}", folder)) <= MOST_IN_A_FOLDER
            ):
                yield from inside


def named_files(check: Any) -> set[str]:
    """Those that the commands, scripts and decks of a program or a `Solver` name. A function has none."""
    if isinstance(check, Solver):
        texts, folder = check.texts(), check.call_folder
    elif isinstance(check, str):
        own = [scannable_text(Path(script)) for script in scripts(Program(check).words())]
        texts, folder = [check, *own], Path.cwd()
    else:
        return set()
    files = {str(file) for text in texts for file in _named_in(text, folder)}
    return {file for file in files if not file.startswith(_PROGRAM_FOLDERS)}


def changed_files(watched: dict[str, str]) -> list[str]:
    """Of the files that were `watched`, each with its digest, those that now hold something else."""
    return [file for file, digest in watched.items() if _digest(file) not in (digest, None)]


class FileWatch:
    """The watched files of one question. One that changes while it runs is the check's own output."""

    def __init__(self, files: Iterable[str]) -> None:
        self._first_seen: dict[str, str | None] = {}
        self.add(files)

    def add(self, files: Iterable[str]) -> bool:
        """False if none of them is new."""
        new = sorted(set(files) - set(self._first_seen))[: MOST_FILES - len(self._first_seen)]
        self._first_seen |= {file: _digest(file) for file in new if os.path.isfile(file)}
        return bool(set(new) & set(self._first_seen))

    def digests(self) -> dict[str, str]:
        return {file: digest for file, digest in self._first_seen.items() if digest}

    def unchanged(self) -> dict[str, str]:
        return {file: digest for file, digest in self.digests().items() if _digest(file) == digest}

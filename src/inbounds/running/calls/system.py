"""All that depends on the operating system, in starting and ending the user's programs."""

import contextlib
import os
import shlex
import shutil
import signal
import sys
from pathlib import Path

import psutil

from inbounds.errors import CheckerError

WINDOWS = sys.platform == "win32"
_STOPS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGINT", "SIGHUP") if hasattr(signal, name)
]


def split(command: str, windows: bool = WINDOWS) -> list[str]:
    """The words of a command, as a shell would part them."""
    lexer = shlex.shlex(command, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    if windows:  # where a backslash is part of a path, and so is an apostrophe
        lexer.escape, lexer.quotes = "", '"'
    try:
        return list(lexer)
    except ValueError as error:
        raise CheckerError(f"Cannot read the command {command!r}: {error}.") from error


def is_batch_file(program: str) -> bool:
    """Windows hands the arguments of one to its shell, however it is started."""
    return Path(shutil.which(program) or program).suffix.lower() in (".bat", ".cmd")


def startable(words: list[str], windows: bool = WINDOWS) -> list[str]:
    """Windows itself finds only an .exe on the path, and no system starts a .ps1 file by itself."""
    if words[0].lower().endswith(".ps1"):
        return [
            "powershell" if windows else "pwsh",
            "-NoProfile",
            "-NonInteractive",
            "-File",
            *words,
        ]
    return [shutil.which(words[0]) or words[0], *words[1:]] if windows else words


def environment() -> dict[str, str]:
    """Python then reads and prints UTF-8 whatever its locale, and Fortran's log outlasts a crash."""
    return {"PYTHONIOENCODING": "utf-8", "GFORTRAN_UNBUFFERED_PRECONNECTED": "y", **os.environ}


def was_stopped(status: int) -> bool:
    """Whether a process was told to end, as a queue does at its time limit. A shell adds 128."""
    return -status in _STOPS or status - 128 in _STOPS


def link(source: Path, target: Path) -> None:
    """A copy, where the user may make no links."""
    try:
        target.symlink_to(source, source.is_dir())
    except OSError:
        (shutil.copytree if source.is_dir() else shutil.copy2)(source, target)


def kill_tree(leader: int) -> None:
    """A process, those that descend from it, and those of its group whose parents have ended."""
    with contextlib.suppress(psutil.Error):
        process = psutil.Process(leader)
        # Parents first, or one could take its child's death for an answer.
        for each in [
            *([process] if leader != os.getpid() else []),
            *process.children(recursive=True),
        ]:
            with contextlib.suppress(psutil.Error):
                each.kill()
    if sys.platform != "win32":
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)


def watch(leader: int) -> None:
    """Ends a tree once standard input closes, which happens however this process's parent dies."""
    sys.stdin.read()
    kill_tree(leader)


def lower_priority() -> None:
    """Let every other process, a running study among them, have the processor first."""
    with contextlib.suppress(psutil.Error, OSError):
        psutil.Process().nice(getattr(psutil, "IDLE_PRIORITY_CLASS", 19))

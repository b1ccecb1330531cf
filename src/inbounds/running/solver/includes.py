"""Files that a solver reads though it is not given them: includes by full path, and start-up files."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

MOST_SCANNED_BYTES = 2**24  # a larger file is a mesh or a table, and is not searched for paths
MOST_MATCHES = 1_000  # files, for one pattern

# .include and .lib of SPICE, *INCLUDE of CalculiX, Abaqus and Nastran, #include, and a shell's source
_DIRECTIVE = re.compile(
    r"""^[ \t]*(?:[.*#`/]?include|\.inc|\.lib|/input|source|load|\.(?= ))(?!\w)"""
    r"""[ \t,]*(?:input[ \t]*=[ \t]*)?"""
    r"""(?:"([^"\n]+)"|'([^'\n]+)'|((?:\{\{.*?\}\}|[^\s,;])+))""",
    re.I | re.M,
)
# A placeholder of ours, of a shell, of an f-string or of printf: any file may stand there.
_VARIABLE = re.compile(r"\{\{.*?\}\}|\$?\{[^{}]*\}|\$\w+|%\d*[ds]")


def scannable_text(file: Path) -> str:
    """ "" for a file that is binary, too large or unreadable."""
    try:
        raw = file.read_bytes() if file.stat().st_size <= MOST_SCANNED_BYTES else b""
    except OSError:
        return ""
    return "" if b"\0" in raw else raw.decode(errors="replace")


def matching_files(written: str, folder: Path) -> list[Path]:
    """The files that a path can mean, as a deck or a script in `folder` has `written` it."""
    parts = _VARIABLE.split(os.path.expanduser(os.path.expandvars(written)))
    pattern = os.path.normpath(Path(glob.escape(str(folder)), "*".join(map(glob.escape, parts))))
    found = zip(glob.iglob(pattern), range(MOST_MATCHES), strict=False)
    return sorted(Path(name) for name, _ in found if os.path.isfile(name))


def _includes(text: str) -> Iterator[str]:
    return (next(filter(None, match.groups())) for match in _DIRECTIVE.finditer(text))


def included_files(texts: Iterable[str], call_folder: Path) -> dict[str, list[Path]]:
    """What `texts` include from outside a call's folder, and what those include, by the path as written."""
    found: dict[str, list[Path]] = {}
    waiting, seen = [(text, call_folder) for text in texts], set[Path]()
    while waiting:
        text, folder = waiting.pop()
        for written in _includes(text):
            if files := matching_files(written, folder):
                found[written] = sorted({*found.get(written, []), *files})
                waiting += [(scannable_text(file), file.parent) for file in set(files) - seen]
                seen |= set(files)
    return found


def start_up_files(texts: Iterable[str]) -> dict[str, list[Path]]:
    """ngspice's, if any of `texts` names it. One that is absent has an empty list, as it may appear."""
    if not any("ngspice" in text for text in texts):
        return {}
    names = [
        f"{home}/{name}"
        for home in ("$SPICE_USERINIT_DIR", "~")
        for name in (".spiceinit", "spice.rc")
    ]
    files = {name: Path(os.path.expandvars(name)).expanduser() for name in names}
    return {name: [file] if file.is_file() else [] for name, file in files.items()}


def behind_links(folder: Path) -> list[Path]:
    """The files in the linked subfolders of `folder`, which `Path.rglob` does not enter."""
    found, entered = list[Path](), set[Path]()
    for parent, subfolders, names in os.walk(folder, followlinks=True):
        if (real := Path(parent).resolve()) in entered:  # a link has led back
            subfolders.clear()
        elif real != folder.resolve() / Path(parent).relative_to(folder):
            found += [Path(parent, name) for name in names if "__pycache__" not in parent]
        entered.add(real)
    return sorted(filter(Path.is_file, found))

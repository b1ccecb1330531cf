"""The kinds of workbook, by their endings. A new kind is one file and one line here."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from inbounds.files.cells import Reading
from inbounds.files.workbooks import ods, xls, xlsx

Writer = Callable[[Iterable[Sequence[Any]], Path], None]


class Format(NamedTuple):
    """`read` gives rows of text, and may add notes. `write` takes the header and then the rows."""

    read: Callable[[Path, Reading, list[str]], list[list[str]]]
    write: Writer | None = None


WORKBOOKS = {
    ".xlsx": Format(xlsx.read, xlsx.write),
    ".xlsm": Format(xlsx.read),
    ".xls": Format(xls.read),
    ".ods": Format(ods.read, ods.write),
}


def writers() -> dict[str, Writer]:
    return {ending: kind.write for ending, kind in WORKBOOKS.items() if kind.write}

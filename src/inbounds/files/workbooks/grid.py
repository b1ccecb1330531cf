"""What every kind of workbook shares: a cell as text, and choosing the sheet that holds the table."""

import datetime
import decimal
import io
import re
import zipfile
from bisect import bisect_left
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from inbounds.errors import InboundsError, suggestion
from inbounds.files.cells import Numeral, Reading, cell_text
from inbounds.files.sheets import MAX_FILE_COLUMNS
from inbounds.files.text import MAX_TEXT_BYTES

Cells = dict[tuple[int, int], str]  # by row and column, from 0; only those that hold something
SPARE_CELLS = 1_000_000  # a grid may have these, and 50 times those that are filled


def as_text(value: Any, is_percentage: bool = False) -> str:
    """A percentage is read as it is shown, and as it would be in a CSV file: 0.15 is "15%"."""
    if is_percentage and isinstance(value, int | float) and not isinstance(value, bool):
        return Numeral(f"{decimal.Decimal(repr(value)).scaleb(2):f}%")
    return value.isoformat() if isinstance(value, datetime.date) else cell_text(value)


def shows_percent(number_format: str | None) -> bool:
    """A sign in quotes or after a backslash is a mere label, and scales nothing."""
    return "%" in re.sub(r'"[^"]*"|\\.', "", number_format or "")


def writable(value: Any) -> Any:
    """`value` as a type that a workbook has; None for an empty cell."""
    if pd.isna(value):
        return None
    if isinstance(value, datetime.datetime) and value.tzinfo:
        return value.isoformat()
    if isinstance(value, pd.Period | pd.Interval) or value in (np.inf, -np.inf):
        return str(value)
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", value) if isinstance(value, str) else value


def unzippable(path: Path) -> io.BytesIO:
    packed = io.BytesIO(path.read_bytes())
    if sum(part.file_size for part in zipfile.ZipFile(packed).filelist) > MAX_TEXT_BYTES:
        raise ValueError("it unpacks to over 2 GiB")
    return packed


def check_column(path: Path, column: int, place: str) -> None:
    if column >= MAX_FILE_COLUMNS:
        raise InboundsError(
            f"{path} has a value in {place}; the limit is {MAX_FILE_COLUMNS:,} columns. Clear that cell."
        )


def sheets_to_read(path: Path, names: dict[str, bool], reading: Reading) -> list[str]:
    """`names` tell whether each sheet is shown. A hidden one is read only when it is asked for."""
    if reading.sheet and reading.sheet not in names:
        raise InboundsError(
            f"{path} has no sheet {reading.sheet!r}. {suggestion(reading.sheet, names)}"
        )
    return (
        [reading.sheet]
        if reading.sheet
        else [name for name, is_shown in names.items() if is_shown] or list(names)
    )


def as_shown(cells: Cells, blocks: list[tuple[range, range]]) -> Cells:
    """Each merged block shows its first cell alone. Below a heading, that stands for every row."""
    used, lines = sorted({column for _, column in cells}), sorted({row for row, _ in cells})
    tops = {column: row for row, column in sorted(cells, reverse=True)} if blocks else {}
    for rows, columns in blocks:
        first = cells.get((rows[0], columns[0]))
        is_data = len(columns) == 1 and tops.get(columns[0], rows[0]) < rows[0]
        for row in lines[bisect_left(lines, rows.start) : bisect_left(lines, rows.stop)]:
            for column in used[bisect_left(used, columns.start) : bisect_left(used, columns.stop)]:
                cells.pop((row, column), None)
            if first and (row == rows[0] or is_data):
                cells[row, columns[0]] = first
    return cells


def main_sheet(path: Path, sheets: dict[str, Cells], notes: list[str]) -> str:
    """The one that is ten times as large as any other."""
    sizes = {name: len(cells) for name, cells in sheets.items() if cells}
    large = [name for name, size in sizes.items() if 10 * size > max(sizes.values())]
    if not large:
        raise InboundsError(f"{path} is empty.")
    if len(large) > 1:
        raise InboundsError(
            f"{path} has several sheets ({', '.join(large)}). Choose one with --sheet."
        )
    if len(sizes) > 1:
        notes.append(f"Read the largest sheet of {path.name}, {large[0]!r}; --sheet changes that.")
    return large[0]


def as_rows(path: Path, cells: Cells) -> list[list[str]]:
    """Empty rows stay short, and empty columns far from the table are left out."""
    lines, used = {row for row, _ in cells}, sorted({column for _, column in cells})
    columns = range(used[-1] + 1) if used[-1] < 2 * len(used) + 10 else used
    if len(lines) * len(columns) > SPARE_CELLS + 50 * len(cells):
        raise InboundsError(
            f"The cells of {path} are scattered, and are not a table. Clear the strays."
        )
    nothing = list[str]()
    return [
        [cells.get((row, column), "") for column in columns] if row in lines else nothing
        for row in range(max(lines) + 1)
    ]

"""An Excel workbook's table as rows of text."""

import datetime
import io
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any

from inbounds.errors import InboundsError, require, suggestion
from inbounds.files.cells import Reading
from inbounds.files.sheets import MAX_FILE_COLUMNS
from inbounds.files.text import MAX_TEXT_BYTES

Cells = dict[tuple[int, int], str]  # by row and column, from 0; only those that hold something
SPARE_CELLS = 1_000_000  # a grid may have these, and 50 times those that are filled


def _text(cell: Any) -> str:
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


def _cells(path: Path, sheet: Any) -> tuple[Cells, set[tuple[int, int]]]:
    """The filled cells, and those that are in the file with no value."""
    sheet.reset_dimensions()  # some writers record them wrongly
    filled, valueless = {}, set()
    for row in sheet.rows:
        for cell in (each for each in row if hasattr(each, "row")):
            if cell.value not in (None, ""):
                if cell.column > MAX_FILE_COLUMNS:
                    raise InboundsError(
                        f"{path} has a value in cell {cell.coordinate}; the limit is "
                        f"{MAX_FILE_COLUMNS:,} columns. Clear that cell."
                    )
                filled[cell.row - 1, cell.column - 1] = _text(cell.value)
            elif cell.data_type == "n":  # a formula that gives "" is typed as text
                valueless.add((cell.row - 1, cell.column - 1))
    return filled, valueless


def _bare_formulas(path: Path, sheet: Any, places: set[tuple[int, int]], cells: Cells) -> list[str]:
    """A note on the formulas among `places`, or an error if they leave a column empty."""
    sheet.reset_dimensions()
    formulas = (cell for row in sheet.rows for cell in row if cell.data_type == "f")
    bare = [cell for cell in formulas if (cell.row - 1, cell.column - 1) in places]
    filled, remedy = (
        Counter(column + 1 for _, column in cells),
        "Open the workbook in a spreadsheet program and save it",
    )
    if lost := [cell.coordinate for cell in bare if filled[cell.column] <= 1]:
        raise InboundsError(
            f"Cell {lost[0]} of {path} holds a formula with no stored value, as does the rest of "
            f"its column. {remedy}, or --drop that column."
        )
    return [
        f"Read {len(bare):,} formulas with no stored value as empty, such as {cell.coordinate}. {remedy}."
        for cell in bare[:1]
    ]


def _grid(path: Path, cells: Cells) -> list[list[str]]:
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


def excel_rows(path: Path, reading: Reading, notes: list[str]) -> list[list[str]]:
    def book(values: bool) -> Any:
        return require("openpyxl", "excel").load_workbook(
            io.BytesIO(raw), read_only=True, data_only=values
        )

    try:
        raw = path.read_bytes()
        if (
            sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).filelist)
            > MAX_TEXT_BYTES
        ):
            raise ValueError("it unpacks to over 2 GiB")
        stored = book(values=True)
        if reading.sheet and reading.sheet not in stored.sheetnames:
            raise InboundsError(
                f"{path} has no sheet {reading.sheet!r}. {suggestion(reading.sheet, stored.sheetnames)}"
            )
        sheets = [stored[reading.sheet]] if reading.sheet else stored.worksheets
        found = {sheet.title: _cells(path, sheet) for sheet in sheets}
        sizes = {name: len(cells) for name, (cells, _) in found.items() if cells}
        large = [name for name, size in sizes.items() if 10 * size > max(sizes.values())]
        if len(large) > 1:
            raise InboundsError(
                f"{path} has several sheets ({', '.join(large)}). Choose one with --sheet."
            )
        if not large:
            return []
        if len(sizes) > 1:
            notes.append(
                f"Read the largest sheet of {path.name}, {large[0]!r}; --sheet changes that."
            )
        cells, valueless = found[large[0]]
        dropped = {column for (_, column), text in cells.items() if text in reading.drop}
        if places := {place for place in valueless if place[1] not in dropped}:
            notes += _bare_formulas(path, book(values=False)[large[0]], places, cells)
    except (OSError, zipfile.BadZipFile, KeyError, ValueError, SyntaxError) as error:
        raise InboundsError(f"Cannot read {path} as an Excel workbook: {error}.") from error
    return _grid(path, cells)

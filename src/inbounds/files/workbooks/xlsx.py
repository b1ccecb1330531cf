"""Excel workbooks."""

import zipfile
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from inbounds.errors import InboundsError, require
from inbounds.files.cells import Reading
from inbounds.files.workbooks import grid
from inbounds.files.workbooks.grid import Cells

Places = set[tuple[int, int]]


def _cells(path: Path, sheet: Any) -> tuple[Cells, Places]:
    """The filled cells, and those that are in the file with no value."""
    sheet.reset_dimensions()  # some writers record them wrongly
    filled, valueless = {}, set()
    for row in sheet.rows:
        for cell in (each for each in row if hasattr(each, "row")):
            place = cell.row - 1, cell.column - 1
            if cell.value not in (None, ""):
                grid.check_column(path, place[1], f"cell {cell.coordinate}")
                filled[place] = grid.as_text(cell.value, grid.shows_percent(cell.number_format))
            elif cell.data_type == "n":  # a formula that gives "" is typed as text
                valueless.add(place)
    return filled, valueless


def _bare_formulas(path: Path, sheet: Any, places: Places, cells: Cells) -> list[str]:
    """A note on the formulas among `places`, or an error if they leave a column empty."""
    sheet.reset_dimensions()
    formulas = (cell for row in sheet.rows for cell in row if cell.data_type == "f")
    bare = [cell for cell in formulas if (cell.row - 1, cell.column - 1) in places]
    filled = Counter(column + 1 for _, column in cells)
    remedy = "Open the workbook in a spreadsheet program and save it"
    if lost := [cell.coordinate for cell in bare if filled[cell.column] <= 1]:
        raise InboundsError(
            f"Cell {lost[0]} of {path} holds a formula with no stored value, as does the rest of "
            f"its column. {remedy}, or --drop that column."
        )
    return [
        f"Read {len(bare):,} formulas with no stored value as empty, such as {cell.coordinate}. {remedy}."
        for cell in bare[:1]
    ]


def read(path: Path, reading: Reading, notes: list[str]) -> list[list[str]]:
    load = require("openpyxl", "excel").load_workbook
    try:
        book = load(grid.unzippable(path), read_only=True, data_only=True)
        names = grid.sheets_to_read(path, [sheet.title for sheet in book.worksheets], reading)
        found = {name: _cells(path, book[name]) for name in names}
        name = grid.main_sheet(path, {name: cells for name, (cells, _) in found.items()}, notes)
        cells, valueless = found[name]
        dropped = {column for (_, column), text in cells.items() if text in reading.drop}
        if places := {place for place in valueless if place[1] not in dropped}:
            with_formulas = load(grid.unzippable(path), read_only=True)
            notes += _bare_formulas(path, with_formulas[name], places, cells)
    except (OSError, zipfile.BadZipFile, KeyError, ValueError, SyntaxError) as error:
        raise InboundsError(f"Cannot read {path} as an Excel workbook: {error}.") from error
    return grid.as_rows(path, cells)


def write(rows: Iterable[Sequence[Any]], path: Path) -> None:
    openpyxl = require("openpyxl", "excel")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("samples")

    def cell(value: Any) -> Any:
        if not isinstance(value, str | float):
            return value
        # Typed by hand: the library would take "=1" for a formula, and cut floats to 16 digits.
        typed = openpyxl.cell.WriteOnlyCell(sheet, str(value))
        typed.data_type = "s" if isinstance(value, str) else "n"
        return typed

    for row in rows:
        sheet.append([cell(grid.writable(value)) for value in row])
    book.save(path)

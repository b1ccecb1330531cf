"""Excel workbooks."""

import re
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
ZERO = re.compile(r"0(\.0)?%?|0+%|False|00:00:00")  # as a number, a share, a truth or a time
NAMED = 5


def _merged(sheet: Any) -> list[tuple[range, range]]:
    """A sheet that is read as a stream does not list them."""
    corners = require("openpyxl.utils", "excel").range_boundaries
    with sheet._get_source() as source:
        blocks = re.findall(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', source.read())
    ends = (corners(block.decode()) for block in blocks)
    return [(range(top - 1, bottom), range(left - 1, right)) for left, top, right, bottom in ends]


def _awaits_calculation(packed: Any) -> bool:
    """A program that cannot calculate stores 0 for each formula, and asks whoever opens the file to."""
    with zipfile.ZipFile(packed) as parts:
        books = [parts.read(name) for name in parts.namelist() if name.endswith("workbook.xml")]
    return any(re.search(rb"""fullCalcOnLoad=["'](1|true)""", book) for book in books)


def _formulas(sheet: Any, places: Places) -> list[Any]:
    sheet.reset_dimensions()
    formulas = (cell for row in sheet.rows for cell in row if cell.data_type == "f")
    return [cell for cell in formulas if (cell.row - 1, cell.column - 1) in places]


def _refuse_uncalculated(path: Path, formulas: list[Any]) -> None:
    if names := [cell.coordinate for cell in formulas]:
        more = f" and {len(names) - NAMED:,} more" if len(names) > NAMED else ""
        raise InboundsError(
            f"The formulas in {', '.join(names[:NAMED])}{more} of {path} were never calculated, so each "
            "holds 0. Open the workbook in a spreadsheet program, recalculate it (in LibreOffice, "
            "Ctrl+Shift+F9), and save it."
        )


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
    return grid.as_shown(filled, _merged(sheet)), valueless


def _bare_formulas(path: Path, bare: list[Any], cells: Cells) -> list[str]:
    """A note on the formulas that have no value, or an error if they leave a column empty."""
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
        names = grid.sheets_to_read(
            path,
            {sheet.title: sheet.sheet_state == "visible" for sheet in book.worksheets},
            reading,
        )
        found = {name: _cells(path, book[name]) for name in names}
        name = grid.main_sheet(path, {name: cells for name, (cells, _) in found.items()}, notes)
        cells, valueless = found[name]
        dropped = {column for (_, column), text in cells.items() if text in reading.drop}
        doubted = cells if _awaits_calculation(grid.unzippable(path)) else {}
        zeros = {place for place, text in doubted.items() if ZERO.fullmatch(text)}
        zeros, valueless = (
            {place for place in each if place[1] not in dropped} for each in (zeros, valueless)
        )
        if zeros or valueless:
            with_formulas = load(grid.unzippable(path), read_only=True)[name]
            _refuse_uncalculated(path, _formulas(with_formulas, zeros) if zeros else [])
            notes += _bare_formulas(
                path, _formulas(with_formulas, valueless) if valueless else [], cells
            )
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

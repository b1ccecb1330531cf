"""Excel's workbooks from before 2007. They are read, but not written."""

import io
from pathlib import Path
from typing import Any

from inbounds.errors import InboundsError, require
from inbounds.files.cells import Reading
from inbounds.files.workbooks import grid


def _text(xlrd: Any, book: Any, cell: Any) -> str:
    if cell.ctype == xlrd.XL_CELL_DATE:
        moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
        return grid.as_text(moment.time() if cell.value < 1 else moment)
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return str(bool(cell.value))
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return str(xlrd.error_text_from_code[cell.value])
    if cell.ctype != xlrd.XL_CELL_NUMBER:
        return str(cell.value)
    style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
    number = int(cell.value) if cell.value % 1 == 0 and "e" not in str(cell.value) else cell.value
    return grid.as_text(number, grid.shows_percent(style and style.format_str))


def _cells(xlrd: Any, book: Any, sheet: Any) -> grid.Cells:
    cells = {
        (row, column): _text(xlrd, book, cell)
        for row, line in enumerate(sheet.get_rows())
        for column, cell in enumerate(line)
        if cell.value != ""
    }
    return grid.as_shown(
        cells, [(range(*ends[:2]), range(*ends[2:])) for ends in sheet.merged_cells]
    )


def read(path: Path, reading: Reading, notes: list[str]) -> list[list[str]]:
    xlrd = require("xlrd", "excel")
    try:
        book = xlrd.open_workbook(path, formatting_info=True, logfile=io.StringIO())
    except Exception as error:  # a damaged file raises nearly anything
        raise InboundsError(f"Cannot read {path} as an Excel workbook: {error}.") from error
    sheets = {
        name: _cells(xlrd, book, book.sheet_by_name(name))
        for name in grid.sheets_to_read(
            path, {each.name: not each.visibility for each in book.sheets()}, reading
        )
    }
    return grid.as_rows(path, sheets[grid.main_sheet(path, sheets, notes)])

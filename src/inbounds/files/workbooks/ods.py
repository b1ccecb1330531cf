"""OpenDocument spreadsheets, as LibreOffice saves them."""

import contextlib
import datetime
import io
import itertools
from collections.abc import Iterable, Sequence
from numbers import Number
from pathlib import Path
from typing import Any

import pandas as pd

from inbounds.errors import InboundsError, require
from inbounds.files.cells import Numeral, Reading
from inbounds.files.workbooks import grid
from inbounds.files.workbooks.grid import SPARE_CELLS, Cells


def _odf(part: str) -> Any:
    return require(f"odf.{part}", "excel")


def _attribute(element: Any, name: str, default: str = "") -> str:
    found = (value for (_, key), value in element.attributes.items() if key == name)
    return str(next(found, default))


def _children(element: Any, *names: str) -> list[Any]:
    return [child for child in element.childNodes if getattr(child, "qname", "  ")[1] in names]


def _text(cell: Any) -> str:
    kind = _attribute(cell, "value-type")
    if kind == "percentage":
        return grid.as_text(float(_attribute(cell, "value")), is_percentage=True)
    if kind in ("float", "currency"):
        return Numeral(_attribute(cell, "value"))
    if kind in ("date", "boolean"):
        return _attribute(cell, f"{kind}-value")
    if kind == "time":
        seconds, part = divmod(
            round(pd.Timedelta(_attribute(cell, "time-value")).total_seconds() * 1_000), 1_000
        )
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}" + (
            f".{part:03}" if part else ""
        )
    return "\n".join(map(_odf("teletype").extractText, _children(cell, "p")))  # but no comments


def _cells(path: Path, sheet: Any) -> Cells:
    """Like rows and cells that follow each other are stored once, with their number."""
    cells: Cells = {}
    row, blocks = 0, []
    for line in sheet.getElementsByType(_odf("table").TableRow):
        rows, column = range(row, row + int(_attribute(line, "number-rows-repeated", "1"))), 0
        for cell in _children(line, "table-cell", "covered-table-cell"):
            columns = range(column, column + int(_attribute(cell, "number-columns-repeated", "1")))
            if text := _text(cell):
                grid.check_column(path, columns.stop - 1, f"row {row + 1}")
                if (
                    len(cells) + len(rows) * len(columns) > 20 * SPARE_CELLS
                    or row > 2 * SPARE_CELLS
                ):
                    raise ValueError("it has more rows or cells than a sheet can")
                cells |= dict.fromkeys(itertools.product(rows, columns), text)
            down, across = (
                int(_attribute(cell, f"number-{way}-spanned", "1")) for way in ("rows", "columns")
            )
            if down * across > 1:
                blocks.append((range(row, row + down), range(column, column + across)))
            column = columns.stop
        row = rows.stop
    return grid.as_shown(cells, blocks)


def _shown(document: Any, sheets: dict[str, Any]) -> dict[str, bool]:
    hidden = {
        _attribute(style, "name")
        for style in _children(document.automaticstyles, "style")
        for each in _children(style, "table-properties")
        if _attribute(each, "display") == "false"
    }
    return {name: _attribute(sheet, "style-name") not in hidden for name, sheet in sheets.items()}


def read(path: Path, reading: Reading, notes: list[str]) -> list[list[str]]:
    load, table = _odf("opendocument").load, _odf("table")
    try:
        with contextlib.redirect_stdout(io.StringIO()) as printed:  # how it reports bad XML
            book = (document := load(grid.unzippable(path))).spreadsheet
        if printed.getvalue():
            raise ValueError("its contents are damaged")
        named = {_attribute(each, "name"): each for each in book.getElementsByType(table.Table)}
        names = grid.sheets_to_read(path, _shown(document, named), reading)
        sheets = {name: _cells(path, named[name]) for name in names}
    except InboundsError:
        raise
    except Exception as error:  # a damaged file raises nearly anything
        raise InboundsError(f"Cannot read {path} as an OpenDocument sheet: {error}.") from error
    return grid.as_rows(path, sheets[grid.main_sheet(path, sheets, notes)])


def _cell(value: Any) -> Any:
    if value is None:
        return _odf("table").TableCell()
    typed: dict[str, Any] = {"valuetype": "string"}
    if isinstance(value, bool):
        typed = {"valuetype": "boolean", "booleanvalue": value}
    elif isinstance(value, Number):
        typed = {"valuetype": "float", "value": str(value)}
    elif isinstance(value, datetime.date):
        typed = {"valuetype": "date", "datevalue": value.isoformat()}
    cell, paragraph = _odf("table").TableCell(**typed), _odf("text").P()
    _odf("teletype").addTextToElement(paragraph, str(value))
    cell.addElement(paragraph)
    return cell


def write(rows: Iterable[Sequence[Any]], path: Path) -> None:
    book = _odf("opendocument").OpenDocumentSpreadsheet()
    sheet = _odf("table").Table(name="samples")
    sheet.addElement(_odf("table").TableColumn())
    for row in rows:
        sheet.addElement(line := _odf("table").TableRow())
        for value in row:
            line.addElement(_cell(grid.writable(value)))
    book.spreadsheet.addElement(sheet)
    book.save(str(path))

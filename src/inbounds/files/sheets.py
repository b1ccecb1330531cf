"""Finding the table in a CSV file or a sheet: its delimiter, header and rows of text."""

import contextlib
import csv
import io
import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from inbounds.errors import InboundsError
from inbounds.files.cells import Reading
from inbounds.files.text import read_text
from inbounds.files.words import EMPTY_WORDS

MAX_FILE_COLUMNS = 10_000
LONGEST_UNIT = 16  # characters
LEAST_BELOW_UNITS = 2  # rows, to show that the columns are numbers
SNIFFED_LINES = 200
TOTAL_ROUNDING = 0.01  # of a total, which may sum the numbers before they were rounded


def _split(text: str, delimiter: str, strict: bool = False) -> Any:
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))  # a cell may hold a whole curve
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)


def _delimiter(head: str) -> str:
    """The one that gives the most rows of one width, counting a header of that width as proof."""

    def merit(delimiter: str) -> tuple[float, bool]:
        rows = [row for row in _split(head, delimiter) if any(row)]
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        return (count / len(rows) if width > 1 else 0), delimiter != ","

    best = max("\t;|,", key=merit)
    return best if merit(best)[0] else ","


def printed_rows(text: str) -> list[list[str]]:
    """The rows of CSV that a program wrote, each cell stripped. A blank line is one empty cell.

    Its header comes first, so that alone tells the delimiter. Raises `csv.Error`.
    """
    text = text.lstrip()
    rows = _split(text, _delimiter(text.partition("\n")[0]))
    return [[cell.strip() for cell in row] or [""] for row in rows]


def _unpadded(text: str, delimiter: str | None) -> str | None:
    """The lines of a semicolon file, if a spreadsheet split them at commas and saved them again.

    Every line then has as many cells as the longest, and the header's are empty but for the first.
    """
    head = [row for row in itertools.islice(_split(text, ","), SNIFFED_LINES) if any(row)]
    if (
        len(head) <= 1
        or len({len(row) for row in head}) > 1
        or len(head[0]) <= 1
        or all(row[-1] for row in head)
    ):
        return None
    for mark in delimiter or ";\t|":
        counts = Counter(",".join(row).count(mark) for row in head)
        usual, lines = counts.most_common(1)[0]
        if (
            usual
            and lines >= 0.9 * len(head) - 1
            and any(row[0].count(mark) == usual and not any(row[1:]) for row in head)
        ):
            return "".join(
                ",".join(row).rstrip(",") + "\n" for row in csv.reader(io.StringIO(text))
            )
    return None


def text_rows(path: Path, reading: Reading, notes: list[str]) -> tuple[list[list[str]], str]:
    text = read_text(path, reading.encoding, notes)
    declared = re.match(r'"?sep=(.)"?\n', text)
    text = text[declared.end() - 1 :] if declared else text
    try:
        head = "".join(itertools.islice(io.StringIO(text), SNIFFED_LINES))
        if (
            not declared
            and reading.delimiter != ","
            and (inner := _unpadded(text, reading.delimiter))
        ):
            text, head = inner, "".join(itertools.islice(io.StringIO(inner), SNIFFED_LINES))
            notes.append(
                f"Took off the commas with which a spreadsheet had padded the lines of {path.name}."
            )
        delimiter = reading.delimiter or (declared[1] if declared else _delimiter(head))
        if text.count('"') % 2 and re.search(rf'(^|{re.escape(delimiter)})"[^"]*\Z', text, re.M):
            raise csv.Error("a quote is opened and never closed")
        return list(_split(text, delimiter)), delimiter
    except csv.Error as error:
        raise InboundsError(
            f"Cannot read {path} as CSV: {error}. Check its quotes and --delimiter."
        ) from error


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,]*\d[\d.,]*(e[-+]?\d+)?", text.strip(), re.I))


def _header_index(path: Path, rows: list[list[str]]) -> int:
    """The first row that fills the table's width; a title above it does not."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows[:SNIFFED_LINES]]
    usual = np.median([count for count in filled if count] or [0])
    for i, count in enumerate(filled):
        if (
            count
            and count >= min(usual, max(2, usual - 1, 0.6 * usual))
            and not (rows[i][0].startswith("# ") and count < usual)
        ):
            names = [cell.strip() for cell in rows[i] if cell.strip()]
            counted = names == [str(k) for k in range(len(names))]
            below = rows[i + 1] if i + 1 < len(rows) else []
            alike = [_is_number(cell) for cell in rows[i]] == [_is_number(cell) for cell in below]
            if any(map(_is_number, names)) and alike and not counted:
                raise InboundsError(
                    f"Line {i + 1} of {path} looks like data, not column names. Pass --header-row 0 "
                    f"if there is no header, or --header-row {i + 1} if that is it."
                )
            return i
    raise InboundsError(f"{path} is empty.")


def _is_units(row: list[str], below: list[list[str]]) -> bool:
    """Whether `row` has short text or nothing above every column of numbers, and never recurs."""
    columns = [
        [cell.strip() for cell in column if cell.strip().lower() not in ("", *EMPTY_WORDS)]
        for column in zip(*below, strict=False)
    ]
    cells = [(cell.strip(), column) for cell, column in zip(row, columns, strict=False) if column]
    numeric = [cell for cell, column in cells if all(map(_is_number, column))]
    named = [cell for cell in numeric if cell.lower() not in ("", "1", *EMPTY_WORDS)]
    fresh = all(cell not in column or cell == "1" for cell, column in cells)
    return (
        bool(named)
        and fresh
        and all(len(cell) <= LONGEST_UNIT and not _is_number(cell) for cell in named)
    )


def _is_sum(cells: Sequence[str]) -> bool:
    """Whether the last cell is the sum of the others, with either mark for decimals."""
    if not all(map(_is_number, cells)):
        return False
    for thousands, decimals in (",.", ".,"):
        with contextlib.suppress(ValueError):
            *parts, total = (float(x.replace(thousands, "").replace(decimals, ".")) for x in cells)
            if math.isclose(sum(parts), total, rel_tol=TOTAL_ROUNDING):
                return True
    return False


def _ends_with_total(rows: list[list[str]]) -> bool:
    """A row may merely be named Total. It is one if it sums a column, or cannot be a row like the rest."""
    (*labels, label), *columns = zip(*rows, strict=False)
    if not re.fullmatch(r"(grand )?(totals?|sum):?", label.strip(), re.I) or label in labels:
        return False
    has_gap = any(all(map(str.strip, cells[:-1])) and not cells[-1].strip() for cells in columns)
    return bool(labels) and (all(map(_is_number, labels)) or has_gap or any(map(_is_sum, columns)))


def named_cells(
    path: Path, rows: list[list[str]], reading: Reading, notes: list[str]
) -> pd.DataFrame:
    at = _header_index(path, rows) if reading.header_row is None else reading.header_row - 1
    if at >= len(rows) or not rows:
        raise InboundsError(f"{path} has only {len(rows)} lines.")
    if any(any(map(str.strip, row)) for row in rows[: max(at, 0)]):
        notes.append(f"Took line {at + 1} of {path.name} as the header; --header-row changes that.")
    header = rows[at] if at >= 0 else [f"x{i}" for i in range(max(map(len, rows)))]
    if len(header) > MAX_FILE_COLUMNS:
        raise InboundsError(
            f"{path} has {len(header):,} columns; the limit is {MAX_FILE_COLUMNS:,}."
        )
    body = [
        (line, row)
        for line, row in enumerate(rows[at + 1 :], at + 2)
        if row != header and any(map(str.strip, row))
    ]
    if len(body) > LEAST_BELOW_UNITS and _is_units(
        body[0][1], [row for _, row in body[1:SNIFFED_LINES]]
    ):
        line, units = body.pop(0)
        shown = ", ".join(filter(None, map(str.strip, units)))[:60]
        notes.append(f"Left out line {line} of {path.name}: it looks like units ({shown}).")
    if not body:
        raise InboundsError(f"{path} has a header but no rows.")
    longer = all(len(row) == len(header) + 1 for _, row in body) and any(
        row[-1].strip() for _, row in body
    )
    if longer and len({row[0] for _, row in body}) == len(body):
        header = ["", *header]  # R writes row names with no header cell
    named = max(i + 1 for i, name in enumerate(header) if name.strip() or i == 0)
    for line, row in body:
        if len(row) < named or any(map(str.strip, row[len(header) :])):
            raise InboundsError(
                f"Line {line} of {path} has {len(row)} cells where the header has {len(header)}. "
                "Correct or remove that line, or check --delimiter and --header-row."
            )
    if not reading.keeps_totals and _ends_with_total([row for _, row in body]):
        notes.append(f"Left out line {body.pop()[0]} of {path.name}: it looks like a total.")
    cells = pd.DataFrame([row[: len(header)] for _, row in body], dtype=object).fillna("")
    names = [
        re.sub(r"^'(?='*[=+\-@])", "", " ".join(name.split())) for name in header[: cells.shape[1]]
    ]
    kept = {}
    for i, name in enumerate(names):
        if name in kept:
            raise InboundsError(f"Two columns of {path} are named {name!r}. Rename one.")
        if name not in ("", "Unnamed: 0"):
            kept[name] = cells[i]
        elif i == 0 and cells[i].is_unique:
            notes.append("Left out the unnamed first column: it looks like a row index.")
        elif cells[i].str.strip().any():
            kept[name or f"column {i + 1}"] = cells[i]
    return pd.DataFrame(kept)

"""Table files, as people really save them, to DataFrames."""

import codecs
import csv
import datetime
import io
import itertools
import re
import zipfile
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import charset_normalizer
import numpy as np
import pandas as pd

from inbounds.data.cells import Reading, TextColumn, typed_table
from inbounds.data.images import is_image_source, read_idx, read_images
from inbounds.data.schema import Schema
from inbounds.errors import InboundsError, require, suggestion

MAX_TEXT_BYTES = 2 * 2**30
MAX_FILE_COLUMNS = 10_000
SNIFFED_LINES = 200
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, encoding: str | None, notes: list[str]) -> str:
    """A file's text with plain line endings. A guessed code page is put in `notes`."""
    try:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InboundsError(
                f"{path} is over the limit of 2 GiB for text. Use Parquet, or a sample."
            )
        raw = path.read_bytes()
    except OSError as error:
        raise InboundsError(f"Cannot read {path}: {error.strerror}.") from error
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    )
    if not encoding and raw[:2_000].count(0) > len(raw[:2_000]) / 4:
        encoding = "utf-16-le" if raw[1:2_000:2].count(0) > raw[:2_000:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except (LookupError, UnicodeError) as error:
        if encoding:
            raise InboundsError(
                f"Cannot read {path} as {encoding}: {error}. Check --encoding."
            ) from error
        text = _legacy_text(path, raw, notes)
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        raise InboundsError(f"{path} is not a text file. Give it the ending of its real format.")
    return text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _legacy_text(path: Path, raw: bytes, notes: list[str]) -> str:
    lenient = raw.decode(errors="replace")
    if len(re.findall("[^\0-\x7f\ufffd]", lenient)) > lenient.count("\ufffd"):
        line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise InboundsError(
            f"{path} is UTF-8 but for a stray byte on line {line}. Correct it, or pass --encoding."
        )
    words = b" ".join(
        itertools.islice(
            dict.fromkeys(re.findall(rb"[^,;\t\r\n\"|]*[\x80-\xff][^,;\t\r\n\"|]*", raw[: 2**20])),
            500,
        )
    )
    # A detector has little to go on in a table, and Western text has few accents in a row.
    western = not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", words)
    best = None if western else charset_normalizer.from_bytes(words).best()
    encoding = "cp1252" if western else best.encoding if best else "ascii"
    try:
        text = raw.decode(encoding)
    except UnicodeError as error:
        raise InboundsError(
            f"{path} is not UTF-8. Name its code page, as in --encoding cp1252."
        ) from error
    notes.append(
        f"{path.name} is not UTF-8; read it as {encoding}, which gives "
        f"{words.decode(encoding, 'replace')[:40]!r}. If that looks wrong, pass --encoding."
    )
    return text


def _split(text: str, delimiter: str, strict: bool = False) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)


def _delimiter(head: str) -> str:
    """The one that gives the most rows of one width, counting a header of that width as proof."""

    def merit(delimiter: str) -> tuple[float, bool]:
        rows = [row for row in _split(head, delimiter) if any(row)]
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        return (count / len(rows) if width > 1 else 0), delimiter != ","

    best = max("\t;|,", key=merit)
    return best if merit(best)[0] else ","


def _text_rows(path: Path, reading: Reading, notes: list[str]) -> tuple[list[list[str]], str]:
    text = read_text(path, reading.encoding, notes)
    declared = re.match(r'"?sep=(.)"?\n', text)
    text = text[declared.end() - 1 :] if declared else text
    try:
        head = "".join(itertools.islice(io.StringIO(text), SNIFFED_LINES))
        delimiter = reading.delimiter or (declared[1] if declared else _delimiter(head))
        if text.count('"') % 2 and re.search(rf'(^|{re.escape(delimiter)})"[^"]*\Z', text, re.M):
            raise csv.Error("a quote is opened and never closed")
        return list(_split(text, delimiter)), delimiter
    except csv.Error as error:
        raise InboundsError(
            f"Cannot read {path} as CSV: {error}. Check its quotes and --delimiter."
        ) from error


def _excel_rows(path: Path, reading: Reading, notes: list[str]) -> list[list[str]]:
    def text(cell: Any) -> str:
        if isinstance(cell, datetime.date):
            return cell.isoformat()
        return "" if cell is None else str(cell)

    try:
        book = require("openpyxl", "excel").load_workbook(
            io.BytesIO(path.read_bytes()), read_only=True, data_only=True
        )
        if reading.sheet and reading.sheet not in book.sheetnames:
            raise InboundsError(
                f"{path} has no sheet {reading.sheet!r}. {suggestion(reading.sheet, book.sheetnames)}"
            )
        filled = {}
        for sheet in [book[reading.sheet]] if reading.sheet else book.worksheets:
            sheet.reset_dimensions()  # some writers record them wrongly
            if any(map(any, rows := [[text(cell) for cell in row] for row in sheet.values])):
                filled[sheet.title] = rows
    except (OSError, zipfile.BadZipFile, KeyError, ValueError, SyntaxError) as error:
        raise InboundsError(f"Cannot read {path} as an Excel workbook: {error}.") from error
    sizes = {name: sum(sum(map(bool, row)) for row in rows) for name, rows in filled.items()}
    large = [name for name, size in sizes.items() if 10 * size > max(sizes.values())]
    if len(large) > 1:
        raise InboundsError(
            f"{path} has several sheets ({', '.join(large)}). Choose one with --sheet."
        )
    if len(filled) > 1:
        notes.append(f"Read the largest sheet of {path.name}, {large[0]!r}; --sheet changes that.")
    rows = filled[large[0]] if large else []
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) for row in rows]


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


def _cells(path: Path, rows: list[list[str]], reading: Reading, notes: list[str]) -> pd.DataFrame:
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
    if (
        re.fullmatch(r"(grand )?(totals?|sum):?", body[-1][1][0].strip(), re.I)
        and [row[0] for _, row in body].count(body[-1][1][0]) == 1
    ):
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


def _without(table: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    for name in [*reading.types, *reading.drop]:
        if name not in table:
            raise InboundsError(f"There is no column {name!r}. {suggestion(name, table.columns)}")
    return table.drop(columns=list(reading.drop))


def _read_array(path: Path) -> np.ndarray:
    try:
        with path.open("rb") as file:
            return np.lib.format.read_array(file, allow_pickle=False)
    except (OSError, ValueError, EOFError, SyntaxError, MemoryError) as error:
        raise InboundsError(f"Cannot read {path} as a numeric .npy array: {error}") from error


def _read_parquet(path: Path, reading: Reading) -> pd.DataFrame:
    require("pyarrow", "parquet")
    try:
        table = _without(pd.read_parquet(path), reading).reset_index(drop=True)
    except (OSError, ValueError) as error:
        raise InboundsError(f"Cannot read {path} as Parquet: {error}") from error
    for name, wanted in reading.types.items():
        texts = table[name].astype(str).mask(table[name].isna(), "")
        table[name] = TextColumn(name, texts, wanted).typed(".", reading.date_order)
    return table


def read_labelled_images(path: Path, labels_path: Path | None) -> tuple[np.ndarray, np.ndarray]:
    pixels, labels = read_images(path) if is_image_source(path) else (read_data(path)[0], None)
    if labels_path:
        labels = _read_array(labels_path) if labels_path.suffix == ".npy" else read_idx(labels_path)
    if labels is None:
        raise InboundsError(f"{path} carries no labels. Give --labels, or a folder for each class.")
    return pixels, labels


def _typed_like(
    cells: pd.DataFrame, reading: Reading, like: Schema
) -> tuple[pd.DataFrame, Reading]:
    """Keep to a fitted model's columns and types: a few rows may not show what a column is."""
    types = {}
    for column in like.columns:
        text = column.kind == "category" and all(isinstance(level, str) for level in column.levels)
        if text or column.type_name in ("boolean", "date", "number", "integer"):
            types[str(column.name)] = (
                "number" if column.type_name == "integer" else column.type_name
            )
    known = [name for name in cells if name in map(str, like.names)]
    return cells[known] if len(known) == len(like.names) else cells, replace(reading, types=types)


def read_data(
    path: Path, reading: Reading | None = None, like: Schema | None = None
) -> tuple[Any, list[str]]:
    """A DataFrame or an array, and notes on what was assumed or left out."""
    reading, suffix = reading or Reading(), path.suffix.lower()
    notes: list[str] = []
    if not path.exists():
        raise InboundsError(f"There is no file {path}.")
    if suffix in (".parquet", ".pq"):
        return _read_parquet(path, reading), notes
    if suffix == ".npy" or is_image_source(path):
        if reading.types or reading.drop:
            raise InboundsError("--type and --drop apply to tables with named columns.")
        array = _read_array(path) if suffix == ".npy" else read_images(path).pixels
        return array[:, None] if array.ndim in (1, 3) else array, notes
    if suffix in (".xls", ".ods", ".gz", ".json", ".npz", ".pkl", ".pt"):
        raise InboundsError(
            f"{suffix} files are not read. Save it as CSV, TSV, .xlsx, Parquet or .npy."
        )
    rows, delimiter = (
        (_excel_rows(path, reading, notes), ",")
        if suffix in (".xlsx", ".xlsm")
        else _text_rows(path, reading, notes)
    )
    cells = _cells(path, rows, reading, notes)
    cells, reading = (
        _typed_like(cells, reading, like) if like else (_without(cells, reading), reading)
    )
    table, more = typed_table(cells, reading, delimiter)
    return table, notes + more

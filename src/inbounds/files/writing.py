"""Samples to files. What is written reads back as exactly what was checked."""

import csv
import io
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from inbounds.domain.describing import describe
from inbounds.domain.schema import ImageSchema, Schema, as_array
from inbounds.errors import InboundsError, require
from inbounds.files.cells import FORMULA
from inbounds.files.images import contact_sheet, write_pictures
from inbounds.files.storage import atomic
from inbounds.files.workbooks.formats import writers

TABLE_ENDINGS = ("-", "", ".csv", ".tsv", ".txt", ".parquet", ".pq", ".npy")
SHEET_ROWS = 1_048_575
SHEET_IMAGES = 1_024
BLOCK_CELLS = 250_000


def _guarded(text: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    risky = (
        isinstance(text, str) and re.match(FORMULA, text) and not re.fullmatch(r"[-+][\d.]*", text)
    )
    return f"'{text}" if risky else text


def _write_text(
    schema: Schema, blocks: Iterator[np.ndarray], file: IO[str], delimiter: str
) -> None:
    texts = [*schema.names, *(level for column in schema.columns for level in column.levels)]
    # pandas leaves a carriage return unquoted, and a reader takes it for the end of a row.
    quoting = (
        csv.QUOTE_NONNUMERIC if any("\r" in str(text) for text in texts) else csv.QUOTE_MINIMAL
    )
    for number, values in enumerate(blocks):
        table = schema.frame(values)
        for column in schema.columns:
            cells = table[column.name]
            if column.kind == "category" and any(
                _guarded(level) != level for level in column.levels
            ):
                table[column.name] = cells.astype(object).map(_guarded)
            elif pd.api.types.is_datetime64_dtype(cells):
                table[column.name] = cells.astype(str).mask(cells.isna())
            elif column.dtype.lower() in ("float32", "float16"):  # readers will parse it as float64
                table[column.name] = cells.astype("Float64")
        header = [_guarded(name) for name in schema.names] if number == 0 else False
        table.to_csv(
            file, sep=delimiter, header=header, index=False, lineterminator="\n", quoting=quoting
        )


def _sheet_rows(schema: Schema, blocks: Iterator[np.ndarray]) -> Iterator[Sequence[Any]]:
    yield [str(name) for name in schema.names]
    for values in blocks:
        yield from schema.frame(values).astype(object).itertuples(index=False)


def _write_parquet(schema: Schema, blocks: Iterator[np.ndarray], path: Path) -> None:
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    # A row with no empty cell fixes each column's type, whatever the first block holds.
    full = schema.frame(
        np.array(
            [[0 if c.levels or c.kind != "category" else np.nan for c in schema.columns]], float
        )
    )
    bins = {column.name: str for column in schema.columns if column.edges}
    layout = arrow.Schema.from_pandas(full.astype(bins).rename(columns=str), preserve_index=False)
    for i, field in enumerate(layout):
        if arrow.types.is_decimal(field.type) and not schema.columns[i].arrow:
            layout = layout.set(i, field.with_type(arrow.decimal128(38, field.type.scale)))
    # pandas cannot read its own note on some Arrow types.
    foreign = any(column.arrow for column in schema.columns)
    with parquet.ParquetWriter(path, layout.remove_metadata() if foreign else layout) as writer:
        for values in blocks:
            table = schema.frame(values).astype(bins).rename(columns=str)
            writer.write_table(arrow.Table.from_pandas(table, layout, preserve_index=False))


def _write_array(schema: Schema, blocks: Iterator[np.ndarray], path: Path, rows: int) -> None:
    if any(column.type_name not in ("number", "integer", "boolean") for column in schema.columns):
        raise InboundsError(
            "A .npy file holds only numbers, and this table has text or dates. Write CSV."
        )
    with path.open("wb") as file:
        for number, values in enumerate(blocks):
            batch = schema.frame(values) if schema.kind == "frame" else schema.batch(values)
            array = (
                batch.to_numpy(float, na_value=np.nan)
                if schema.kind == "frame"
                else as_array(batch)
            )
            if number == 0:
                header = {
                    "descr": array.dtype.str,
                    "fortran_order": False,
                    "shape": (rows, *schema.shape),
                }
                np.lib.format.write_array_header_1_0(file, header)
            file.write(array.tobytes())


def _blocks(schema: Schema, chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Regroup chunks into blocks large enough to write quickly. There is at least one."""
    waiting, cells = [schema.no_values()], 0
    for chunk in chunks:
        if cells >= BLOCK_CELLS:
            yield np.concatenate(waiting)
            waiting, cells = [], 0
        waiting.append(chunk)
        cells += chunk.size
    yield np.concatenate(waiting)


def check_format(schema: Schema, suffix: str, rows: int) -> None:
    """Refuse an output that cannot be written, before any checker call is spent on it."""
    if isinstance(schema, ImageSchema):
        if suffix not in (".npy", ".png", ""):
            raise InboundsError(
                "Write images with -o: to a folder, a .npy file or a .png contact sheet."
            )
    elif suffix not in [*TABLE_ENDINGS, *writers()]:
        raise InboundsError(
            f"Cannot write {suffix} files. Use .csv, .tsv, {', '.join(writers())}, .parquet or .npy."
        )
    if suffix in writers() and rows > SHEET_ROWS:
        raise InboundsError(f"A sheet holds at most {SHEET_ROWS:,} rows. Write CSV or Parquet.")
    if suffix == ".png" and not 0 < rows <= SHEET_IMAGES:
        raise InboundsError(
            f"A contact sheet holds 1 to {SHEET_IMAGES:,} images. Write to a folder."
        )


def ending_for(schema: Schema, wanted: str) -> str:
    """That of a file which holds any number of samples exactly; `wanted`, if they are a table's."""
    return ".npy" if isinstance(schema, ImageSchema) else wanted or ".csv"


def write_samples(
    schema: Schema, chunks: Iterable[np.ndarray], path: Path | IO[str], rows: int
) -> None:
    """Stream `rows` rows to `path` in the format of its ending, or to an open file as CSV."""
    suffix = path.suffix.lower() if isinstance(path, Path) else "-"
    check_format(schema, suffix, rows)
    blocks = _blocks(schema, chunks)
    if not isinstance(path, Path):
        return _write_text(schema, blocks, path, ",")
    if isinstance(schema, ImageSchema) and not suffix:
        return write_pictures((as_array(schema.batch(values)) for values in blocks), path)
    with atomic(path) as temporary:
        if suffix == ".png":
            contact_sheet(as_array(schema.batch(np.concatenate(list(blocks))))).save(temporary)
        elif suffix == ".npy":
            _write_array(schema, blocks, temporary, rows)
        elif suffix in writers():
            writers()[suffix](_sheet_rows(schema, blocks), temporary)
        elif suffix in (".parquet", ".pq"):
            _write_parquet(schema, blocks, temporary)
        else:
            with temporary.open("w", encoding="utf-8", newline="") as file:
                _write_text(schema, blocks, file, "\t" if suffix == ".tsv" else ",")
    return None


def write_table(table: pd.DataFrame, path: Path | IO[str]) -> None:
    """Any table, such as designs beside their outputs."""
    schema = Schema.of(describe(name, cells, most=sys.maxsize) for name, cells in table.items())
    write_samples(schema, [schema.values(table, finite=False)], path, len(table))


def as_csv(table: pd.DataFrame, header: bool) -> str:
    """`table` as `write_table` would write it, with or without its first line."""
    write_table(table, text := io.StringIO())
    if header:
        return text.getvalue()
    write_table(table[:0], names := io.StringIO())
    return text.getvalue().removeprefix(names.getvalue())


def csv_lines(table: pd.DataFrame) -> list[str]:
    """The header and each row, as `write_table` would write them. A quoted cell may hold a newline."""
    lines = [""]
    for part in as_csv(table, header=True).split("\n")[:-1]:
        lines[-1] += f"{part}\n"
        lines += [] if lines[-1].count('"') % 2 else [""]
    return lines[:-1]

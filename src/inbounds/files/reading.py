"""Any data file to a DataFrame or an array, by its ending."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from inbounds.domain.columns import Column
from inbounds.domain.schema import Schema
from inbounds.errors import InboundsError, require, suggestion
from inbounds.files.cells import Reading, TextColumn, as_cells, typed_table
from inbounds.files.images import is_image_source, read_idx, read_images
from inbounds.files.sheets import named_cells, text_rows
from inbounds.files.words import says_summary
from inbounds.files.workbooks.formats import WORKBOOKS

Say = Callable[[str], object]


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
    except (OSError, ValueError, TypeError) as error:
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


def types_like(columns: Sequence[Column]) -> dict[str, str]:
    types = {}
    for column in columns:
        text = column.kind == "category" and all(isinstance(level, str) for level in column.levels)
        if text or column.type_name in ("boolean", "date", "number", "integer"):
            types[str(column.name)] = (
                "number" if column.type_name == "integer" else column.type_name
            )
    return types


def read_cells(path: Path, reading: Reading, notes: list[str]) -> tuple[pd.DataFrame, str]:
    """A table's cells as text, and the delimiter, which hints at the decimal mark."""
    if not path.exists():
        raise InboundsError(f"There is no file {path}.")
    if path.suffix.lower() in (".parquet", ".pq"):
        table = _read_parquet(path, Reading())
        return as_cells(table), ","
    if workbook := WORKBOOKS.get(path.suffix.lower()):
        return named_cells(path, workbook.read(path, reading, notes), reading, notes), ","
    rows, delimiter = text_rows(path, reading, notes)
    return named_cells(path, rows, reading, notes), delimiter


def _typed_like(
    cells: pd.DataFrame, reading: Reading, like: Schema
) -> tuple[pd.DataFrame, Reading]:
    """Keep to a fitted model's columns and types: a few rows may not show what a column is."""
    known = [name for name in cells if name in map(str, like.names)]
    kept = cells[known] if len(known) == len(like.names) else cells
    return kept, replace(reading, types=types_like(like.columns))


def read_data(
    path: Path, reading: Reading | None = None, like: Schema | None = None
) -> tuple[Any, list[str]]:
    """A DataFrame or an array, and notes on what was assumed or left out."""
    reading, suffix = reading or Reading(), path.suffix.lower()
    notes: list[str] = []
    if not path.exists():
        raise InboundsError(f"There is no file {path}.")
    if (path / "run.json").is_file():
        raise InboundsError(
            f"{path} is a run folder. Give the ranges, the table or the study file in its place, "
            f"with --run-dir {path}."
        )
    if suffix in (".parquet", ".pq"):
        return _read_parquet(path, reading), notes
    if suffix == ".npy" or is_image_source(path):
        if reading.types or reading.drop:
            raise InboundsError("--type and --drop apply to tables with named columns.")
        array = _read_array(path) if suffix == ".npy" else read_images(path).pixels
        return array[:, None] if array.ndim in (1, 3) else array, notes
    if suffix in (".gz", ".json", ".npz", ".pkl", ".pt"):
        raise InboundsError(
            f"{suffix} files are not read. Save it as CSV, TSV, .xlsx, .ods, Parquet or .npy."
        )
    if like and any(says_summary(str(level)) for each in like.columns for level in each.levels):
        reading = replace(reading, keeps_totals=True)
    cells, delimiter = read_cells(path, reading, notes)
    cells, reading = (
        _typed_like(cells, reading, like) if like else (_without(cells, reading), reading)
    )
    table, more = typed_table(cells, reading, delimiter)
    return table, notes + more


def read_with_notes(path: Path, reading: Reading, say: Say, like: Any = None) -> Any:
    data, notes = read_data(path, reading, like)
    for note in notes:
        say(note)
    return data

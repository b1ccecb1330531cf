"""A table of results, read into rows. Which design each row is about is left to `placing`."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inbounds.domain.curves import Curve, as_curve, gathered, is_curve_column, point_columns
from inbounds.domain.foreign import as_pandas
from inbounds.domain.schema import Schema
from inbounds.domain.variation import REPLICATE
from inbounds.errors import InboundsError, suggestion
from inbounds.files.cells import Numeral, Reading, TextColumn, as_cells, mapped, typed_table
from inbounds.files.reading import read_cells, types_like
from inbounds.files.words import TRUTHS, VERDICTS, plainly, says_failure
from inbounds.trials.curves import refuse_bad_axes
from inbounds.trials.entries import Results, objects
from inbounds.trials.numbering import NUMBER

ID, VERDICT = "design_id", "valid"
PREDICTED = "predicted_"  # begins the name of a column that a batch was handed out with


class ToldFile(NamedTuple):
    """A file of results, with the command line's flags for reading it."""

    path: Path
    reading: Reading


@dataclass
class ToldRow:
    """`design` has NaN for blanks, for categories, and for the cells that are `unreadable`.

    `results` have NaN for a failure. `gaps` are the results that a DataFrame has as NaN, which may
    be a failure or not yet measured; with each, whether its whole column is like that.
    """

    label: str
    identifier: str
    texts: dict[str, str]
    design: np.ndarray
    results: dict[str, float] = field(default_factory=dict)
    gaps: dict[str, bool] = field(default_factory=dict)
    unreadable: list[str] = field(default_factory=list)
    replicate: str = ""
    curves: dict[str, Curve] = field(default_factory=dict)  # whose checksums are among the results


class ToldTable(NamedTuple):
    """`ignored` are the columns that hold neither designs nor numbers."""

    rows: list[ToldRow]
    ignored: list[str]
    notes: list[str]


class _Texts(NamedTuple):
    cells: pd.DataFrame
    is_nan: pd.DataFrame
    reading: Reading
    delimiter: str
    curves: pd.DataFrame


def _take_curves(
    table: pd.DataFrame, point_table: Callable[[pd.DataFrame], pd.DataFrame]
) -> pd.DataFrame:
    """The curves of `table`, which then has their checksums in their place.

    `point_table` gives the numbers in columns that are the points of a curve.
    """
    curves = pd.DataFrame(index=table.index)
    for name, points in point_columns(table).items():
        cells = point_table(table[list(points)])
        curves[name] = gathered(cells)[name].where(cells.notna().any(axis=1))
        for point in points:
            del table[point]
    for name, cells in table.items():
        if cells.dtype.kind == "O" and is_curve_column(found := _as_curves(str(name), cells)):
            curves[name] = found
    for name, cells in curves.items():
        is_curve = cells.map(lambda cell: isinstance(cell, Curve))
        refuse_bad_axes(Results.of(curves.loc[is_curve, [name]]))
        sums = cells[is_curve].map(lambda curve: Numeral(curve.checksum))
        table[name] = pd.Series(sums, table.index, object).where(is_curve, table.get(name))
    return curves


def _as_curves(name: str, cells: pd.Series) -> pd.Series:
    try:
        return pd.Series(objects(map(as_curve, cells)), cells.index, object)
    except InboundsError as error:
        raise InboundsError(f"Cannot use the results in {name!r}: {error}.") from error


def _as_texts(told: Any, notes: list[str]) -> _Texts:
    if isinstance(told := as_pandas(told), pd.DataFrame):
        frame = told.reset_index(drop=ID not in told.index.names).rename(columns=str)
        if frame.columns.has_duplicates:
            raise InboundsError("Two columns of the results have one name. Drop the empty one.")
        curves = _take_curves(frame, lambda points: points)
        return _Texts(as_cells(frame), frame.isna(), Reading(), ",", curves)
    if not isinstance(told, ToldFile | str | Path):
        raise InboundsError("tell takes a DataFrame or a file, with the batch and its results.")
    path, reading = told if isinstance(told, ToldFile) else (Path(told), Reading())
    cells, delimiter = read_cells(path, replace(reading, keeps_totals=True), notes)  # see `Placer`

    def typed(points: pd.DataFrame) -> pd.DataFrame:
        numbers = replace(reading, types=dict.fromkeys(points, "number"))
        return typed_table(points, numbers, delimiter)[0]

    curves = _take_curves(cells, typed)
    cells[list(curves)] = cells[list(curves)].fillna("")
    return _Texts(cells, cells.isna(), reading, delimiter, curves)


def _result_text(text: str, is_verdict: bool) -> str:
    """As a number, "" for a blank, or "nan" for a failure; anything else is left to be refused."""
    words = VERDICTS if is_verdict else TRUTHS
    if (word := re.sub(r"^([01])[.,]0$", r"\1", plainly(text))) in words:
        return str(int(words[word]))
    if says_failure(text):
        return "0" if is_verdict else "nan"
    return f"{text} (no verdict)" if is_verdict and text else text


def _as_numbers(cells: pd.Series) -> list[float] | None:
    """None unless every cell is blank, a failure, or a number that no decimal mark could change."""
    forms: dict[type, str] = {Numeral: r"[-+.0-9e]+|-?inf", str: r"-?[0-9]*|nan"}
    if all(re.fullmatch(forms[type(cell)], cell) for cell in cells):
        return [math.nan if cell in ("", "-") else float(cell) for cell in cells]
    return None


# Columns that our own exports have beside the results.
_BOOKKEEPING = "passes", "allowed", "build", NUMBER


def _as_words(name: str) -> str:
    """A laboratory may retitle `mass_kg` as `Mass Kg`."""
    return plainly(name.replace("_", " "))


class ToldReader:
    """`names` are the results that are asked for, and `asked` the designs by their identifiers.

    What a batch said that it expected of the `outputs` is passed over.
    """

    def __init__(
        self, schema: Schema, names: list[str], asked: dict[str, np.ndarray], outputs: list[str]
    ) -> None:
        self._schema, self._names, self._asked = schema, names, asked
        self._design_names = [str(name) for name in schema.names]
        expected = ["pass_chance", *outputs, *(f"{name}_std" for name in outputs)]
        guesses = {PREDICTED + name for name in expected} - {*self._design_names, *names}
        self._predictions = set(map(_as_words, guesses))

    def _own_name(self, name: str, header: list[str]) -> str:
        own = [ID, *self._design_names, *self._names, REPLICATE]
        alike = [each for each in own if _as_words(each) == _as_words(name) and each not in header]
        return alike[0] if alike and name not in own else name

    def _decimal_mark(self, cells: pd.DataFrame) -> str | None:
        """The mark that gives back the designs that were asked for, where the file leaves a doubt."""
        for _, row in cells.iterrows():
            asked = self._asked.get(row.get(ID, "").lower(), ())
            for name, value in zip(self._design_names, asked, strict=False):
                found = re.fullmatch(r"-?\d+([.,])\d+", row.get(name, ""))
                if (
                    found
                    and type(row[name]) is not Numeral
                    and value % 1
                    and float(found[0].replace(",", ".")) == value
                ):
                    return found[1]
        return None

    def _extra_results(self, cells: pd.DataFrame) -> list[str]:
        """Other columns that are mostly numbers. A later rule may name them."""
        found = []
        for name in cells.columns.difference(
            [ID, REPLICATE, *_BOOKKEEPING, *self._design_names, *self._names], sort=False
        ):
            texts = mapped(cells[name], partial(_result_text, is_verdict=False))
            strays = 0 if _as_numbers(texts) else TextColumn(name, texts, "number").strays().sum()
            if 2 * strays < (~texts.isin(["", "nan"])).sum():
                found.append(name)
        return found

    def _typed(
        self, texts: _Texts, results: list[str], notes: list[str]
    ) -> tuple[pd.DataFrame, ...]:
        """The results, and the design's columns other than categories; and the cells not understood."""
        columns = [
            c for c in self._schema.columns if c.kind != "category" and str(c.name) in texts.cells
        ]
        types = types_like(columns) | dict.fromkeys(results, "number")
        cells = texts.cells[[*(str(column.name) for column in columns), *results]].copy()
        for name in results:
            cells[name] = mapped(
                cells[name], partial(_result_text, is_verdict=self._names == [VERDICT] == [name])
            )
        strays = pd.DataFrame(False, cells.index, cells.columns)
        numeric = [name for name, kind in types.items() if kind == "number"]
        exact = {name: found for name in numeric if (found := _as_numbers(cells[name])) is not None}
        if len(exact) == len(cells.columns):  # as from a DataFrame, with no notation to work out
            return pd.DataFrame(exact), strays
        for name in numeric:
            strays[name] = TextColumn(name, cells[name], "number").strays()
        reading, likely = replace(texts.reading, types=types), self._decimal_mark(texts.cells)
        typed, more = typed_table(cells.mask(strays, ""), reading, texts.delimiter, likely)
        notes += more
        return typed, strays

    def read(self, told: Any) -> ToldTable:
        notes: list[str] = []
        texts = _as_texts(told, notes)
        header = [self._own_name(name, list(texts.cells)) for name in texts.cells]
        cells = pd.DataFrame(
            {name: mapped(texts.cells[name], str.strip) for name in texts.cells}
        ).set_axis(header, axis=1)
        guesses = [name for name in header if _as_words(name) in self._predictions]
        cells, is_nan = cells.drop(columns=guesses), texts.is_nan.set_axis(header, axis=1)
        extra = self._extra_results(cells)
        asked_for = [name for name in self._names if name in cells]
        if self._names and not asked_for:
            name = self._names[0]
            raise InboundsError(f"The results lack the column {name!r}. {suggestion(name, cells)}")
        typed, strays = self._typed(texts._replace(cells=cells), [*asked_for, *extra], notes)
        designs = np.full((len(cells), len(self._design_names)), np.nan)
        for i, (name, column) in enumerate(
            zip(self._design_names, self._schema.columns, strict=True)
        ):
            if name in typed:
                plain = column.kind == "number"
                designs[:, i] = typed[name].astype(float) if plain else column.values(typed[name])

        curves = {
            self._own_name(str(k), list(texts.cells)): dict(enumerate(v))
            for k, v in texts.curves.items()
        }
        has_replicates = REPLICATE not in [*self._design_names, *self._names]
        rows = []
        for i, own in enumerate(cells.to_dict("records")):
            identifier = own.get(ID, "").lower()
            row = ToldRow(own.get(ID) or f"row {i + 1}", identifier, own, designs[i])
            row.unreadable = [name for name in strays if strays[name][i] and name not in extra]
            row.replicate = own.get(REPLICATE, "").removesuffix(".0") if has_replicates else ""
            for name in [*asked_for, *extra]:
                value = math.nan if pd.isna(typed[name][i]) else float(typed[name][i])
                if name in asked_for and is_nan[name][i] and self._names != [VERDICT]:
                    row.gaps[name] = bool(is_nan[name].all())
                elif not math.isnan(value) or (name in asked_for and own[name]):
                    row.results[name] = value
                if isinstance(curve := curves.get(name, {}).get(i), Curve):
                    row.curves[name], row.results[name] = curve, curve.checksum
            rows.append(row)

        known = [ID, REPLICATE, *self._design_names, *self._names, *extra]
        ignored = [name for name in cells if name not in known and (cells[name] != "").any()]
        if extra:
            notes.append(f"Kept columns that no rule names yet: {', '.join(extra)}.")
        if ignored:
            notes.append(
                f"Ignored columns that are neither designs nor results: {', '.join(ignored)}."
            )
        return ToldTable(rows, ignored, notes)

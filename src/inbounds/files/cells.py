"""Text cells to typed columns: numbers in any usual notation, dates, booleans and categories."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from inbounds.domain import times
from inbounds.domain.columns import EXACT_INTEGERS
from inbounds.errors import InboundsError
from inbounds.files.words import EMPTY_WORDS, SPREADSHEET_TRUTHS, TRUTHS

TYPES = ("number", "integer", "category", "boolean", "date")
LEAST_NUMBERS = 10  # distinct ones, for a word among them to be a slip and not a category
FORMULA = r"'*[\s]*[=+\-@]|'*[\t\r]"
_DAYS = [
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",
    r"\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)",
    r"\d\d?[- ][A-Za-z]{3,9}\.?[- ]\d{2,4}",
    r"[A-Za-z]{3,9}\.? \d\d?,? \d{4}",
]
_DATE = rf"({'|'.join(_DAYS)})([T ]\s*\d\d?:\d\d.*)?"
_UNIT = r"^[$€£¥]\s*|\s*[$€£¥%]$"


@dataclass(frozen=True)
class Reading:
    """How to read a table where the file itself does not say.

    Each field is a command-line flag but `keeps_totals`, for a table in which a last row named Total is data.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    types: dict[str, str] = field(default_factory=dict)
    drop: tuple[str, ...] = ()
    keeps_totals: bool = False


class Numeral(str):
    """The text of a cell that held a number. Its point is a decimal point, whatever other cells use."""

    __slots__ = ()


def cell_text(value: Any) -> str:
    return Numeral(value) if isinstance(value, float | np.floating | Decimal) else str(value)


def mapped(cells: pd.Series, change: Callable[[Any], str]) -> pd.Series:
    """Like `map`, which would lose each `Numeral`."""
    pairs = ((cell, change(cell)) for cell in cells)
    return pd.Series(
        [old if isinstance(old, str) and old == new else new for old, new in pairs],
        cells.index,
        object,
        cells.name,
    )


def as_cells(table: pd.DataFrame) -> pd.DataFrame:
    texts = {
        name: mapped(cells.astype(object).mask(cells.isna(), ""), cell_text)
        for name, cells in table.items()
    }
    return pd.DataFrame(texts, table.index)


def _without_point(figure: str) -> str:
    """3.125 as 3125e-3, which means the same under either decimal mark."""
    if not (found := re.fullmatch(r"([-+]?\d*)\.(\d*)(?:[eE]([-+]?\d+))?", figure)):
        return figure
    return f"{found[1]}{found[2]}e{int(found[3] or 0) - len(found[2])}"


def _number_pattern(decimal: str) -> str:
    mark, group = re.escape(decimal), re.escape("," if decimal == "." else ".")
    thousands = rf"[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+"
    lakhs = rf"[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}}"
    whole = f"(?:[0-9]+|{thousands}|{lakhs})"
    return (
        rf"[+-]?(?:(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][+-]?[0-9]+)?|[Ii]nf(?:inity)?)"
    )


class TextColumn:
    """One column's distinct texts, and which number notations could explain them."""

    def __init__(self, name: str, cells: pd.Series, wanted: str | None) -> None:
        self.name, self.wanted = name, wanted
        codes, distinct = pd.factorize(cells)
        is_numeral = (
            np.array([type(cell) is Numeral for cell in cells]) if cells.dtype == object else False
        )
        self._codes, kinds = pd.factorize(2 * codes + is_numeral)
        self.texts = pd.Series(distinct[kinds // 2], dtype=str).str.strip()
        self.present = self.texts[(self.texts != "") & ~self.texts.str.lower().isin(EMPTY_WORDS)]
        figures = (
            self.present.str.replace("[\u00a0\u202f\u2009]", " ", regex=True)
            .str.replace("−", "-")
            .str.replace("’", "'")
        )
        figures = figures.str.replace(r"^\((.+)\)$|^([^-]+)-$", r"-\1\2", regex=True).str.replace(
            r"^-([$€£¥])", r"\1-", regex=True
        )
        self._figures = figures.str.replace(_UNIT, "", regex=True)
        self.has_unit = bool((self._figures != figures).any())
        numerals = self._figures.index[kinds[self._figures.index] % 2 == 1]
        self._figures[numerals] = list(map(_without_point, self._figures[numerals]))
        self._fits = {mark: self._figures.str.fullmatch(_number_pattern(mark)) for mark in ".,"}
        is_code = self._figures.str.fullmatch(r"0[0-9]+|[0-9]{17,}").any()
        numeric = wanted in ("number", "integer") or (wanted is None and not is_code)
        self.marks = {mark for mark, fits in self._fits.items() if numeric and fits.all()}
        self.is_date = wanted == "date" or (
            wanted is None and not self.marks and self.present.str.fullmatch(_DATE).all()
        )
        clock = (
            wanted is None and len(self.present) and self.present.str.fullmatch(times.CLOCK).all()
        )
        if clock and self.is_date and not self.date_formats():  # such as 18.00.00
            self.is_date = numeric = False
        self._mostly_numbers = numeric and not self.is_date

    def strays(self) -> np.ndarray:
        """The rows that hold something other than a number."""
        odd = ~(self._fits["."] | self._fits[","])
        return np.isin(self._codes, odd.index[odd.to_numpy(bool)])

    def _where(self, text_index: Any) -> str:
        row = int(np.argmax(self._codes == text_index)) + 1
        return f"Column {self.name!r} holds {self.texts[text_index]!r} in data row {row}"

    def _spread(self, distinct: pd.Series) -> pd.Series:
        return distinct.reindex(self._codes).reset_index(drop=True)

    def typed(self, decimal: str | None, date_order: str | None) -> pd.Series:
        """`decimal` is the mark that the flags or the other columns point to, if any."""
        if self.marks:
            return self._numbers(decimal)
        if self.is_date:
            return self._dates(date_order)
        words = self.present.str.lower().map(TRUTHS if self.wanted else SPREADSHEET_TRUTHS)
        if self.wanted in (None, "boolean") and words.notna().all():
            flags = self._spread(words.astype("boolean"))
            return flags if flags.hasnans else flags.astype(bool)
        if self.wanted == "boolean":
            raise InboundsError(
                f"{self._where(words.isna().idxmax())}, which is not true or false."
            )
        fits = max(self._fits.values(), key=lambda each: each.sum())
        rows = np.bincount(self._codes, minlength=len(self.texts))[fits.index]
        mostly = fits.sum() >= LEAST_NUMBERS and rows[fits].sum() >= 0.8 * rows.sum()
        if self._mostly_numbers and (self.wanted or mostly):
            raise InboundsError(
                f"{self._where(fits.idxmin())}, among numbers. Correct or empty that cell, or read "
                f'the column as text with --type "{self.name}=category".'
            )
        texts = self.texts[self.texts != ""]
        # As `write_table` guards them.
        guarded = texts.str.startswith("'") & texts.str.match(FORMULA)
        texts = self._spread(texts.mask(guarded, texts.str[1:]))
        return texts.astype("category") if self.wanted else texts

    def _numbers(self, decimal: str | None) -> pd.Series:
        marked = self._figures.str.contains("[.,]")
        if len(self.marks) == 1:
            (decimal,) = self.marks
        elif decimal is None and marked.any():
            raise InboundsError(
                f"{self._where(marked.idxmax())}, which may have a decimal mark or a thousands "
                'separator. Say which mark is the decimal one: --decimal "." or --decimal ",".'
            )
        digits = self._figures.str.replace(
            "[. ']" if decimal == "," else "[, ']", "", regex=True
        ).str.replace(",", ".")
        numbers = self._spread(pd.Series(digits.to_numpy(dtype=object).astype(float), digits.index))
        whole = bool(
            (numbers.dropna() % 1 == 0).all() and (numbers.dropna().abs() <= EXACT_INTEGERS).all()
        )
        if self.wanted == "integer" and not whole:
            raise InboundsError(
                f"Column {self.name!r} holds fractions, so it cannot be an integer."
            )
        if self.wanted == "integer" or (
            not self.wanted and whole and len(digits) and not digits.str.contains("[.eE]").any()
        ):
            return numbers.astype("Int64" if numbers.hasnans else "int64")
        return numbers

    def date_formats(self) -> dict[str, str]:
        """The formats that explain every cell, by "dmy", "mdy" or "ymd"."""
        if self.present.str.match(r"\d{4}\D").all():
            return {"ymd": "ISO8601"}
        found = {}
        for order in ("dmy", "mdy"):
            first = self.present.iloc[0]
            with warnings.catch_warnings(action="ignore"):
                form = (
                    guess_datetime_format(
                        re.sub(r"^(\d+\D\d+\D)(\d\d)\b", r"\g<1>20\2", first),
                        dayfirst=order == "dmy",
                    )
                    or ""
                )
            form = form if re.search(r"\d{4}", first) else form.replace("%Y", "%y")
            parsed = (
                form
                and pd.to_datetime(self.present, format=form, errors="coerce", utc=True)
                .notna()
                .all()
            )
            if parsed:
                named = "%b" in form or "%B" in form
                found["ymd" if named else "dmy" if form.find("%d") < form.find("%m") else "mdy"] = (
                    form
                )
        return found

    def _dates(self, order: str | None) -> pd.Series:
        formats = self.date_formats()
        if len(formats) > 1 and order not in formats:
            raise InboundsError(
                f"{self._where(self.present.index[0])}, which may have the day or the month first. "
                "Say which with --date-order dmy or --date-order mdy."
            )
        form = formats.get(order or "") or next(iter(formats.values()), "ISO8601")
        zoned = self.present.str.contains(r":\d\d(?:\.\d+)?\s*(?:Z|[+-]\d\d:?\d\d)$").any()
        dates = pd.to_datetime(self.present, format=form, errors="coerce", utc=bool(zoned))
        if dates.hasnans:
            raise InboundsError(
                f"{self._where(dates.isna().idxmax())}, which is not a date in the form of the others. "
                f'Write all dates one way, or read the column as text with --type "{self.name}=category".'
            )
        return self._spread(
            dates.dt.tz_convert(times.likely_zone(self.present))
            if zoned and form == "ISO8601"
            else dates
        )


def typed_table(
    cells: pd.DataFrame, reading: Reading, delimiter: str, likely_decimal: str | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """Type every column of text. One column's evidence settles what is ambiguous in another."""
    columns = [TextColumn(name, cells[name], reading.types.get(name)) for name in cells]
    marks = {mark for column in columns if len(column.marks) == 1 for mark in column.marks}
    for column in columns:
        if reading.decimal and column.marks and reading.decimal not in column.marks:
            raise InboundsError(
                f"Column {column.name!r} does not use the decimal mark {reading.decimal!r}."
            )
    decimal = reading.decimal or (marks.pop() if len(marks) == 1 else likely_decimal)
    formats = [column.date_formats() for column in columns if column.is_date]
    orders = {order for each in formats if len(each) == 1 for order in each} - {"ymd"}
    order = reading.date_order or (orders.pop() if len(orders) == 1 else None)
    table, notes = {}, []
    for column in columns:
        # In a comma-separated file, 1.234 is a decimal; 1,234 is still open to doubt.
        plain = delimiter == "," and not column.present.str.contains(",").any()
        table[column.name] = column.typed(decimal or ("." if plain else None), order)
        if column.marks and column.has_unit:
            example = ", so 15% is 15" if column.present.str.contains("%").any() else ""
            notes.append(
                f"Column {column.name!r}: read without its currency or percent sign{example}."
            )
    return pd.DataFrame(table), notes

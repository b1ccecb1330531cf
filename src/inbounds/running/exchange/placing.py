"""Which design a told row is about: one that was asked for, one that was changed, or none at all."""

import math
from typing import NamedTuple

import numpy as np

from inbounds.domain.columns import Column, Role
from inbounds.domain.scatter import BUILD_PRECISION
from inbounds.errors import suggestion
from inbounds.files.words import EMPTY_WORDS, TRUTHS, plainly, says_summary
from inbounds.running.exchange.told import ToldRow
from inbounds.trials.trials import Trials

ROUNDED_SPREAD, ROUNDED_SIZE = 0.05, 0.005  # a cell that moves by more than both was changed
LEAST_SUMMARISED = 3  # rows
_DECIMAL_MARK = "A spreadsheet in another language may have misread the decimal mark"


class NoDesign(Exception):
    """Says why a row is not taken."""


class Placed(NamedTuple):
    """The `design` that was run, and the one that was `asked` for under its identifier, if any."""

    design: np.ndarray
    asked: np.ndarray | None


def _has_fewer_decimals(rounded: float, exact: float) -> bool:
    decimals = len(np.format_float_positional(rounded).partition(".")[2])
    return bool(abs(rounded - exact) <= 0.5001 * 10.0**-decimals)


def is_rounding(rounded: float, exact: float, spread: float = 0.0) -> bool:
    """Whether `rounded` is `exact` with fewer decimals, and still close to it."""
    if math.isclose(rounded, exact, rel_tol=1e-14):
        return True
    if (
        not abs(rounded - exact)
        <= max(ROUNDED_SPREAD * spread, ROUNDED_SIZE * abs(exact))
        < math.inf
    ):
        return False
    return _has_fewer_decimals(rounded, exact)


def _number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


def _category(column: Column, text: str, asked: float) -> float:
    """The category that `text` means, however a spreadsheet has written it."""
    levels = [str(level) for level in column.levels]
    if column.type_name == "boolean":
        text = str(TRUTHS.get(plainly(text.removesuffix(".0")), text))
    as_number = [code for code, level in enumerate(levels) if _number(level) == _number(text)]
    if asked in as_number:  # 007 comes back as 7, even where 7 is a category too
        return asked
    exact = [code for code, level in enumerate(levels) if level in (text, text.removeprefix("'"))]
    alike = [code for code, level in enumerate(levels) if plainly(level) == plainly(text)]
    codes = exact or alike or as_number
    if len(codes) == 1 or asked in codes:
        return asked if asked in codes else codes[0]
    if not codes and plainly(text) in ("", *EMPTY_WORDS):
        return math.nan
    raise NoDesign(
        f"{column.name} is {text!r}, which is not one category. {suggestion(text, levels)}"
    )


def _lost_its_mark(told: float, asked: float) -> bool:
    """As when 8.473 comes back as 8473, or the other way."""
    shorter, longer = sorted([abs(told), abs(asked)])
    digits = np.format_float_positional(shorter).replace(".", "")
    thousandfold = math.isclose(longer, 1_000 * shorter)
    return shorter % 1 > 0 and longer % 1 == 0 and (thousandfold or longer == int(digits))


class Placer:
    """`asked` has the designs by their identifiers."""

    def __init__(self, trials: Trials, asked: dict[str, np.ndarray]) -> None:
        domain, self._is_build = trials.domain, trials.is_build
        schema, examples = domain.schema, domain.typical
        self._domain, self._schema, self._asked = domain, schema, asked
        known = np.ma.masked_invalid(examples)
        self._spread = known.std(0).filled(0)
        self._low, self._high = known.min(0).filled(0), known.max(0).filled(0)
        self._spread[[column.kind == "category" for column in schema.columns]] = 0

    def _cells(self, row: ToldRow, asked: np.ndarray | None) -> np.ndarray:
        cells = row.design.copy()
        for i, column in enumerate(self._schema.columns):
            text = row.texts.get(str(column.name), "")
            if str(column.name) in row.unreadable:
                raise NoDesign(f"{column.name} is {text!r}, which is not a number.")
            if column.kind == "category" and text:
                cells[i] = _category(column, text, math.nan if asked is None else asked[i])
            elif column.dtype.lower() in ("float32", "float16"):
                cells[i] = cells[i].astype(column.dtype.lower())
        return cells

    def _whole(self, cells: np.ndarray) -> np.ndarray:
        """A design of the user's own making, with no cell that is idle or missing."""
        design = self._domain.canonical(cells[None])
        gaps, cases = self._domain.gaps(design)[0], self._domain.variation.case_columns
        gaps[cases] = np.isnan(cells[cases])
        for i in np.flatnonzero(gaps)[:1]:
            raise NoDesign(
                f"It has no {self._schema.names[i]}, and is no design that was asked for."
            )
        return design[0]

    def _agrees(self, cells: np.ndarray, design: np.ndarray) -> np.ndarray:
        """For each cell, whether it is that of `design`, rounded or left out."""
        each = zip(cells.tolist(), design.tolist(), self._spread.tolist(), strict=True)
        return np.array([math.isnan(new) or is_rounding(new, old, unit) for new, old, unit in each])

    def _asked_like(self, cells: np.ndarray) -> np.ndarray | None:
        """The design that `cells` are, if it was asked for; the nearest one if they are rounded."""
        rows = np.array([*self._asked.values(), cells])[:-1]
        gaps = np.nan_to_num(np.abs(rows - cells)) / np.where(self._spread > 0, self._spread, 1)
        rows = rows[gaps.sum(1).argsort()]
        alike = rows[(np.isnan(rows) == np.isnan(cells)).all(1)]
        return alike[0] if len(alike) and self._agrees(cells, alike[0]).all() else None

    def _refuse_rounded_build(self, cells: np.ndarray, asked: np.ndarray) -> None:
        """A result that was measured at the rounded value says nothing of the build that was drawn."""
        if not self._is_build(asked[None])[0]:
            return
        for scatter in self._domain.variation.scatter:
            told, drawn = cells[scatter.column], asked[scatter.column]
            is_far = abs(told - drawn) > BUILD_PRECISION * scatter.spread(np.array(drawn))
            if is_far and _has_fewer_decimals(told, drawn):
                raise NoDesign(
                    f"{self._schema.names[scatter.column]} is {told:.12g}, where a build at "
                    f"{drawn:.12g} was asked for, and rounding hides its scatter. Run it at the value "
                    "that was asked for, and tell it with all its digits or without that column."
                )

    def _check_cell(self, i: int, value: float, asked: float) -> None:
        """Refuse a changed cell that no laboratory would have meant."""
        column, low, high = self._schema.columns[i], self._low[i], self._high[i]
        if math.isnan(value) or column.kind != "number" or column.role == Role.REPLICATE:
            return
        said = f"{column.name} is {value:.12g}"
        if math.isfinite(value * asked) and _lost_its_mark(value, asked):
            raise NoDesign(f"{said}, where {asked:.12g} was asked for. {_DECIMAL_MARK}.")
        reach = max(high - low, abs(low) / 2, abs(high) / 2)
        if not low - reach <= value <= high + reach:
            raise NoDesign(
                f"{said}, far from the examples' {low:.6g} to {high:.6g}. {_DECIMAL_MARK}, or the "
                "unit may differ."
            )
        if column.type_name == "integer" and not column.holds(np.array([value]))[0]:
            raise NoDesign(f"{said}, but that column holds whole numbers.")

    def _is_summary(self, row: ToldRow, table: list[ToldRow]) -> bool:
        """By its label, or by holding the mean of the rows that were asked for."""
        categories = [str(level) for column in self._schema.columns for level in column.levels]
        labels = [text for text in list(row.texts.values())[:2] if text not in categories]
        others = [each for each in table if each.identifier in self._asked]
        if any(map(says_summary, labels)) or len(others) < LEAST_SUMMARISED:
            return any(map(says_summary, labels))
        own, *rest = (
            [*each.design, *(each.results.get(name, math.nan) for name in row.results)]
            for each in [row, *others]
        )
        means = np.ma.masked_invalid(rest).mean(0).filled(math.nan)
        numbers = [(x, mean) for x, mean in zip(own, means, strict=True) if not math.isnan(x)]
        return len(numbers) > len(row.results) and all(is_rounding(*pair) for pair in numbers)

    def place(self, row: ToldRow, table: list[ToldRow]) -> Placed:
        """Raises `NoDesign`."""
        asked = self._asked.get(row.identifier)
        if asked is None and self._is_summary(row, table):
            raise NoDesign("It looks like a summary of the other rows.")
        cells = self._cells(row, asked)
        if asked is None:
            needed = self._schema.only(Role.DESIGN, Role.CASE).columns
            if not all(str(c.name) in row.texts or c.when for c in needed) or np.isnan(cells).all():
                lacking = [f" It lacks {c.name}." for c in needed if str(c.name) not in row.texts]
                raise NoDesign(
                    f"It has neither a known identifier nor a whole design.{''.join(lacking[:1])}"
                )
            if (found := self._asked_like(cells)) is not None:
                self._refuse_rounded_build(cells, found)
                return Placed(found, found)
            for i, value in enumerate(cells):
                self._check_cell(i, value, math.nan)
            return Placed(self._whole(cells), None)
        self._refuse_rounded_build(cells, asked)
        if (agrees := self._agrees(cells, asked)).all():
            return Placed(asked, asked)
        for i in np.flatnonzero(~agrees).tolist():
            self._check_cell(i, cells[i], asked[i])
        return Placed(self._whole(np.where(agrees, asked, cells)), asked)

"""Simulators that Python cannot call: batches go out as tables, and results come back as tables.

A table may come back through a spreadsheet: reordered, rounded, partly filled in, or twice.
"""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from inbounds.checking.ledger import UNASKED, Source, row_keys
from inbounds.checking.oracle import Oracle
from inbounds.checking.program import VERDICT_WORDS
from inbounds.errors import InboundsError, suggestion
from inbounds.files.cells import Reading, TextColumn, typed_table
from inbounds.files.reading import read_cells, types_like

ID, VERDICT = "design_id", "valid"
FAILURE_WORDS = (
    "failed",
    "fail",
    "error",
    "nan",
    "diverged",
    "#n/a",
    "#num!",
    "#div/0!",
    "#value!",
)
ROUNDED = 0.05  # of a column's spread: a cell that moves further was changed, not rounded
_REMARKS = {
    "new": "had changed or no identifier, and count as new designs",
    "blank": "had no results, and can be told later",
    "gaps": "had gaps or failures among their results, so the solver is taken to have failed",
    "known": "had been told before",
    "conflict": "differ from what was told before, and the first results stand",
    "unreadable": "were not understood: a result is not a number or a verdict",
    "unplaced": "were not understood: they have neither a known identifier nor a whole design",
}


def identifiers(values: np.ndarray) -> list[str]:
    """They follow from the cells, so those of another run mean nothing here; and stay text."""
    return [f"id-{key[:5].hex()}" for key in row_keys(values)]


def _is_rounding(told: np.ndarray, asked: np.ndarray, spread: np.ndarray) -> bool:
    """Cells that were left out are NaN in `told`."""
    for new, old, unit in zip(told.tolist(), asked.tolist(), spread.tolist(), strict=True):
        if np.isnan(new) or abs(new - old) <= 1e-14 * abs(old):
            continue
        decimals = len(np.format_float_positional(new).partition(".")[2])
        near = abs(new - old) <= max(ROUNDED * unit, 0.005 * abs(old))
        if not (near and abs(new - old) <= 0.5001 * 10.0**-decimals):
            return False
    return True


class Exchange:
    """`examples` give each column's spread. `names` are the columns that results come back in."""

    def __init__(self, oracle: Oracle, examples: np.ndarray, stored: Sequence[str]) -> None:
        self._oracle, self._schema, self._ledger = oracle, oracle.schema, oracle.ledger
        self._spread = np.ma.masked_invalid(examples).std(0).filled(0)
        wanted = (
            list(dict.fromkeys([*stored, *oracle.specification.wanted]))
            if oracle.specification
            else [VERDICT]
        )
        self.names = oracle.ledger.names or wanted
        if taken := {ID, *self.names} & set(map(str, self._schema.names)):
            raise InboundsError(
                f"A batch needs the column name {min(taken)!r}. Rename that column of the data."
            )

    def table(self, values: np.ndarray) -> pd.DataFrame:
        """The rows with their identifiers, and empty columns for the results."""
        frame = self._schema.frame(values).assign(**dict.fromkeys(self.names, np.nan))
        frame.insert(0, ID, identifiers(values))
        return frame

    def _texts(self, told: Any, reading: Reading, notes: list[str]) -> tuple[pd.DataFrame, str]:
        if not isinstance(told, pd.DataFrame):
            cells, delimiter = read_cells(Path(told), reading, notes)
        else:  # where, as from a simulator, NaN says that the solver failed
            cells, delimiter = (
                told.rename(columns=str).astype(object).map(str).mask(told.isna().to_numpy(), ""),
                ",",
            )
            if self._oracle.specification:
                cells = cells.assign(
                    **{name: cells[name].replace("", "nan") for name in self.names if name in cells}
                )
        own = [ID, *map(str, self._schema.names), *self.names]
        cells = cells.rename(
            columns=lambda name: (
                {k.lower(): k for k in own}.get(name.lower(), name) if name not in own else name
            )
        )
        for name in self.names:
            if name not in cells:
                raise InboundsError(
                    f"The results lack the column {name!r}. {suggestion(name, cells)}"
                )
        if others := [name for name in cells if name not in own]:
            notes.append(
                f"Ignored columns that are neither designs nor results: {', '.join(others)}."
            )
        return cells.reset_index(drop=True).map(str.strip), delimiter

    def _read(self, told: Any, reading: Reading, notes: list[str]) -> tuple[pd.DataFrame, ...]:
        """The cells as text, those of the designs and results as numbers, and those not understood."""
        cells, delimiter = self._texts(told, reading, notes)
        designs = [column for column in self._schema.columns if str(column.name) in cells]
        types = types_like(designs) | dict.fromkeys(self.names, "number")
        clean = cells[[*(str(column.name) for column in designs), *self.names]].copy()
        for name in self.names:
            words = clean[name].str.lower()
            if not self._oracle.specification:
                clean[name] = (
                    words.map(lambda word: str(int(VERDICT_WORDS.get(word.removesuffix(".0"), -1))))
                    .replace("-1", "?!")
                    .mask(words == "", "")
                )
            else:
                clean[name] = (
                    clean[name]
                    .mask(words.isin(FAILURE_WORDS), "")
                    .mask(words == "true", "1")
                    .mask(words == "false", "0")
                )
        strays = pd.DataFrame(
            {
                name: TextColumn(name, clean[name], "number").strays()
                for name, kind in types.items()
                if kind == "number"
            }
        )
        clean.update(clean[strays.columns].mask(strays, ""))
        typed = typed_table(
            clean,
            Reading(decimal=reading.decimal, date_order=reading.date_order, types=types),
            delimiter,
        )[0]
        numbers = {
            i: column.values(typed[str(column.name)], strict=False)
            if column in designs
            else np.full(len(cells), np.nan)
            for i, column in enumerate(self._schema.columns)
        }
        return cells, pd.DataFrame(numbers), typed[self.names].astype(float), strays

    def tell(self, told: Any, reading: Reading, record: bool = True) -> tuple[int, list[str]]:
        """Take in a table of results. Returns how many rows were news, and what to say about it."""
        notes, remarks, taken = list[str](), defaultdict(list), 0
        cells, designs, results, strays = self._read(told, reading, notes)
        out = {identifiers(row[None])[0]: row for row, _ in self._ledger.requests.values()}
        whole = all(str(name) in cells for name in self._schema.names)
        for i, (design, found) in enumerate(
            zip(designs.to_numpy(), results.to_numpy(), strict=True)
        ):
            name = cells[ID][i].lower() if ID in cells else ""
            asked = out.get(name)
            if (
                asked is None and whole
            ):  # the identifier was lost, but the design may be one of ours
                asked = next(
                    (
                        row
                        for row in out.values()
                        if _is_rounding(design, row, self._spread)
                        and (np.isnan(design) == np.isnan(row)).all()
                    ),
                    None,
                )
            same = asked is not None and _is_rounding(design, asked, self._spread)
            if asked is not None:
                design = asked if same else np.where(np.isnan(design), asked, design)
            if not any(cells.loc[i, self.names]):
                kinds = ["blank"]
            elif strays.loc[i, self.names].any():
                kinds = ["unreadable"]
            elif (
                strays.loc[i].any()
                or (asked is None and (not whole or np.isnan(design).all()))
                or self._unseen(design)
            ):
                kinds = ["unplaced"]
            else:
                kinds = self._take(design, found, same, record)
                taken += not {"known", "conflict"} & set(kinds)
            for kind in kinds:
                remarks[kind].append(name or f"row {i + 1}")
        for kind, rows in remarks.items():
            listed = ", ".join(rows[:4]) + ", ..." * (len(rows) > 4)
            notes.append(f"{len(rows):,} of the rows {_REMARKS[kind]} ({listed}).")
        return taken, [f"Took the results of {taken:,} of {len(cells):,} rows.", *notes]

    def _unseen(self, design: np.ndarray) -> bool:
        return any(
            column.kind == "category" and cell < 0
            for column, cell in zip(self._schema.columns, design, strict=True)
        )

    def _take(self, design: np.ndarray, found: np.ndarray, ours: bool, record: bool) -> list[str]:
        oracle, ledger, row = self._oracle, self._ledger, design[None]
        verdict, specification = ledger.lookup(row_keys(row))[0], oracle.specification
        if verdict != UNASKED:
            before = ledger.outputs(row)[0] if specification else np.array([verdict])
            if not (np.isnan(before).any() and not np.isnan(found).any()):
                return [
                    "known" if np.allclose(before, found, 5e-3, 0, equal_nan=True) else "conflict"
                ]
            if record and specification:
                ledger.revise(design, bool(specification.passes(row, found[None])[0]), found)
            return []
        if record:
            ledger.spend(int(not ours))
            oracle.record(
                row,
                pd.DataFrame([found], columns=self.names) if specification else found == 1,
                Source.ASKED,
            )
        return ["new"] * (not ours) + ["gaps"] * bool(np.isnan(found).any())

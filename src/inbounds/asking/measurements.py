"""What `calibrate` is given: measurements in any of their forms, as one list of series."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inbounds.domain.curves import Curve, as_curve
from inbounds.domain.domain import Domain
from inbounds.domain.foreign import as_pandas
from inbounds.errors import InboundsError, suggestion
from inbounds.files.cells import Reading, TextColumn, as_cells
from inbounds.files.reading import read_data

MOST_POINTS = 100_000
POSITIONS = "its place in the list"  # the axis of measurements that are given with none
ERROR_SUFFIX = "_std"  # of a column that holds the standard deviations of another


class Measured(NamedTuple):
    """One output in one case: `values` at the places `at`, which are NaN for an output that is a number.

    `stds` are the known standard deviations, or NaN. Unless it `has_axis`, a curve was given as a plain list.
    """

    name: str
    case: int
    at: np.ndarray
    values: np.ndarray
    stds: np.ndarray
    has_axis: bool = True

    @property
    def is_curve(self) -> bool:
        return not np.isnan(self.at).all()


class Table(NamedTuple):
    """Measurements of the output `name`, or of those that its columns name. `along` may name its axis."""

    cells: pd.DataFrame
    name: str | None = None
    column: str | None = None
    along: str | None = None


def _without_unit(header: Any) -> str:
    return re.sub(r"\s+[(\[].*[)\]]$", "", str(header).strip())


def _plain(header: Any) -> str:
    """A laboratory may write `Peak Hz (1/s)` for `peak_hz`."""
    return re.sub(r"[\s_]+", "_", _without_unit(header)).lower()


def _header_for(name: str, headers: list[Any]) -> Any:
    alike = [each for each in headers if str(each) == name] or [
        each for each in headers if _plain(each) == _plain(name)
    ]
    if len(alike) > 1:
        raise InboundsError(f"Both {alike[0]!r} and {alike[1]!r} could be {name!r}. Rename one.")
    return alike[0] if alike else None


def _numbers(cells: pd.Series) -> np.ndarray:
    """A blank is NaN."""
    numbers = (
        pd.to_numeric(cells, errors="coerce") if cells.dtype.kind not in "mM" else cells * np.nan
    )
    is_odd = ~np.isfinite(numbers.to_numpy(float, na_value=np.nan)) & cells.notna()
    if is_odd.any():
        strays = TextColumn(
            str(cells.name), as_cells(cells.to_frame()).iloc[:, 0], "number"
        ).strays()
        odd = cells[strays if strays.any() else is_odd].iloc[0]
        raise InboundsError(
            f"The measurements of {cells.name!r} hold {odd!r}, which is no finite number. Correct that "
            "cell, or leave it blank."
        )
    return numbers.to_numpy(float, na_value=np.nan)


def _table_of(given: Any, name: str | None, reading: Reading, notes: list[str]) -> Table:
    if name and isinstance(given, Mapping):
        if "file" not in given or set(given) - {"file", "sheet", "column", "along"}:
            raise InboundsError(
                f"The measurement of {name!r} takes a file, and perhaps sheet, column and along."
            )
        whole = _table_of(
            given["file"], name, replace(reading, sheet=given.get("sheet", reading.sheet)), notes
        )
        return whole._replace(column=given.get("column"), along=given.get("along"))
    if isinstance(given, str | PathLike):
        given, more = read_data(Path(given), replace(reading, keeps_totals=True))
        notes += more
    given = as_pandas(given)
    if name and not isinstance(given, pd.Series | pd.DataFrame):
        try:
            given = as_curve(given)
        except InboundsError as error:
            raise InboundsError(f"Cannot use the measurement of {name!r}: {error}.") from error
    if name and isinstance(given, Curve):
        given = pd.Series(given.values, pd.Index(given.axis, name=given.along or POSITIONS))
    if name and isinstance(given, Real):
        return Table(pd.DataFrame({name: [given]}), name, name)
    if name and isinstance(given, pd.Series):
        levels = [each or f"axis {i}" for i, each in enumerate(given.index.names)]
        return Table(given.rename(name).rename_axis(levels).reset_index(), name, name)
    if not isinstance(given, pd.DataFrame):
        raise InboundsError(
            "calibrate takes a dict of measurements by output, each a number or a Series whose index is "
            f"the axis; or a table, or its file. It got a {type(given).__name__}."
        )
    has_axis = any(given.index.names) or given.index.dtype.kind == "f"
    return Table(given.reset_index(drop=not has_axis), name)


@dataclass(frozen=True)
class Measurements:
    """As they were given. Which columns are outputs shows only once the simulator's are known."""

    tables: list[Table]
    errors: Mapping[str, Any]
    notes: list[str]
    unused: list[str] = field(default_factory=list)  # the headers of numbers that were passed over

    @classmethod
    def read(cls, measured: Any, errors: Any, reading: Reading | None = None) -> "Measurements":
        if not isinstance(errors, Mapping | None):
            raise InboundsError(
                'errors takes a standard deviation for each output, as in {"volts": 0.01}.'
            )
        given = measured.items() if isinstance(measured, Mapping) else [(None, measured)]
        notes: list[str] = []
        tables = [_table_of(each, name, reading or Reading(), notes) for name, each in given]
        return cls(tables, errors or {}, notes)

    @property
    def digest(self) -> str:
        """It tells one calibration from another."""
        errors = {name: np.asarray(each).tolist() for name, each in self.errors.items()}
        texts = [(table.cells.to_csv(), *table[1:]) for table in self.tables]
        return hashlib.sha256(repr((texts, errors)).encode()).hexdigest()

    @property
    def names_its_outputs(self) -> bool:
        return all(table.name for table in self.tables)

    def _case_indices(self, cells: pd.DataFrame, domain: Domain) -> tuple[np.ndarray, list[Any]]:
        """Each row's case, and the headers that say so."""
        variation, headers = domain.variation, []
        calls = np.zeros((len(cells), len(domain.schema.columns)))
        for i in variation.case_columns:
            column = domain.schema.columns[i]
            if (header := _header_for(str(column.name), list(cells))) is None:
                raise InboundsError(
                    f"The measurements do not say for which {column.name} they hold. Give a table with "
                    "the cases' columns."
                )
            calls[:, i] = column.values(cells[header], strict=False)
            headers.append(header)
        cases = variation.case_index(calls)
        for i in np.flatnonzero(cases < 0)[:1]:
            case = ", ".join(f"{each} = {cells[each].iloc[i]}" for each in headers)
            raise InboundsError(
                f"There is a measurement for {case}, which is no case of the study."
            )
        return cases, headers

    def _columns(self, table: Table, free: list[Any], outputs: list[str]) -> dict[str, Any]:
        """The header of each output that the table measures. With no `outputs` known, all may be."""
        if table.name:
            header = _header_for(table.column or table.name, free)
            if header is None and (table.column or len(free) > len(("axis", "values"))):
                wanted = table.column or table.name
                raise InboundsError(
                    f"The measurements have no column {wanted!r}. {suggestion(wanted, free)}"
                )
            return {table.name: free[-1] if header is None else header}
        found = {name: _header_for(name, free) for name in outputs}
        if outputs and not any(each is not None for each in found.values()):
            raise InboundsError(
                f"No column of the measurements, {free}, has the name of an output, {outputs}. Rename it, "
                f"or give the file for one output, as in --measured {outputs[0]}=FILE."
            )
        return {name: header for name, header in found.items() if header is not None}

    def _stds(self, name: str, header: Any, at: np.ndarray, cells: pd.DataFrame) -> np.ndarray:
        given, values = self.errors.get(name), _numbers(cells[header])
        for own in (name, _plain(header)):
            if (
                given is None
                and (column := _header_for(own + ERROR_SUFFIX, list(cells))) is not None
            ):
                given = _numbers(cells[column])
        if (
            isinstance(given, pd.Series)
            and given.index.is_unique
            and np.isin(at, given.index).all()
        ):
            given = given[at]
        elif (
            isinstance(given, pd.Series)
            and not isinstance(given.index, pd.RangeIndex)
            and not np.array_equal(given.index, at)
        ):
            raise InboundsError(f"The errors of {name!r} have another index than its measurements.")
        if given is None:
            return np.full(len(values), np.nan)
        try:
            is_share = isinstance(given, str) and given.strip().endswith("%")
            stds = (
                float(given.strip()[:-1]) / 100 * abs(values)
                if is_share
                else np.asarray(given, float)
            )
            stds = np.broadcast_to(stds, values.shape)
        except (TypeError, ValueError):
            stds = np.zeros(len(values))
        if not ((stds > 0) & np.isfinite(stds))[~np.isnan(values)].all():
            raise InboundsError(
                f"The error of {name!r} must be above 0 at every point: one standard deviation such as 0.03, "
                'one for each point, or a share such as "2%".'
            )
        return stds

    def _series(
        self, table: Table, domain: Domain, outputs: list[str], axes: Mapping[str, str]
    ) -> Iterator[Measured]:
        cells = table.cells.dropna(how="all")
        cases, taken = self._case_indices(cells, domain)
        free = [
            each for each in cells if each not in taken and not _plain(each).endswith(ERROR_SUFFIX)
        ]
        has_repeats = len(set(cases)) < len(cases)
        guessed = outputs or list(map(_without_unit, free[has_repeats:]))
        columns = self._columns(table, free, guessed)
        others = [each for each in free if each not in columns.values()]
        for name, header in columns.items():
            at, values = np.full(len(cells), np.nan), _numbers(cells[header])
            if name in axes or (
                has_repeats and others and (name not in outputs or table.column == name)
            ):
                along = _header_for(table.along or axes.get(name, ""), others)
                if along is None and (table.along or not others):
                    raise InboundsError(
                        f"{name} is a curve; its measurements need a column for {table.along or 'its axis'}."
                    )
                along = others[0] if along is None else along
                at, taken = _numbers(cells[along]), [*taken, along]
                if (np.isnan(at) & ~np.isnan(values)).any():
                    raise InboundsError(
                        f"A measurement of {name} has no {along}. Fill that cell in."
                    )
                if str(along) not in (axes.get(name), "axis 0", POSITIONS) or str(header) != name:
                    self.notes.append(
                        f"Took {header!r} against {along!r} for {name}, with no change of units."
                    )
            stds = self._stds(name, header, at, cells)
            for case in np.unique(cases[~np.isnan(values)]).tolist():
                rows = np.flatnonzero((cases == case) & ~np.isnan(values))
                rows = rows[at[rows].argsort(kind="stable")]
                yield Measured(
                    name, case, at[rows], values[rows], stds[rows], POSITIONS not in cells
                )

        self.unused.extend(
            str(k) for k in others if k not in taken and cells[k].dtype.kind in "iuf"
        )

    def series(self, domain: Domain, outputs: list[str], axes: Mapping[str, str]) -> list[Measured]:
        """`outputs` are the simulator's, as far as they are known; and `axes` those of its curves."""
        found = [
            each for table in self.tables for each in self._series(table, domain, outputs, axes)
        ]
        names = [each.name for each in found]
        for name in {*self.errors} - {*names}:
            raise InboundsError(
                f"errors names {name!r}, which was not measured. {suggestion(name, names)}"
            )
        if not 0 < sum(len(each.values) for each in found) <= MOST_POINTS:
            raise InboundsError(f"calibrate takes from 1 to {MOST_POINTS:,} measured points.")
        return found

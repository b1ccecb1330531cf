"""An output that is a curve: values along an axis. And the forms in which users give one."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from inbounds.errors import InboundsError

MOST_POINTS = 250_000  # of one curve; a study holds every call's in memory
POINT_COLUMN = re.compile(
    r"(.+?)\s*\[\s*([^\W\d][\w ]*?)\s*=\s*([-+]?\.?\d[\d.]*(?:[eE][-+]?\d+)?)\s*\]"
)


@dataclass(frozen=True, eq=False)
class Curve:
    """`axis` and `values` have shape (m,). `along` is the axis's name, or "".

    If it `is_shared`, the axis was given once for a whole batch. `memo` keeps what is computed from it.
    """

    axis: np.ndarray
    values: np.ndarray
    along: str = ""
    is_shared: bool = False
    memo: dict[Any, dict[str, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if len(self.values) > MOST_POINTS:
            raise InboundsError(
                f"it has {len(self.values):,} points, and a curve may have {MOST_POINTS:,}. Write "
                "fewer, or only the stretch that matters"
            )

    @cached_property
    def axis_fault(self) -> str:
        """Why its axis does not rise, or ""."""
        if not np.isfinite(self.axis).all():
            return "has a point that is no finite number"
        for i in np.flatnonzero(np.diff(self.axis) <= 0)[:1]:
            before, after = self.axis[i : i + 2]
            return (
                f"repeats {after:.9g}"
                if before == after
                else f"falls from {before:.9g} to {after:.9g}"
            )
        return ""

    @cached_property
    def checksum(self) -> float:
        """A weighted mean, which stands for it among a call's outputs. It is NaN if the solver failed."""
        if not len(self.values) or self.axis_fault or np.isnan(self.values).any():
            return np.nan
        weights = 2 + np.sin(np.arange(len(self.values)))
        return float(np.average(np.nan_to_num(self.values, posinf=0, neginf=0), weights=weights))

    def summary(self) -> str:
        return (
            f"{len(self.axis):,} points from {self.along or 'point'} {self.axis[0]:.6g} to "
            f"{self.axis[-1]:.6g}, between {self.values.min():.6g} and {self.values.max():.6g}"
        )

    def __repr__(self) -> str:
        """As a cell of a CSV file holds it."""
        return json.dumps({self.along: self.axis.tolist(), "values": self.values.tolist()})


def _numbers(cells: Any, what: str) -> np.ndarray:
    try:
        cells = cells.detach().cpu() if hasattr(cells, "detach") else cells
        if (array := np.asarray(cells)).dtype.kind in "cmM":
            raise TypeError(f"they are of the type {array.dtype}")
        return np.where(pd.isna(array), np.nan, array).astype(float)
    except (TypeError, ValueError) as error:
        raise InboundsError(f"its {what} must be real numbers: {error}") from error


def _name_of(index: pd.Index) -> str:
    return "" if index.name is None else str(index.name)


def _from_text(text: str) -> Any:
    """A JSON list; or an object of two lists: "values", and the axis. Any other text stays as it is."""
    try:
        parsed = json.loads(re.sub(r"\bnan\b", "NaN", re.sub(r"\binf\b", "Infinity", text)))
    except (ValueError, RecursionError):
        return text
    match list(parsed.items()) if isinstance(parsed, dict) else None:
        case [(along, list(axis)), ("values", list(values))] | [
            ("values", list(values)),
            (along, list(axis)),
        ] if len(axis) == len(values):
            return Curve(_numbers(axis, "axis"), _numbers(values, "values"), along)
    return as_curve(parsed) if isinstance(parsed, list) else text


def as_curve(cell: Any) -> Any:
    """A Series, an array, a list or its JSON as a `Curve`. Anything else is returned as it is."""
    if isinstance(cell, str):
        return _from_text(cell) if cell.lstrip()[:1] in ("[", "{") else cell
    if isinstance(cell, pd.Series) and cell.shape != (1,):
        return Curve(_numbers(cell.index, "axis"), _numbers(cell, "values"), _name_of(cell.index))
    if not isinstance(cell, list | tuple) and (np.isscalar(cell) or not hasattr(cell, "ndim")):
        return cell
    if (values := _numbers(cell, "values")).size == 1:
        return values.item()
    if values.ndim > 1:
        raise InboundsError(f"one design has an array of shape {values.shape}. Flatten it")
    return Curve(np.arange(len(values), dtype=float), values)


def curves_of(rows: Any) -> np.ndarray:
    """A `Curve` for each row of a DataFrame, whose labels are the axis, or of an array."""
    values = _numbers(rows, "values")
    axis, along = np.arange(values.shape[1], dtype=float), ""
    if isinstance(rows, pd.DataFrame):
        axis, along = _numbers(rows.columns, "columns"), _name_of(rows.columns)
    return np.fromiter((Curve(axis, each, along, is_shared=True) for each in values), object)


def point_columns(names: Any) -> dict[str, pd.Series]:
    """Columns such as `gain[hertz=100]`, by their curve: each Series gives the column of a point."""
    found: dict[tuple[str, str], dict[float, str]] = {}
    for match in filter(None, (POINT_COLUMN.fullmatch(str(name)) for name in names)):
        found.setdefault((match[1], match[2]), {})[float(match[3])] = match[0]
    return {
        name: pd.Series(points).sort_index().rename_axis(along)
        for (name, along), points in found.items()
        if len(points) > 1
    }


def gathered(table: pd.DataFrame) -> pd.DataFrame:
    """`table`, with one column of curves in place of each set of `point_columns`."""
    for name, points in point_columns(table).items():
        curves = curves_of(table[list(points)].set_axis(points.index, axis=1))
        table = table.drop(columns=list(points)).assign(**{name: curves})
    return table


def is_curve_column(cells: pd.Series) -> bool:
    return cells.dtype == object and any(isinstance(cell, Curve) for cell in cells)


def curves_frame(curves: Sequence[Curve | None]) -> pd.DataFrame:
    """A row for each, over all their points. A cell is NaN where that curve has no point."""
    known = [curve for curve in curves if curve and not curve.axis_fault]
    axes = {id(curve.axis): curve.axis for curve in known}
    axis = np.unique(np.concatenate([[], *axes.values()]))
    cells = np.full((len(curves), len(axis)), np.nan)
    for row, curve in zip(cells, curves, strict=True):
        if curve and not curve.axis_fault:
            row[np.searchsorted(axis, curve.axis)] = curve.values
    along = known[0].along or None if known else None
    return pd.DataFrame(cells, columns=pd.Index(axis, name=along))

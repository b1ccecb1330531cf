"""What counts as an answer from a checker or a simulator, and which row it is about."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from inbounds.domain.curves import Curve, as_curve, curves_of, gathered, is_curve_column
from inbounds.errors import CheckerError, InboundsError

TABLE_AXES = 2


def _places(index: pd.Index) -> np.ndarray:
    """Where the answer for each row of the batch is. A batch is labelled 0, 1, 2 and so on."""
    if len(index) == 1:
        return np.zeros(1, dtype=int)
    labels = index.get_level_values(-1)  # groupby().apply() puts its keys before the rows' labels
    if labels.inferred_type == "integer" and set(labels) == set(range(len(labels))):
        return np.argsort(labels.to_numpy())
    raise CheckerError(
        f"The answers are labelled {labels[:6].tolist()}, which cannot be matched to the rows of "
        f"the batch, 0 to {len(labels) - 1}. Keep the batch's index on the answers. If they are in "
        "the batch's order, reset_index(drop=True) says so."
    )


def _is_labelled(answer: Any) -> bool:
    return isinstance(answer, pd.Series | pd.DataFrame)


def in_batch_order(answer: Any, rows: int, batch: Any = None) -> Any:
    """`answer`, sorted by its labels if it has any. `batch` is as the call left it."""
    parts = list(answer.values()) if isinstance(answer, dict) else [answer]
    labelled = [part for part in parts if _is_labelled(part) and len(part) == rows]
    reordered = any((np.diff(_places(part.index)) < 0).any() for part in labelled)
    if isinstance(batch, pd.DataFrame) and batch.index.inferred_type == "integer":
        reordered |= not batch.index.is_monotonic_increasing
    if not reordered:
        return answer
    if not all(map(_is_labelled, parts)):
        raise CheckerError(
            "The rows were put in another order, and part of the answer has no index to say which "
            "row it is about. Return a Series or a DataFrame with the batch's index."
        )

    def in_order(part: Any) -> Any:
        return part.iloc[_places(part.index)] if len(part) == rows else part

    if isinstance(answer, dict):
        return {name: in_order(part) for name, part in answer.items()}
    return in_order(answer)


def as_verdicts(answer: Any, rows: int) -> np.ndarray:
    """`answer` as booleans of shape (rows,), or an error that says what is wrong with it."""
    if answer is None:
        raise CheckerError("The checker returned None. It must return one boolean a row.")
    if isinstance(answer, dict) or (isinstance(answer, pd.DataFrame) and answer.shape[1] > 1):
        raise CheckerError(
            "The checker returned named numbers, not one boolean a row. Pass a simulator as "
            "simulate= (--simulate), with its limits as rules."
        )
    if hasattr(answer := in_batch_order(answer, rows), "detach"):
        answer = answer.detach().cpu().tolist()
    try:
        found = np.asarray(list(answer) if hasattr(answer, "__next__") else answer)
    except ValueError:
        found = np.zeros((0, 0))
    if found.shape not in ((rows,), (rows, 1)) and not found.size == rows == 1:
        raise CheckerError(
            f"The checker returned {'one value' if found.ndim == 0 else f'shape {found.shape}'} "
            f"for {rows} rows. It must return one boolean a row; wrap a function of one row in "
            "inbounds.per_row (--per-row)."
        )
    found = found.reshape(rows)
    if pd.isna(found).any():
        raise CheckerError(
            f"The checker returned NaN or None for row {pd.isna(found).argmax()} of a batch. "
            "Return False for a row that cannot be judged."
        )
    if found.dtype != bool and (odd := [x for x in found.tolist() if x not in (0, 1)]):
        raise CheckerError(
            f"The checker returned {odd[0]!r}, not a boolean. If that is a score, compare it with "
            "a threshold, as in `score > 0.5`."
        )
    return found.astype(bool)


def _cells(name: Any, given: Any, rows: int) -> np.ndarray:
    """One output of a batch, with a cell for each design."""
    given = given.detach().cpu() if hasattr(given, "detach") else given
    if isinstance(given, list | tuple) and any(np.ndim(each) for each in given):
        return np.fromiter(given, object)
    array = np.asarray(given)
    if array.ndim == TABLE_AXES and array.size != rows:
        with _reading(name):
            return curves_of(given if isinstance(given, pd.DataFrame) else array)
    return array.reshape(-1)


def _as_table(answer: Any, rows: int) -> pd.DataFrame:
    if isinstance(answer, list) and all(isinstance(row, dict | None) for row in answer):
        if len(named := {frozenset(row) for row in answer if row}) > 1:
            odd = sorted(map(str, frozenset.union(*named) - frozenset.intersection(*named)))
            raise CheckerError(
                f"The simulator gave the output {odd[0]!r} for some rows only. It must name the "
                "same outputs each time, with NaN where the solver failed."
            )
        names: dict[Any, Any] = next(filter(None, answer), {})
        cells = {k: np.fromiter((row[k] if row else None for row in answer), object) for k in names}
        return pd.DataFrame(cells, index=range(len(answer)))
    if isinstance(answer, dict):
        return pd.DataFrame({name: _cells(name, each, rows) for name, each in answer.items()})
    if hasattr(answer, "to_dict") and hasattr(answer, "columns"):  # pandas or Polars
        return (
            answer
            if isinstance(answer, pd.DataFrame)
            else pd.DataFrame(answer.to_dict(as_series=False))
        )
    raise ValueError(f"it is a {type(answer).__name__}")


@contextmanager
def _reading(name: Any) -> Iterator[None]:
    try:
        yield
    except InboundsError as error:
        raise CheckerError(f"Cannot use the simulator's output {name!r}: {error}.") from error


def _numbers_or_curves(name: Any, cells: pd.Series) -> np.ndarray:
    if cells.dtype.kind not in "biuf":
        with _reading(name):
            cells = pd.Series(np.fromiter(map(as_curve, cells), object), dtype=object)
        kind = Curve if is_curve_column(cells) else Real | np.bool_
        if odd := [cell for cell in cells.dropna() if not isinstance(cell, kind)]:
            raise CheckerError(
                f"The simulator's output {name!r} holds {odd[0]!r}, not a "
                f"{'curve' if kind is Curve else 'number'}. Leave text out, and give NaN where the "
                "solver failed."
            )
    return cells.to_numpy(object if is_curve_column(cells) else float, na_value=np.nan)


def as_outputs(answer: Any, rows: int) -> pd.DataFrame:
    """A simulator's `answer` as `rows` rows of named floats and curves, or an error that says why not."""
    try:
        table = _as_table(answer, rows).rename(columns=str).reset_index(drop=True)
    except ValueError as error:
        raise CheckerError(
            f"Cannot use the simulator's answer: {error}. It must return a DataFrame or a dict of "
            "named numbers or curves, one row for each design. Pass a yes/no checker as valid=."
        ) from error
    if len(table) != rows or table.columns.has_duplicates:
        raise CheckerError(
            f"The simulator returned {len(table)} rows of {list(table)[:12]} for {rows} designs. It "
            "must return one row each, and name each output once; wrap a function of one row in "
            "inbounds.per_row (--per-row)."
        )
    cells = {name: _numbers_or_curves(name, each) for name, each in table.items()}
    return gathered(pd.DataFrame(cells, index=table.index))

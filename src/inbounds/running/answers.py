"""What counts as an answer from a checker or a simulator, and which row it is about."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from inbounds.errors import CheckerError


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


def _as_table(answer: Any) -> pd.DataFrame:
    if isinstance(answer, list) and all(isinstance(row, dict | None) for row in answer):
        if len(named := {frozenset(row) for row in answer if row}) > 1:
            odd = sorted(map(str, frozenset.union(*named) - frozenset.intersection(*named)))
            raise CheckerError(
                f"The simulator gave the output {odd[0]!r} for some rows only. It must name the "
                "same outputs each time, with NaN where the solver failed."
            )
        return pd.DataFrame([row or {} for row in answer], index=range(len(answer)))
    if isinstance(answer, dict):
        cells = {k: v.detach().cpu() if hasattr(v, "detach") else v for k, v in answer.items()}
        return pd.DataFrame({name: np.asarray(each).reshape(-1) for name, each in cells.items()})
    if hasattr(answer, "to_dict") and hasattr(answer, "columns"):  # pandas or Polars
        return (
            answer
            if isinstance(answer, pd.DataFrame)
            else pd.DataFrame(answer.to_dict(as_series=False))
        )
    raise ValueError(f"it is a {type(answer).__name__}")


def as_outputs(answer: Any, rows: int) -> pd.DataFrame:
    """A simulator's `answer` as `rows` rows of named floats, or an error that says what is wrong."""
    try:
        table = _as_table(answer).rename(columns=str).reset_index(drop=True)
    except ValueError as error:
        raise CheckerError(
            f"Cannot use the simulator's answer: {error}. It must return a DataFrame or a dict of "
            "named numbers, one row for each design. Pass a yes/no checker as valid=."
        ) from error
    if len(table) != rows or table.columns.has_duplicates:
        raise CheckerError(
            f"The simulator returned {len(table)} rows of {list(table)[:12]} for {rows} designs. It "
            "must return one row each, and name each output once; wrap a function of one row in "
            "inbounds.per_row (--per-row)."
        )
    for name, cells in table.items():
        if cells.dtype.kind in "biuf":
            continue
        if odd := [x for x in cells.dropna() if not isinstance(x, Real | np.bool_)]:
            raise CheckerError(
                f"The simulator's output {name!r} holds {odd[0]!r}, not a number. Leave text out, "
                "and give NaN where the solver failed."
            )
    return pd.DataFrame(
        {name: cells.to_numpy(float, na_value=np.nan) for name, cells in table.items()},
        index=table.index,
    )

"""The forms that a user's checker takes, and what counts as an answer."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from inbounds.errors import CheckerError, InboundsError


@dataclass(frozen=True)
class Checker:
    """A checker or simulator with how to run it. Pass it wherever `valid` or `simulate` is taken.

    Args:
        check: A batch function, or the command line of a program that reads rows as CSV on
            standard input and prints one verdict a line or, as a simulator, CSV.
        workers: Processes to run it in; 0 runs a function in this one. With an `executor`, the
            number of batches in flight.
        timeout: Seconds that one call may take. It implies at least one worker process.
        on_error: "invalid" counts a row on which the checker raises, crashes or hangs as invalid.
        executor: Any `concurrent.futures.Executor` to send the calls to.
        same_as_before: Resume a run folder even though the checker's code has changed.
    """

    check: Callable[..., Any] | str
    _: KW_ONLY
    workers: int = 0
    timeout: float | None = None
    on_error: Literal["raise", "invalid"] = "raise"
    executor: Executor | None = None
    same_as_before: bool = False

    def __post_init__(self) -> None:
        if not callable(self.check) and not isinstance(self.check, str):
            raise InboundsError(f"A checker is a function or a command, not {self.check!r}.")
        if self.on_error not in ("raise", "invalid"):
            raise InboundsError(f'on_error is "raise" or "invalid", not {self.on_error!r}.')
        if self.workers < 0 or (self.timeout is not None and not self.timeout > 0):
            raise InboundsError("workers must be 0 or more, and timeout more than 0.")


def as_checker(valid: Any, keyword: str = "valid") -> Checker:
    if not isinstance(valid, Checker) and not callable(valid):
        raise InboundsError(
            f"{keyword} must be a function or a Checker, not {valid!r}. Give a rule as rules=[...], "
            "and a program as Checker(command)."
        )
    return valid if isinstance(valid, Checker) else Checker(valid)


def as_verdicts(answer: Any, rows: int) -> np.ndarray:
    """`answer` as booleans of shape (rows,), or an error that says what is wrong with it."""
    if answer is None:
        raise CheckerError("The checker returned None. It must return one boolean a row.")
    if isinstance(answer, dict) or (isinstance(answer, pd.DataFrame) and answer.shape[1] > 1):
        raise CheckerError(
            "The checker returned named numbers, not one boolean a row. Pass a simulator as "
            "simulate= (--simulate), with its limits as rules."
        )
    if hasattr(answer, "detach"):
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
        numeric = cells.dtype.kind in "biuf"
        if (
            odd := []
            if numeric
            else [x for x in cells.dropna() if not isinstance(x, Real | np.bool_)]
        ):
            raise CheckerError(
                f"The simulator's output {name!r} holds {odd[0]!r}, not a number. Leave text out, "
                "and give NaN where the solver failed."
            )
    return pd.DataFrame(
        {name: cells.to_numpy(float, na_value=np.nan) for name, cells in table.items()},
        index=table.index,
    )


@dataclass(frozen=True)
class PerRow:
    function: Callable[..., Any]

    def __call__(self, batch: Any, *labels: Any) -> list[Any]:
        if isinstance(batch, pd.DataFrame):  # as objects, or integers would turn into floats
            batch = (row for _, row in batch.astype(object).iterrows())
        answers = [self.function(*row) for row in zip(batch, *labels, strict=True)]
        return list(map(_plain, answers))


def _plain(answer: Any) -> Any:
    if (
        isinstance(answer, pd.Series)
        and answer.dtype != bool
        and answer.index.inferred_type == "string"
    ):
        return answer.to_dict()  # a simulator's named outputs
    return answer.tolist() if hasattr(answer, "tolist") else answer


def per_row(function: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt a function of one row (a Series, an array or a tensor) into a batch checker or simulator."""
    return PerRow(function)

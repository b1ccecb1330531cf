"""A constrained problem to optimise, and the record of an optimiser's calls to it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Task:
    """`columns` are those of a `Space`. `aims` are minimised; no one of the `excesses` may be above 0.

    With `examples`, inbounds gets that table, and a peer gets its ranges and starts from some of it.
    """

    columns: dict[str, Any]
    simulate: Callable[[pd.DataFrame], pd.DataFrame]
    aims: list[str]
    rules: list[str]
    excesses: Callable[[pd.DataFrame, pd.DataFrame], np.ndarray]
    calls: int
    examples: pd.DataFrame | None = None

    def rows(self, unit: np.ndarray) -> pd.DataFrame:
        """The designs at points of the unit cube."""
        cells = {}
        for (name, kind), u in zip(self.columns.items(), np.atleast_2d(unit).T, strict=True):
            if isinstance(kind, tuple):
                cells[name] = kind[0] + u * (kind[1] - kind[0])
            else:
                cells[name] = np.array(kind)[(u * len(kind)).astype(int).clip(0, len(kind) - 1)]
        return pd.DataFrame(cells)

    def unit(self, rows: pd.DataFrame) -> np.ndarray:
        parts = [
            (rows[name] - kind[0]) / (kind[1] - kind[0] or 1)
            if isinstance(kind, tuple)
            else (rows[name].map(list(kind).index) + 0.5) / len(kind)
            for name, kind in self.columns.items()
        ]
        return np.column_stack(parts)


class OutOfCalls(Exception):
    """An optimiser has had its calls, or has arrived."""


@dataclass
class Trace:
    """A task's simulator, which keeps each call's aims."""

    task: Task
    most_calls: int
    good_enough: float = -np.inf  # of the first aim
    aims: list[np.ndarray] = field(default_factory=list)  # NaN for a design that fails

    def _measure(self, rows: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        has_arrived = any(own[0] <= self.good_enough for own in self.aims)
        if len(self.aims) >= self.most_calls or has_arrived:
            raise OutOfCalls
        outputs = self.task.simulate(rows).set_axis(rows.index)
        aims = np.column_stack([rows.join(outputs).eval(aim) for aim in self.task.aims])
        excesses = np.nan_to_num(self.task.excesses(rows, outputs), nan=10)
        self.aims += list(np.where((excesses <= 0).all(1, keepdims=True), aims, np.nan))
        return outputs, aims, excesses

    def __call__(self, rows: pd.DataFrame) -> pd.DataFrame:
        return self._measure(rows)[0]

    def at(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The aims and excesses at points of the unit cube."""
        _, aims, excesses = self._measure(self.task.rows(unit))
        return np.nan_to_num(aims, nan=0.0), excesses

    def saved(self) -> dict[str, Any]:
        """`steps` are the calls that no earlier one matched in every aim, each with its aims."""
        aims = np.array(self.aims[: self.most_calls])
        steps = [
            [call, *(float(f"{x:.7g}") for x in own)]
            for call, own in enumerate(aims, 1)
            if not np.isnan(own).any() and not (aims[: call - 1] <= own).all(1).any()
        ]
        return {"queries": len(aims), "steps": steps}

"""Constrained problems to optimise: from `bocode`, whose authors collected them, and three of ours."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from benchmarks import amplifier
from benchmarks.simulators import Simulated, simulated

# The name in bocode, and the calls that each optimiser gets.
TUNED = {
    "spring": ("CompressionSpring", 80),
    "vessel": ("PressureVessel", 80),
    "cantilever": ("CantileverBeam", 150),
    "truss-10": ("Truss10D", 150),
    "truss-72": ("Truss72D_SingleForce", 200),
    "brake": ("DiscBrake", 80),
}
SET_ASIDE = {
    "weld": ("WeldedBeamSO", 80),
    "reducer": ("SpeedReducer", 80),
    "car": ("Car", 150),
    "weld-front": ("WeldedBeam", 80),
}
OURS = {"amplifier": 150, "airfoils": 300, "frames": 200}
MOST_LIMITS = 20  # a problem with more has them in two groups, or no peer would finish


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
    """An optimiser has had its calls, or its time."""


@dataclass
class Trace:
    """A task's simulator, which keeps each call's aims and the optimiser's processor seconds so far."""

    task: Task
    most_calls: int
    most_seconds: float = np.inf
    aims: list[np.ndarray] = field(default_factory=list)  # NaN for a design that fails
    seconds: list[float] = field(default_factory=list)
    _began: float = field(default_factory=time.process_time)

    def _measure(self, rows: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        thought = time.process_time() - self._began
        if len(self.aims) >= self.most_calls or thought > self.most_seconds:
            raise OutOfCalls
        outputs = self.task.simulate(rows).set_axis(rows.index)
        aims = np.column_stack([rows.join(outputs).eval(aim) for aim in self.task.aims])
        excesses = np.nan_to_num(self.task.excesses(rows, outputs), nan=10)
        self.aims += list(np.where((excesses <= 0).all(1, keepdims=True), aims, np.nan))
        self.seconds += [thought] * len(rows)
        self._began = time.process_time() - thought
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
        tens = [round(x, 1) for x in self.seconds[9 : len(aims) : 10]]
        return {"queries": len(aims), "steps": steps, "seconds_by_tens": tens}


def from_bocode(name: str, calls: int) -> Task:
    import bocode

    problem, columns = getattr(bocode, name)(), dict[str, Any]()
    kinds = zip(problem.resolved_variable_types(), map(sorted, problem.bounds), strict=True)
    for i, (kind, (low, high)) in enumerate(kinds):
        if kind == "continuous":
            columns[f"x{i}"] = float(low), float(high)
        else:
            columns[f"x{i}"] = range(int(low), int(high) + 1) if kind == "integer" else list(kind)

    def simulate(rows: pd.DataFrame) -> pd.DataFrame:
        gains, limits = problem.evaluate(torch.tensor(rows[list(columns)].to_numpy(float)))
        if limits.shape[1] > MOST_LIMITS:  # a truss: its bars' stresses, and then its deflections
            parts = limits.tensor_split([problem.dim], 1)
            limits = torch.stack([part.amax(1) for part in parts], 1)
        aims = pd.DataFrame(-gains.numpy()).add_prefix("f")
        return aims.join(pd.DataFrame(limits.numpy()).add_prefix("g"))

    count = 2 if problem.num_constraints > MOST_LIMITS else problem.num_constraints
    aims = [f"f{i}" for i in range(problem.num_objectives)]
    rules = [f"g{i} <= 0" for i in range(count)]
    return Task(columns, simulate, aims, rules, lambda _, y: y.filter(like="g").to_numpy(), calls)


def _excesses(
    task: Simulated, scale: pd.Series, rows: pd.DataFrame, outputs: pd.DataFrame
) -> np.ndarray:
    unbuildable = [0.5 - np.broadcast_to(task.geometry[1](rows), len(rows))] * bool(
        task.geometry[0]
    )
    return np.column_stack([*(-margin for margin in task.margins(outputs, scale)), *unbuildable])


def _ours(name: str, folder: Path | None) -> Task:
    source, aim = {
        "amplifier": ("amplifier", "power_mw"),
        "airfoils": ("usual", "-lift_to_drag"),
        "frames": ("frames", "mass"),
    }[name]
    task = simulated(source, folder)
    excesses = partial(_excesses, task, task.simulate(task.data[:100]).std())
    common = task.simulate, [aim], task.geometry[0] + task.rules, excesses, OURS[name]
    if name == "amplifier":
        return Task({k: tuple(map(float, ends)) for k, ends in amplifier.RANGES.items()}, *common)
    columns = {
        str(name): (cells.min(), cells.max()) if cells.nunique() > 5 else sorted(cells.unique())
        for name, cells in task.data.items()
    }
    return Task(columns, *common, examples=task.data)


@cache
def task_named(name: str, folder: Path | None) -> Task:
    return _ours(name, folder) if name in OURS else from_bocode(*(TUNED | SET_ASIDE)[name])

"""Constrained problems to optimise: from `bocode`, whose authors collected them, and three of ours."""

from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from benchmarks.problems import amplifier
from benchmarks.problems.optimum import Task
from benchmarks.problems.simulators import Simulated, simulated

# The name in bocode, and the calls that each optimiser gets.
SET_ASIDE = {
    "concrete": ("ReinforcedConcreteBeam", 60),
    "compressor": ("CEC2020_p29", 60),
    "thrust-bearing": ("CEC2020_p25", 60),
    "clutch": ("CEC2020_p21", 60),
    "himmelblau": ("CEC2020_p32", 60),
    "reducer": ("SpeedReducer", 60),
    "ball-bearing": ("CEC2020_p28", 60),
    "car": ("Car", 60),
}
TUNED = {
    "spring": ("CompressionSpring", 60),
    "weld": ("WeldedBeamSO", 60),
    "vessel": ("PressureVessel", 60),
    "cantilever": ("CantileverBeam", 60),
    "truss-72": ("Truss72D_SingleForce", 100),
    "brake": ("DiscBrake", 40),
}
OURS = {"amplifier": 100, "airfoils": 80, "frames": 0}  # the frames are only repaired
MOST_LIMITS = 20  # a problem with more has them in two groups, or no peer would finish


def from_bocode(name: str, calls: int, most_limits: float = MOST_LIMITS) -> Task:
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
        if limits.shape[1] > most_limits:  # a truss: its bars' stresses, and then its deflections
            parts = limits.tensor_split([problem.dim], 1)
            limits = torch.stack([part.amax(1) for part in parts], 1)
        aims = pd.DataFrame(-gains.numpy()).add_prefix("f")
        return aims.join(pd.DataFrame(limits.numpy()).add_prefix("g"))

    count = 2 if problem.num_constraints > most_limits else problem.num_constraints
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

"""`calibrate` beside DFO-LS on NIST's regressions, and how often its intervals cover."""

import importlib.util
import itertools
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import inbounds
from benchmarks.bench import Bench
from benchmarks.problems.regressions import MODELS, SET_ASIDE, Regression

SEEDS, CALLS, NEAR = 3, 120, 1.01
SYNTHETIC_RUNS = 20  # of each problem that is set aside


def _calibrated(
    task: Regression, y: np.ndarray, seed: int, **asking: Any
) -> tuple[Any, pd.DataFrame]:
    space = inbounds.Space({f"b{i + 1}": tuple(ends) for i, ends in enumerate(task.ranges(seed))})
    study = inbounds.Study(space, simulate=task.simulate, seed=seed, progress=False)
    return study.calibrate({"y": pd.Series(y, task.x)}, **asking), study.trials[list(space.columns)]


def _calls_to_come_near(task: Regression, tried: np.ndarray) -> int | None:
    is_near = [np.square(task.residuals(b)).sum() <= NEAR * task.least for b in tried]
    return is_near.index(True) + 1 if any(is_near) else None


def ours(name: str, seed: int) -> dict[str, Any]:
    """`std_error` is the largest relative error of a standard deviation, against NIST's."""
    task = Regression.named(name)
    fitted, tried = _calibrated(task, task.y, seed, calls=CALLS)
    near, errors = (
        _calls_to_come_near(task, tried.to_numpy()),
        fitted.parameters["std"] / task.stds - 1,
    )
    std_error = float(abs(errors).max()) if near and fitted.settled else None
    return {"near": near, "calls": fitted.spent, "std_error": std_error}


def dfo_ls(name: str, seed: int) -> dict[str, Any]:
    """From the middle of the same ranges, with its defaults."""
    import dfols

    task, tried = Regression.named(name), []
    low, high = task.ranges(seed).T

    def residuals(b: np.ndarray) -> np.ndarray:
        tried.append(b.copy())
        return task.residuals(b)

    np.random.seed(seed)
    options = {"scaling_within_bounds": True, "maxfun": CALLS, "do_logging": False}
    dfols.solve(residuals, (low + high) / 2, bounds=(low, high), **options)
    return {"near": _calls_to_come_near(task, np.array(tried)), "calls": len(tried)}


def coverage(name: str, runs: int) -> dict[str, Any]:
    """The measurements are the certified model's, with normal noise of a third of the real residuals'."""
    task, covered, calls = Regression.named(name), [], []
    noise = (task.least / (len(task.x) - len(task.values))) ** 0.5 / 3
    for seed in range(runs):
        y = task.model(task.values, task.x) + np.random.default_rng(seed).normal(
            0, noise, len(task.x)
        )
        fitted, _ = _calibrated(task, y, seed)
        covered.append(
            (fitted.parameters.low <= task.values) & (task.values <= fitted.parameters.high)
        )
        calls.append(fitted.spent)
    return {
        "runs": runs,
        "intervals": int(np.size(covered)),
        "covered": int(np.sum(covered)),
        "calls": float(np.median(calls)),
    }


def run(bench: Bench) -> None:
    for name, seed in itertools.product(MODELS, range(bench.size(SEEDS, 1))):
        bench.cell(f"calibration/{name}/inbounds/{seed}", partial(ours, name, seed))
        if importlib.util.find_spec("dfols"):
            bench.peer_cell(f"calibration/{name}/dfo-ls/{seed}", partial(dfo_ls, name, seed))
    runs = bench.size(SYNTHETIC_RUNS, 2)
    for name in SET_ASIDE:
        bench.cell(f"calibration-intervals/{name}", partial(coverage, name, runs))

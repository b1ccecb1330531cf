"""The quick suite's problems. Each gives figures of which less is better, from one seed and the defaults."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import moocore
import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

import inbounds
from benchmarks.bench import Bench, timed
from benchmarks.problems.cantilever import cantilever
from benchmarks.problems.robust import CASES, NOISY, TOLERANCES, RobustTask
from benchmarks.problems.textbook import TEXTBOOK, two_bars
from benchmarks.suites import robust
from benchmarks.suites.repairs import Mending

SEEDS = 3
NEAR = 0.01  # of the optimum
LEAST_COSTS = {
    "bracket": 1_119.8,
    "column": 216.0,
}  # with every case run; and by SLSQP on real builds
RELIABLE_BEAM = np.array([2.75, 3.5])
Figures = dict[str, float]


def _study(task: Any, seed: int, **options: Any) -> inbounds.Study:
    usual = {"simulate": task.simulate, "rules": task.rules, "seed": seed, "progress": False}
    return inbounds.Study(inbounds.Space(task.columns), **usual | options)


def _percent_over(best: inbounds.Best, optimum: float) -> float:
    return 100 * (best.aims.iloc[0, 0] / optimum - 1) if len(best.rows) else np.inf


def _find(name: str, most_cost: float, seed: int) -> Figures:
    """Twenty designs within `most_cost` times the optimum. `crowding` is 1 over their mean distance."""
    task = TEXTBOOK[name]
    found = _study(task, seed, rules=[*task.rules, f"cost <= {most_cost * task.optimum}"]).find(20)
    ranges = {name: kind for name, kind in task.columns.items() if isinstance(kind, tuple)}
    shares = found.rows[list(ranges)] / np.ptp(list(ranges.values()), axis=1)
    return {"calls": found.spent, "crowding": 1 / pdist(shares).mean()}


def _calls_to_come_near(name: str, calls: int, seed: int) -> Figures:
    """A run that does not come within `NEAR` of the optimum counts as twice its budget."""
    task = TEXTBOOK[name]
    best = _study(task, seed).optimize(
        minimize="cost", calls=calls, stop_at=(1 + NEAR) * task.optimum
    )
    return {"calls": best.spent if _percent_over(best, task.optimum) <= 100 * NEAR else 2 * calls}


def _vessel(seed: int) -> Figures:
    best = _study(TEXTBOOK["vessel"], seed).optimize(minimize="cost", calls=50)
    over = _percent_over(best, TEXTBOOK["vessel"].optimum)
    return {"% over": over, "falsely settled": float(best.settled and over > 0.1)}


def _front(seed: int) -> Figures:
    """The share of the true front's hypervolume that is missing."""
    columns = {"a": (1e-5, 0.01), "b": (1e-5, 0.01), "y": (1.0, 3.0)}
    options = {"simulate": two_bars, "rules": "stress <= 1e5", "seed": seed, "progress": False}
    best = inbounds.Study(inbounds.Space(columns), **options).optimize(
        minimize=["volume", "stress"], calls=36
    )
    # On the front, both bars have the same stress.
    b, y = (
        each.ravel() for each in np.meshgrid(np.geomspace(1e-4, 0.01, 300), np.linspace(1, 3, 60))
    )
    even = pd.DataFrame({"a": b * np.hypot(4, y) / np.hypot(1, y) / 4, "b": b, "y": y})
    volume = partial(moocore.hypervolume, ref=[0.06, 1e5])
    return {
        "% missing": 100
        * (1 - volume(best.aims.to_numpy()) / volume(pd.DataFrame(two_bars(even)).to_numpy()))
    }


def _cases(seed: int) -> Figures:
    task = CASES["bracket"]
    best = _study(task, seed, **task.study).optimize(minimize="cost", calls=72)
    return {"% over": _percent_over(best, LEAST_COSTS["bracket"])}


def _tolerances(seed: int) -> Figures:
    """`failures` is the true failure rate over the allowed one."""
    task = TOLERANCES["column"]
    best = _study(task, seed, **task.study).optimize(
        minimize="cost", reliability=task.reliability, calls=48
    )
    share = robust.true_share(task, best.rows.iloc[0].to_numpy()) if len(best.rows) else 0
    return {
        "% over": _percent_over(best, LEAST_COSTS["column"]),
        "failures": (1 - share) / (1 - task.reliability),
    }


def _noise(seed: int) -> Figures:
    """In standard deviations of the noise."""
    task: RobustTask = NOISY["bowl"]
    best = _study(task, seed, simulate=robust.noisy(task, seed), noisy=True).optimize(
        minimize="cost", calls=40
    )
    errors = robust.errors("bowl", best.rows[:1], best.aims.cost[0])
    return {"regret": errors["regret"], "fails": errors["fails"], "error": abs(errors["bias"])}


def _repair(seed: int) -> Figures:
    """Three cantilevers of eight columns. `% farther` is than the least distance, in the mean."""
    case = Mending(task := cantilever(4), 3, seed)
    mended = _study(task, seed).repair(case.designs, calls=60)
    ratios = [mended.distances.get(i, np.inf) / case.least(i) for i in case.designs.index]
    return {"% farther": 100 * (np.mean(ratios) - 1), "calls": mended.spent}


def _reliability(seed: int) -> Figures:
    """The error and the interval's width are shares of the true failure rate."""
    task = TOLERANCES["beam"]
    found = _study(task, seed, **task.study).reliability(RELIABLE_BEAM, calls=24).iloc[0]
    truth = robust.true_share(task, RELIABLE_BEAM)
    return {
        "% error": 100 * abs(found.estimate - truth) / (1 - truth),
        "% width": 100 * (found.high - found.low) / (1 - truth),
        "misses": float(not found.low <= truth <= found.high),
    }


PROBLEMS: dict[str, Callable[[int], Figures]] = {
    "find-weld": partial(_find, "weld", 2.0),
    "find-mixed": partial(_find, "strut", 1.5),
    "spring": partial(_calls_to_come_near, "spring", 60),
    "weld": partial(_calls_to_come_near, "weld", 60),
    "waves": partial(_calls_to_come_near, "waves", 40),
    "mixed": partial(_calls_to_come_near, "strut", 50),
    "wide": partial(_calls_to_come_near, "steps-10", 100),
    "vessel": _vessel,
    "two-aims": _front,
    "cases": _cases,
    "tolerances": _tolerances,
    "noise": _noise,
    "repair": _repair,
    "reliability": _reliability,
}


def measure(name: str, seed: int) -> Figures:
    with warnings.catch_warnings(action="ignore"):
        figures, seconds = timed(partial(PROBLEMS[name], seed))
    return {key: float(value) for key, value in figures.items()} | {"seconds": seconds}


def run(bench: Bench) -> None:
    for name in PROBLEMS:
        for seed in range(bench.size(SEEDS, 1)):
            bench.cell(f"quick/{name}/{seed}", partial(measure, name, seed))

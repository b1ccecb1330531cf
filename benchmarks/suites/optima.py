"""`optimize` beside its peers, each with the same calls and seeds, and no limit on its time."""

import contextlib
import importlib.util
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

import inbounds
from benchmarks.bench import Bench
from benchmarks.peers.optimisers import PEERS, Optimiser, nsga2, slsqp
from benchmarks.problems.optima import OURS, SET_ASIDE, TUNED, from_bocode, task_named
from benchmarks.problems.optimum import OutOfCalls, Task, Trace
from inbounds.search.front import unbeaten

SEEDS, NEAR = 3, 0.01


def _least_truss(task: Task, rounds: int) -> float:
    """A truss's weight is linear in its areas, and its limits nearly so in their reciprocals."""
    low, high = np.array(list(task.columns.values())).T
    areas, step = np.sqrt(low * high), 1e-2

    def measured(points: np.ndarray) -> np.ndarray:
        outputs = task.simulate(rows := pd.DataFrame(points, columns=list(task.columns)))
        return np.column_stack([outputs.f0, task.excesses(rows, outputs)])

    planes, best = [], np.inf  # the last few are kept, since a limit may be the larger of two
    for reach in np.geomspace(3, 1.1, rounds):
        found = measured(areas * (1 + step * np.eye(len(areas) + 1)[:, 1:]))
        slopes, unit = (found[1:] - found[0]).T / step, abs(found[:, 1:]).max(0) + 1e-12
        weights, falls = slopes[0] / slopes[0].sum(), slopes[1:] * (1 + step) / unit[:, None]
        planes = [*planes[-2:], (falls * areas, found[0, 1:] / unit + falls.sum(1))]
        inverse = optimize.minimize(
            lambda x, weights=weights: (weights @ (1 / x), -weights / x**2),
            np.ones(len(areas)),
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds((areas / high).clip(1 / reach), (areas / low).clip(max=reach)),
            constraints=[optimize.LinearConstraint(a / areas, lb=b) for a, b in planes],
            options={"maxiter": 60, "ftol": 1e-8},
        ).x
        areas = (areas / inverse).clip(low, high)
        scaled = measured((areas * (1 + np.geomspace(1e-4, 1, 24))[:, None]).clip(low, high))
        best = scaled[(scaled[:, 1:] <= 0).all(1), 0].min(initial=best)
    return float(best)


def traced(task: Task, optimiser: Optimiser, trace: Trace, seed: int) -> dict[str, Any]:
    with contextlib.suppress(OutOfCalls):
        optimiser(task, trace, seed)
    return trace.saved()


def ours(task: Task, trace: Trace, seed: int) -> None:
    data = inbounds.Space(task.columns) if task.examples is None else task.examples
    study = inbounds.Study(data, simulate=trace, rules=task.rules, seed=seed, progress=False)
    stop_at = trace.good_enough if np.isfinite(trace.good_enough) else None
    study.optimize(minimize=task.aims, calls=trace.most_calls, stop_at=stop_at)


def _best_known(task: Task, name: str) -> dict[str, Any]:
    """The best value, or the front, of runs with far more calls: by NSGA-II, SLSQP and inbounds."""
    if name == "truss-72":
        return {"front": [[_least_truss(from_bocode(TUNED[name][0], 0, np.inf), 18)]]}
    runs = [(partial(nsga2, population=200), 40_000)]
    if len(task.aims) == 1:
        runs += [(slsqp, 3_000), (ours, 150)]
    found = [traced(task, optimiser, Trace(task, calls), 9) for optimiser, calls in runs]
    points = np.array([step[1:] for run in found for step in run["steps"]])
    front = points[unbeaten(points)].tolist()
    return {"front": front[:: max(1, len(front) // 200)]}


def _good_enough(bench: Bench, task: Task, name: str) -> float:
    """Only the calls to come near the best known value are published, so a run may end there."""
    if name in OURS or bench.quick:
        return -np.inf
    front = bench.reference(f"best-known/{name}", partial(_best_known, task, name))["front"]
    least = min(front)[0]
    return least + NEAR * abs(least) if len(task.aims) == 1 else -np.inf


def _measure(bench: Bench, name: str, optimiser: Optimiser, seed: int) -> dict[str, Any]:
    task = task_named(name, bench.data)
    trace = Trace(task, bench.size(task.calls, 24), _good_enough(bench, task, name))
    return traced(task, optimiser, trace, seed)


def _optimisers(name: str) -> dict[str, Optimiser]:
    """BoTorch takes the longest, so it runs only on the problems that were set aside."""
    peers = dict(PEERS) if importlib.util.find_spec("bocode") else {}
    if name not in SET_ASIDE:
        peers.pop("botorch", None)
    if name == "brake":  # it has two aims
        peers.pop("slsqp", None)
    return {"inbounds": ours} | peers


def run(bench: Bench) -> None:
    names = [*SET_ASIDE, *TUNED] if importlib.util.find_spec("bocode") else []
    for name in [*names, "amplifier", *(["airfoils"] if bench.data else [])]:
        for title, optimiser in _optimisers(name).items():
            cell = bench.peer_cell if title in PEERS else bench.cell
            for seed in range(bench.size(SEEDS, 1)):
                measure = partial(_measure, bench, name, optimiser, seed)
                cell(f"optima/{name}/{title}/{seed}", measure)

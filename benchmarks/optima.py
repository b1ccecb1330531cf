"""`optimize` beside its peers. It needs `bocode`, so it runs in their environment: `make optima`."""

import contextlib
import importlib.util
import resource
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import inbounds
from benchmarks.bench import Bench
from benchmarks.optima_peers import PEERS, nsga2, slsqp
from benchmarks.optima_tasks import OURS, SET_ASIDE, TUNED, OutOfCalls, Task, Trace, task_named
from benchmarks.simulators import by_xfoil
from inbounds.search.front import unbeaten

PEER_SECONDS = 150  # of thinking, after which a peer is stopped
SEEDS = 5


def _peer(bench: Bench, name: str, peer: str, seed: int) -> dict[str, Any]:
    task = task_named(name, bench.data)
    trace = Trace(task, bench.size(task.calls, 24), PEER_SECONDS)
    with contextlib.suppress(OutOfCalls), warnings.catch_warnings(action="ignore"):
        PEERS[peer](task, trace, seed)
    return trace.saved()


def _reference(bench: Bench, name: str) -> dict[str, Any]:
    """The best value, or the front, with far more calls: by SLSQP for a truss, and else by NSGA-II."""
    task = task_named(name, bench.data)
    solve, calls = (slsqp, 5_000) if "truss" in name else (partial(nsga2, population=200), 40_000)
    trace = Trace(task, bench.size(calls // 4 if name == "truss-10" else calls, 400))
    with contextlib.suppress(OutOfCalls), warnings.catch_warnings(action="ignore"):
        solve(task, trace, 0)
    points = np.array([step[1:] for step in trace.saved()["steps"]])
    front = points[unbeaten(points)].tolist()
    return {"front": front[:: max(1, len(front) // 200)]}


def _inbounds(bench: Bench, name: str, seed: int) -> dict[str, Any]:
    task = task_named(name, bench.data)
    data = inbounds.Space(task.columns) if task.examples is None else task.examples
    trace = Trace(task, bench.size(task.calls, 24))
    options = {"max_queries": trace.most_calls, "settings": bench.settings(), "progress": False}
    with warnings.catch_warnings(action="ignore"):
        best = inbounds.optimize(
            data, minimize=task.aims, simulate=trace, rules=task.rules, seed=seed, **options
        )
    return trace.saved() | (_airfoil_checks(task, best) if name == "airfoils" else {})


def _airfoil_checks(task: Task, best: inbounds.Best) -> dict[str, Any]:
    """The best design beside the best example, by XFOIL too, and how far each is from the mean."""
    gains = task.simulate(task.examples).lift_to_drag.to_numpy()
    pair = pd.concat([task.examples.iloc[[gains.argmax()]], best.rows[:1]], ignore_index=True)
    centred = pd.concat([pair, task.examples]) - task.examples.mean()
    distances = (centred @ np.linalg.inv(task.examples.cov()) * centred.to_numpy()).sum(axis=1)
    return {
        "neuralfoil": [gains.max().round(1), round(best.outputs.lift_to_drag[0], 1)],
        "xfoil": [None if np.isnan(x) else round(x, 1) for x in by_xfoil(pair).lift_to_drag],
        "nearer_examples": float((distances.iloc[2:] < distances.iloc[1]).mean()),
        "shapes": pair.round(4).to_numpy().tolist(),
    }


def _growth(bench: Bench) -> dict[str, Any]:
    """Thinking as the calls mount, on 64 columns: the least weight whose flexibility is limited."""
    stiffness = np.linspace(1, 9, 64)

    def simulate(rows: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({"weight": rows.sum(axis=1), "sag": (stiffness / rows).sum(axis=1)})

    columns = {f"x{i}": (0.1, 10.0) for i in range(64)}
    task = Task(columns, simulate, ["weight"], ["sag <= 100"], lambda _, y: y[["sag"]] - 100, 2_000)
    trace = Trace(task, bench.size(task.calls, 30))
    options = {"max_queries": trace.most_calls, "progress": False}
    best = inbounds.optimize(
        inbounds.Space(columns), minimize="weight", simulate=trace, rules=task.rules, **options
    )
    return {
        "seconds_by_tens": trace.saved()["seconds_by_tens"],
        "above_optimum": best.outputs.weight[0] / (np.sqrt(stiffness).sum() ** 2 / 100) - 1,
        "peak_mib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1_024,
    }


def run(bench: Bench) -> None:
    theirs = [*TUNED, *SET_ASIDE] if importlib.util.find_spec("bocode") else []
    ours = [name for name in OURS if bench.data or name == "amplifier"]
    bench.cell("thinking/64-columns", partial(_growth, bench))
    for name in theirs:
        bench.cell(f"best-known/{name}", partial(_reference, bench, name))
    for seed in range(bench.size(SEEDS, 1)):
        for name in [*theirs, *ours]:
            bench.cell(f"optima/{name}/inbounds/{seed}", partial(_inbounds, bench, name, seed))
            for peer in PEERS if theirs else ():
                if peer != "slsqp" or name not in ("brake", "weld-front"):  # it has one aim
                    bench.cell(
                        f"optima/{name}/{peer}/{seed}", partial(_peer, bench, name, peer, seed)
                    )

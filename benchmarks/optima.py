"""`optimize` beside its peers. It needs `bocode`, so it runs in their environment: `make optima`."""

import contextlib
import importlib.util
import warnings
from functools import partial
from typing import Any

import numpy as np

import inbounds
from benchmarks.bench import Bench
from benchmarks.optima_peers import PEERS, nsga2, slsqp
from benchmarks.optima_tasks import OURS, SET_ASIDE, TUNED, OutOfCalls, Trace, task_named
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
        inbounds.optimize(
            data, minimize=task.aims, simulate=trace, rules=task.rules, seed=seed, **options
        )
    return trace.saved()


def run(bench: Bench) -> None:
    theirs = [*TUNED, *SET_ASIDE] if importlib.util.find_spec("bocode") else []
    ours = [name for name in OURS if bench.data or name == "amplifier"]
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

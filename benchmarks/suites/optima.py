"""`optimize` beside its peers. It needs `bocode`, so it runs in their environment: `make optima`."""

import contextlib
import importlib.util
import resource
import warnings
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

import inbounds
from benchmarks.bench import Bench
from benchmarks.peers.optimisers import PEERS, nsga2
from benchmarks.problems.optima import LARGE, OURS, SET_ASIDE, TUNED, from_bocode, task_named
from benchmarks.problems.optimum import OutOfCalls, Task, Trace
from benchmarks.problems.simulators import by_xfoil
from inbounds.search.front import unbeaten

PEER_SECONDS = 150  # of thinking, after which a peer is stopped, except on the problems set aside
SEEDS = 3
ARRIVED = {"steps": 0.0004} | dict.fromkeys(LARGE, -np.inf)  # the gap at which a run ends
USUAL_GAP = 0.005


def _good_enough(bench: Bench, name: str) -> float:
    """Only the calls to come near the best known value are published, so a run need go no further."""
    known = np.array(best_known(bench.read("best-known"), name))
    if known.shape[1:] != (1,):
        return -np.inf
    return known.min() + abs(known.min()) * ARRIVED.get(name, USUAL_GAP)


def best_known(cells: dict[str, Any], name: str) -> list[list[float]]:
    """The aims that the long runs on a task reached."""
    return [
        aims for key, row in cells.items() if key.partition("/")[0] == name for aims in row["front"]
    ]


def _peer(bench: Bench, name: str, peer: str, seed: int) -> dict[str, Any]:
    task = task_named(name, bench.data)
    seconds = np.inf if name in SET_ASIDE else PEER_SECONDS
    trace = Trace(task, bench.size(task.calls, 24), seconds, _good_enough(bench, name))
    with contextlib.suppress(OutOfCalls), warnings.catch_warnings(action="ignore"):
        PEERS[peer](task, trace, seed)
    return trace.saved()


def _least_size(task: Task, iterations: int) -> float:
    """In the logarithms of the columns, with every limit apart, and differences that float32 can show."""
    low, high = np.log(np.array(list(task.columns.values()))).T

    def measured(points: np.ndarray) -> np.ndarray:
        rows = pd.DataFrame(np.exp(points), columns=list(task.columns))
        outputs = task.simulate(rows)
        return np.column_stack([np.log(outputs.f0), -task.excesses(rows, outputs)])

    units, step = np.append(1, abs(measured(high[None])[0, 1:])), 2e-3

    @lru_cache(2)
    def at(point: bytes, with_slopes: bool) -> np.ndarray:
        x = np.frombuffer(point)
        found = measured(x + step * np.eye(len(x) + 1)[: None if with_slopes else 1, 1:]) / units
        return np.ascontiguousarray((found[1:] - found[0]).T / step) if with_slopes else found[0]

    found = optimize.minimize(
        lambda x: at(x.tobytes(), False)[0],
        high - 0.3,
        jac=lambda x: at(x.tobytes(), True)[0],
        method="SLSQP",
        bounds=optimize.Bounds(low, high),
        constraints={
            "type": "ineq",
            "fun": lambda x: at(x.tobytes(), False)[1:],
            "jac": lambda x: at(x.tobytes(), True)[1:],
        },
        options={"maxiter": iterations, "ftol": 1e-9},
    )
    return float(np.exp(found.fun)) if at(found.x.tobytes(), False)[1:].min() > -1e-4 else np.inf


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


def _reference(bench: Bench, name: str) -> dict[str, Any]:
    """The best value, or the front, with far more calls: by SLSQP for sizes, and else by NSGA-II."""
    task = task_named(name, bench.data)
    if name == "truss-72":
        return {
            "front": [[_least_truss(from_bocode(TUNED[name][0], 0, np.inf), bench.size(18, 1))]]
        }
    if "truss" in name or name == "steps":
        whole = from_bocode(TUNED[name][0], 0, np.inf) if name in TUNED else task
        return {"front": [[_least_size(whole, bench.size(150, 2))]]}
    solve, trace = partial(nsga2, population=200), Trace(task, bench.size(40_000, 400))
    with contextlib.suppress(OutOfCalls), warnings.catch_warnings(action="ignore"):
        solve(task, trace, 0)
    points = np.array([step[1:] for step in trace.saved()["steps"]])
    front = points[unbeaten(points)].tolist()
    return {"front": front[:: max(1, len(front) // 200)]}


def _whole_run(bench: Bench, name: str) -> dict[str, Any]:
    """Our own best with the whole budget, which is often better than NSGA-II's."""
    return {"front": [_inbounds(bench, name, 0, -np.inf)["steps"][-1][1:]]}


def _inbounds(bench: Bench, name: str, seed: int, enough: float) -> dict[str, Any]:
    task = task_named(name, bench.data)
    data = inbounds.Space(task.columns) if task.examples is None else task.examples
    trace = Trace(task, bench.size(task.calls, 24))
    options = {"max_queries": trace.most_calls, "settings": bench.settings(), "progress": False}
    if np.isfinite(enough):
        options["stop_at"] = enough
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


def _growth(bench: Bench, columns: int, limits: int) -> dict[str, Any]:
    """Thinking as the calls mount: the least weight, where each of many flexibilities is limited."""
    rng = np.random.default_rng(0)
    shares = rng.random((limits, columns)) ** 8

    def simulate(rows: pd.DataFrame) -> pd.DataFrame:
        sags = pd.DataFrame((1 / rows.to_numpy()) @ shares.T / shares.sum(1) - 0.5).add_prefix("g")
        return sags.assign(f0=rows.sum(axis=1).to_numpy())

    ranges = {f"x{i}": (0.1, 10.0) for i in range(columns)}
    rules = [f"g{i} <= 0" for i in range(limits)]
    task = Task(ranges, simulate, ["f0"], rules, lambda _, y: y.filter(like="g").to_numpy(), 2_000)
    trace = Trace(task, bench.size(task.calls, 30))
    options = {"max_queries": trace.most_calls, "progress": False}
    best = inbounds.optimize(
        inbounds.Space(ranges), minimize="f0", simulate=trace, rules=task.rules, **options
    )
    return {
        "seconds_by_tens": trace.saved()["seconds_by_tens"],
        "above_optimum": best.outputs.f0[0] / _least_size(task, 150) - 1,
        "peak_mib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1_024,
    }


def run(bench: Bench) -> None:
    theirs = [*TUNED, *SET_ASIDE, *LARGE] if importlib.util.find_spec("bocode") else []
    ours = [name for name in OURS if bench.data or name in ("steps", "amplifier")]
    bench.cell("thinking/30-columns", partial(_growth, bench, *bench.size((30, 80), (3, 4))))
    for name in [*theirs, "steps"]:
        if name != "wind-farm":  # it has many optima, and no method is known to find the best
            bench.cell(f"best-known/{name}", partial(_reference, bench, name))
        if name not in ("brake", "weld-front", *LARGE):
            bench.cell(f"best-known/{name}/inbounds", partial(_whole_run, bench, name))
    for seed in range(bench.size(SEEDS, 1)):
        for name in [*theirs, *ours]:
            ours_cell = partial(_inbounds, bench, name, seed, _good_enough(bench, name))
            bench.cell(f"optima/{name}/inbounds/{seed}", ours_cell)
            for peer in PEERS if theirs else ():
                if peer != "slsqp" or name not in ("brake", "weld-front"):  # it has one aim
                    bench.cell(
                        f"optima/{name}/{peer}/{seed}", partial(_peer, bench, name, peer, seed)
                    )

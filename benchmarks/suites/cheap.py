"""Real calls to come within 1 % of the least cost: with a cheap model, without, and with a bad one."""

import contextlib
import importlib.util
import shutil
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.bench import Bench
from benchmarks.peers.multi_fidelity import PEERS, Budget
from benchmarks.problems.optimum import OutOfCalls
from benchmarks.problems.pairs import CONSTRAINED, MF2, PAIRS, Pair

SEEDS, NEAR = 3, 0.01
SPOILED = ["steps", "plate", "truss"]
TOO_SLOW = [("smt", "hartmann6")]  # over ten minutes a seed, at any useful budget
PROGRAMS = {"meshes": "ccx", "sections": "xfoil"}


def allowance(pair: Pair) -> int:
    """Cheap calls, where we are compared with peers, whose time grows as their cube."""
    return 40 + 10 * len(pair.columns)


def _over(cost: float, least: float) -> float:
    return 100 * (cost - least) / abs(least)


def ours(
    pair: Pair, seed: int, least: float, cheap_calls: int | None = None, **options: Any
) -> dict:
    best = pair.study(seed=seed, **options).optimize(
        minimize=pair.aim,
        calls=pair.calls,
        cheap_calls=cheap_calls,
        stop_at=least + NEAR * abs(least),
    )
    over = _over(best.aims.iloc[0, 0], least) if len(best.rows) else None
    return {"calls": best.spent, "cheap_calls": best.cheap_calls, "over": over}


def theirs(peer: Callable[..., None], pair: Pair, seed: int, least: float) -> dict[str, Any]:
    (low, high), costs, cheap_costs = np.array(list(pair.columns.values())).T, [], []

    def run(model: Callable, found: list[float], unit: np.ndarray) -> float:
        rows = pd.DataFrame([low + unit.clip(0, 1) * (high - low)], columns=list(pair.columns))
        found.append(float(model(rows)["cost"][0]))
        if costs and (len(costs) >= pair.calls or _over(min(costs), least) <= 100 * NEAR):
            raise OutOfCalls
        return found[-1]

    with contextlib.suppress(OutOfCalls):
        models = partial(run, pair.real, costs), partial(run, pair.cheap, cheap_costs)
        peer(*models, Budget(len(low), pair.calls, allowance(pair)), seed)
    return {"calls": len(costs), "cheap_calls": len(cheap_costs), "over": _over(min(costs), least)}


def best_known(name: str) -> dict[str, float]:
    """By SLSQP or, for a real solver, the better of two long searches with and without the cheap model."""
    pair = PAIRS[name]()
    if name not in PROGRAMS:
        return {"cost": pair.least_cost()}
    searches = pair.study(seed=9), pair.study(seed=9, cheap=None)
    found = (each.optimize(minimize=pair.aim, calls=pair.calls, patience=15) for each in searches)
    return {"cost": min(each.aims.iloc[0, 0] for each in found)}


def _ways(name: str) -> dict[str, Callable[[Pair, int, float], dict[str, Any]]]:
    ways = {"without": partial(ours, cheap=None)}
    if name not in MF2:
        ways["with"] = ours
    if name in SPOILED:
        ways["unrelated"] = lambda pair, *rest: ours(pair.unrelated(), *rest)
    if name in MF2:
        ways["with"] = lambda pair, *rest: ours(pair, *rest, allowance(pair))
        for title, (module, peer) in PEERS.items():
            if importlib.util.find_spec(module) and (title, name) not in TOO_SLOW:
                ways[title] = partial(theirs, peer)
    return ways


def _can_run(name: str) -> bool:
    if name in PROGRAMS:
        return bool(shutil.which(PROGRAMS[name]))
    return name in CONSTRAINED or bool(importlib.util.find_spec("mf2"))


def run(bench: Bench) -> None:
    def measure(name: str, way: Callable[..., dict[str, Any]], seed: int) -> dict[str, Any]:
        least = bench.reference(f"cheap-least/{name}", partial(best_known, name))
        return way(PAIRS[name](), seed, least["cost"])

    for name in filter(_can_run, bench.size(list(PAIRS), [])):
        for title, way in _ways(name).items():
            cell = bench.peer_cell if title in PEERS else bench.cell
            for seed in range(SEEDS):
                cell(f"cheap/{name}/{title}/{seed}", partial(measure, name, way, seed))

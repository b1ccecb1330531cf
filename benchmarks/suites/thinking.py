"""The seconds that an optimiser spends choosing each call, on one thread of an idle machine."""

from functools import partial
from importlib.util import find_spec

from benchmarks.bench import Bench, threads, wall
from benchmarks.peers.optimisers import optuna_gp
from benchmarks.problems.optima import task_named
from benchmarks.problems.optimum import Trace
from benchmarks.suites.optima import ours, traced

PROBLEMS, CALLS = ["compressor", "car"], 40


def _seconds_per_call(name: str, seed: int) -> dict[str, float]:
    """The simulators are formulas, so the time is nearly all the optimiser's."""
    task, found = task_named(name, None), {}
    for title, optimiser in {"inbounds": ours, "optuna": optuna_gp}.items():
        with threads(1):
            run, seconds = wall(partial(traced, task, optimiser, Trace(task, CALLS), seed))
        found[title] = seconds / run["queries"]
    return found


def run(bench: Bench) -> None:
    for name in PROBLEMS if find_spec("bocode") and not bench.quick else ():
        for seed in range(3):
            bench.cell(f"thinking/{name}/{seed}", partial(_seconds_per_call, name, seed))

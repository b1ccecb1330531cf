"""The suites of each wing, and how several processes share them."""

import importlib
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from benchmarks.bench import Bench, threads

WINGS = {
    "study": [
        *("optima", "cheap", "curves", "calibration", "repairs", "robust", "limit_states"),
        *("find", "thinking", "queue"),
    ],
    "generator": [
        *("fit", "coverage", "budget", "tables", "frames"),
        *("paper", "studies", "digits", "robustness", "speed"),
    ],
    "quick": ["quick"],
}
TIMED = "thinking", "queue", "speed"  # these run last, with nothing beside them


def _run(bench: Bench, suites: list[str]) -> None:
    for suite in suites:
        importlib.import_module(f"benchmarks.suites.{suite}").run(bench)


def _run_on_one_thread(bench: Bench, suites: list[str]) -> None:
    with threads(1):
        _run(bench, suites)


def run(bench: Bench, suites: list[str], processes: int) -> None:
    """Every process goes through the same cells, and passes over those that another has claimed."""
    untimed = [suite for suite in suites if suite not in TIMED]
    with ProcessPoolExecutor(processes, get_context("spawn")) as pool:
        others = [pool.submit(_run_on_one_thread, bench, untimed) for _ in range(processes - 1)]
        _run_on_one_thread(bench, untimed)
        for other in others:
            other.result()
    _run(bench, [suite for suite in suites if suite in TIMED])

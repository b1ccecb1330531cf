"""The frame tasks, beside SDV's GaussianCopula and TVAE. SDV has its own environment: `make peers`."""

import importlib.util
import warnings
from functools import partial
from typing import Any

import numpy as np

from benchmarks.bench import Bench, timed
from benchmarks.scoring import score_table
from benchmarks.suites.budget import measure, problem
from benchmarks.suites.tables import sdv_samples


def _sdv(bench: Bench, task: str, name: str) -> dict[str, Any]:
    data, held_out, valid = problem(bench, task, 0)
    np.random.seed(0)
    with warnings.catch_warnings(action="ignore"):
        samples, seconds = timed(lambda: sdv_samples(data, name, 10_000, most_levels=3))
    return score_table(samples, data, held_out, valid) | {"queries": 0, "seconds": seconds}


def run(bench: Bench) -> None:
    if not bench.data:
        return
    bench.cell("peers/frames/inbounds", partial(measure, bench, "frames", 0))
    for name in ["GaussianCopula", "TVAE"] if importlib.util.find_spec("sdv") else []:
        bench.peer_cell(f"peers/frames/{name}", partial(_sdv, bench, "frames", name))

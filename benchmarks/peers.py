"""The frame tasks, beside SDV's GaussianCopula and TVAE. SDV has its own environment: `make peers`."""

import importlib.util
import warnings
from functools import partial
from typing import Any

import numpy as np

from benchmarks.bench import Bench, timed
from benchmarks.budget import measure, problem
from benchmarks.scoring import score_table


def _sdv(bench: Bench, task: str, name: str) -> dict[str, Any]:
    from sdv import metadata, single_table

    data, held_out, valid = problem(bench, task, 0)
    np.random.seed(0)
    with warnings.catch_warnings(action="ignore"):
        columns = {
            c: {"sdtype": "categorical" if data[c].nunique() <= 3 else "numerical"} for c in data
        }
        described = metadata.Metadata.load_from_dict({"tables": {"frames": {"columns": columns}}})
        synthesizer = getattr(single_table, f"{name}Synthesizer")(described)
        _, seconds = timed(lambda: synthesizer.fit({"frames": data}))
        samples = synthesizer.sample(10_000)["frames"]
    return score_table(samples, data, held_out, valid) | {"queries": 0, "seconds": seconds}


def run(bench: Bench) -> None:
    for task in ["frames", "frames-geometry"] * bool(bench.data):
        bench.cell(f"peers/{task}/inbounds", partial(measure, bench, task, 0))
        for name in ["GaussianCopula", "TVAE"] * bool(importlib.util.find_spec("sdv")):
            bench.cell(f"peers/{task}/{name}", partial(_sdv, bench, task, name))

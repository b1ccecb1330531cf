"""Sharing the machine: how busy the workers are kept, threads under load, and memory over calls."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import inbounds
from benchmarks.bench import Bench, wall
from benchmarks.problems.sleepy import Sleepy
from inbounds.demo import simulator
from inbounds.demo.walkthrough import RULES, sketches

MEDIAN_SECONDS = 2.0  # of a call


def _run(bench: Bench, verb: str, size: int, seed: int, **how: Any) -> dict[str, Any]:
    """From the examples to the result, the flow's training included. One worker does not sleep."""
    with tempfile.TemporaryDirectory() as folder:
        log, workers = Path(folder, "log"), how.get("workers", 0)
        sleepy = Sleepy(log, bench.size(MEDIAN_SECONDS, 0.06) if workers else 0)
        options = {"simulate": inbounds.Checker(sleepy, **how), "seed": seed, "progress": False}
        options |= {"settings": bench.settings(), "rules": RULES if verb == "find" else RULES[1:3]}
        examples, size = sketches(1_500, seed=2), bench.size(size, 20)
        if verb == "find":
            result, seconds = wall(partial(inbounds.find, examples, size, **options))
            rows = result.rows
        else:
            result, seconds = wall(partial(inbounds.fit, examples, max_queries=size, **options))
            rows = result.sample(5_000, 1)
        busy = np.loadtxt(log, ndmin=1).sum() / workers / seconds if workers else None
    passed = rows.join(simulator.simulate(rows)).eval(" and ".join(options["rules"]))
    spread = (rows.std(numeric_only=True) / examples.std(numeric_only=True)).mean()
    figures = {"violations": 1 - float(passed.mean()), "spread": float(spread), "busy": busy}
    return figures | {"queries": result.queries, "seconds": seconds if workers else None}


def _on_dask(bench: Bench, designs: int, seed: int) -> dict[str, Any]:
    from distributed import Client

    layout = {"n_workers": 2, "threads_per_worker": 32}
    with Client(**layout, host="127.0.0.1", dashboard_address=None) as client:
        return _run(
            bench, "find", designs, seed, workers=64, executor=client.get_executor(pure=False)
        )


def _python(code: str, **variables: str) -> Any:
    """What `code` prints as JSON, in a fresh process with none of our thread settings."""
    own = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    command = [sys.executable, "-c", code]
    return json.loads(subprocess.check_output(command, env=own | variables, text=True))


_SHORT_FIT = """
import time, numpy as np, inbounds
x, settings = np.random.default_rng(0).normal(size=(2_000, {columns})), inbounds.Settings(flow_steps={steps})
fit, start = inbounds.fit, time.perf_counter()
fit(x, progress=False, settings=settings).sample(20_000)
print(time.perf_counter() - start)
"""


def _threads(bench: Bench, columns: int, loaded: bool) -> dict[str, Any]:
    """The best of three, with one thread, with PyTorch's usual number, and by default."""
    code, cores = _SHORT_FIT.format(columns=columns, steps=bench.size(300, 3)), os.cpu_count() or 1
    spin = [sys.executable, "-c", "while True: pass"]
    load = [subprocess.Popen(spin) for _ in range(cores if loaded else 0)]
    ways = {"one": {"OMP_NUM_THREADS": "1"}, "default": {}}
    ways |= {} if loaded else {"all": {"OMP_NUM_THREADS": str(cores)}}
    try:
        runs = [{k: _python(code, **v) for k, v in ways.items()} for _ in range(bench.size(3, 1))]
    finally:
        for process in load:
            process.kill()
            process.wait()
    return {way: min(run[way] for run in runs) for way in ways}


_MANY_IMAGES = """
import json, resource, numpy as np, inbounds
images = np.random.default_rng(0).integers(0, 256, (500, 1, 28, 28), dtype=np.uint8)
small = dict(flow_steps=20, width=2, steps=2, t0=0.5)
settings = inbounds.Settings(**small, weight=1.0, constraint_steps={calls} // 64)
model = inbounds.fit(
    images, lambda x: x[:, 0, 0, 0] > 60, method="fm-re", target=0.01, max_queries={calls},
    settings=settings, progress=False,
)
print(json.dumps([model.queries, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024]))
"""


def _memory(bench: Bench, calls: int) -> dict[str, Any]:
    code = _MANY_IMAGES.format(calls=bench.size(calls, 2_000))
    return dict(zip(("queries", "peak_mib"), _python(code, OMP_NUM_THREADS="1"), strict=True))


def run(bench: Bench) -> None:
    for seed in range(bench.size(3, 1)):
        for verb, size in (("find", 200), ("fit", 300)):
            bench.cell(f"busy/{verb}/serial/{seed}", partial(_run, bench, verb, size, seed))
            bench.cell(f"busy/{verb}/six/{seed}", partial(_run, bench, verb, size, seed, workers=6))
    bench.cell("busy/many/serial/0", partial(_run, bench, "find", 3_000, 0))
    bench.cell("busy/many/dask/0", partial(_on_dask, bench, 3_000, 0))
    for columns in (10, 40):
        for load in ("idle", "loaded"):
            bench.cell(
                f"threads/{columns}-columns/{load}",
                partial(_threads, bench, columns, load == "loaded"),
            )
    for calls in (200_000, 2_000_000):
        bench.cell(f"memory/{calls}", partial(_memory, bench, calls))

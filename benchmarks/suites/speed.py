"""Speed, as ratios within one run, and memory. Run it on an idle machine: it uses wall time."""

import subprocess
import sys
import time
from functools import partial
from typing import Any

import numpy as np
import torch
from flow_matching.solver import ODESolver

import inbounds
from benchmarks.bench import Bench, wall
from benchmarks.problems.synthetic import PAPER
from benchmarks.suites.paper import plain_model, scored, training_rows
from benchmarks.suites.race import race

STEPS = [75, 16, 12, 10, 8, 6]


def _refitted(bench: Bench, name: str, **chosen: Any) -> inbounds.Model:
    settings = inbounds.Settings(**chosen | bench.size({}, {"constraint_steps": 4}))
    plain = plain_model(bench, name)[0]
    return inbounds.fit(training_rows(bench, name), base=plain, progress=False, settings=settings)


def _solve(model: inbounds.Model, n: int) -> torch.Tensor:
    """Euler steps of the `flow_matching` solver, on the model's network and time grid."""
    flow, noise = model._sampler.flow, torch.randn(n, *model._sampler.encoding.shape)
    solver = ODESolver(lambda x, t: flow.plain(x, t.expand(len(x))))
    return solver.sample(noise, None, "euler", time_grid=torch.tensor(flow.times))


def _fastest(bench: Bench, repeats: int, works: dict[str, Any]) -> dict[str, float]:
    """Each one's best time for 10⁵ rows. They take turns, so that a slow spell hits them alike."""
    rows = bench.size(100_000, 500)
    turns = [
        [wall(partial(work, rows))[1] for work in works.values()]
        for _ in range(bench.size(repeats, 1))
    ]
    return dict(zip(works, np.min(turns, 0).tolist(), strict=True))


def _sampling(bench: Bench, name: str) -> dict[str, Any]:
    model = plain_model(bench, name)[0]
    return _fastest(bench, 5, {"ours": model.sample, "solver": partial(_solve, model)})


def _fewer_steps(bench: Bench) -> dict[str, Any]:
    models = {steps: _refitted(bench, "ball-20", steps=steps) for steps in STEPS}
    works = {f"{steps}/seconds": model.sample for steps, model in models.items()}
    result = _fastest(bench, 2, works | {"solver/seconds": partial(_solve, models[75])})
    for steps, model in models.items():
        quality = scored(bench, "ball-20", model.sample, 20)
        result |= {f"{steps}/{key}": quality[key] for key in ("swd", "violations", "edge_mass")}
    return result


def _distilled(bench: Bench, name: str) -> dict[str, Any]:
    models, result = {"16": plain_model(bench, name)[0]}, {}
    for steps in (4, 3):
        model, seconds = wall(partial(_refitted, bench, name, distil=steps))
        models[str(steps)], result[f"{steps}/cost"] = model, seconds
    works = {f"{steps}/seconds": model.sample for steps, model in models.items()}
    result |= _fastest(
        bench, 3, works | {"solver/seconds": partial(_solve, _refitted(bench, name, steps=75))}
    )
    for steps, model in models.items():
        # True rows of the 40 columns are slow to draw.
        quality = scored(bench, name, model.sample, 20 if name in PAPER else 3)
        result |= {f"{steps}/{key}": quality[key] for key in ("swd", "violations")}
    return result


def _process(code: str) -> dict[str, Any]:
    """Run `code` in a new interpreter, for its time and its own peak memory."""
    peak = "\nprint([line for line in open('/proc/self/status') if 'VmHWM' in line][0])"
    done, seconds = wall(
        partial(
            subprocess.run, [sys.executable, "-c", code + peak], check=True, capture_output=True
        )
    )
    return {"seconds": seconds, "peak_mib": int(done.stdout.split()[-2]) // 1024}


def _writing(bench: Bench, rows: int) -> dict[str, Any]:
    """With a small network, so that the writer's share of the time shows."""
    small = inbounds.Settings(width=32, depth=1, steps=6, flow_steps=100)
    model, output = bench.cache / "small.safetensors", bench.cache / "rows.csv"
    inbounds.fit(training_rows(bench, "2-boxes"), progress=False, settings=small).save(model)
    arguments = ["sample", str(model), "-n", str(bench.size(rows, 100)), "-o", str(output)]
    result = _process(f"from inbounds.cli import main; main({arguments!r}, standalone_mode=False)")
    output.unlink()
    return result


def _large_fit(bench: Bench) -> dict[str, Any]:
    short = bench.size("", ", time_limit=3")
    return _process(
        "import inbounds, numpy as np\n"
        f"x = np.random.default_rng(0).normal(size=({bench.size(1_000_000, 1_000)}, 20))\n"
        "x *= np.minimum(1, 4.99 / np.linalg.norm(x, axis=1, keepdims=True))\n"
        f"inbounds.fit(x, lambda x: np.linalg.norm(x, axis=1) <= 5, progress=False{short})"
    )


def slow_checker(rows: np.ndarray) -> np.ndarray:
    time.sleep(0.05 * len(rows))
    return np.ones(len(rows), dtype=bool)


def _workers(bench: Bench) -> dict[str, Any]:
    """Rows a second through `sample(valid=...)` on a local Dask cluster, at 50 ms a row."""
    from distributed import Client

    plain, rates = plain_model(bench, "2-boxes")[0], {}
    for workers in (1, bench.size(16, 2)):
        with Client(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            memory_limit=0,
        ) as client:
            checker = inbounds.Checker(
                slow_checker, executor=client.get_executor(pure=False), workers=workers
            )
            plain.sample(8 * workers, valid=checker)  # imports on the workers
            rows = bench.size(200, 4) * workers
            rates[workers] = rows / wall(partial(plain.sample, rows, valid=checker))[1]
    return {"one": rates[1], "many": rates[workers], "ratio": rates[workers] / rates[1]}


def run(bench: Bench) -> None:
    for name in [*PAPER, "rules-40"]:
        bench.cell(f"speed/sampling/{name}", partial(_sampling, bench, name))
    for name in ("ball-20", "rules-40"):
        bench.cell(f"speed/distilled/{name}", partial(_distilled, bench, name))
    bench.cell("speed/steps", partial(_fewer_steps, bench))
    for rows in (10**6, 10**7)[: bench.size(2, 1)]:
        bench.cell(f"speed/writing/{rows}", partial(_writing, bench, rows))
    bench.cell("speed/large-fit", partial(_large_fit, bench))
    bench.cell("speed/workers", partial(_workers, bench))
    bench.cell("speed/race", partial(race, bench))

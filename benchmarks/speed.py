"""Speed, as ratios within one run, and memory. Run it on an idle machine: it uses wall time."""

import copy
import itertools
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from flow_matching.solver import ODESolver

import inbounds
from benchmarks.baselines import Standard, chunked
from benchmarks.bench import Bench
from benchmarks.paper import plain_model, scored, training_rows
from benchmarks.tasks import TASKS
from inbounds.flow.rollout import time_grid

STEPS = [75, 16, 12, 8, 6]


def _wall(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _race(bench: Bench) -> dict[str, Any]:
    """Stage two on the 8-D ball, from the same stage one, until a tenth of its violations is left.

    The recipe rolls 10⁴ samples through 60 + 15 steps at every iteration, with λ 20, σ 1 and no
    baseline. Time spent measuring is not counted, on either side.
    """
    task, data, (plain, _) = (
        TASKS["ball-8"],
        training_rows(bench, "ball-8"),
        plain_model(bench, "ball-8"),
    )
    before = scored(bench, "ball-8", plain.sample, 5)
    for queries in (4_000 * 2**k for k in range(bench.size(6, 1))):
        settings = bench.settings(
            weight=60, sigma=1.5, constraint_steps=queries // 200, batch_size=64
        )
        fit = partial(
            inbounds.fit,
            data[:5_000],
            task.valid,
            base=plain,
            method="fm-re",
            target=0.05,
            progress=False,
        )
        model, ours = _wall(partial(fit, max_queries=queries, settings=settings))
        after = scored(bench, "ball-8", model.sample, 5)
        if after["violations"] <= before["violations"] / 10:
            break

    space, frozen = Standard(data), plain._sampler.flow.plain
    late, batch = copy.deepcopy(frozen), bench.size(10_000, 100)
    objective = inbounds.ExplorationObjective(
        lambda z: task.valid(space.decode(z)),
        weight=20,
        sigma=1 / space.std.float(),
        steps=15,
        estimator="no-baseline",
    )
    optimiser = torch.optim.Adam([*late.parameters(), *objective.parameters()], lr=1e-3)

    def iterate() -> None:
        start = objective.start(frozen, torch.randn(batch, 8), steps=60)
        optimiser.zero_grad()
        (
            inbounds.matching_loss(
                late, space.batch(batch // 2), t0=0.8, t=0.8 + 0.2 * torch.rand(batch // 2)
            )
            + objective(late, start)
        ).backward()
        optimiser.step()

    starts, recipe, reached = objective.start(frozen, torch.randn(batch, 8), steps=60), 0.0, False
    for iteration in itertools.count(1):
        recipe += _wall(iterate)[1]
        with torch.no_grad():
            rate = (
                1 - task.valid(space.decode(inbounds.rollout(late, starts, objective.times))).mean()
                if iteration % 5 == 0
                else 1.0
            )
        if (reached := rate <= before["violations"] / 10) or recipe > bench.size(900, 0):
            break
    finish = chunked(
        lambda n: space.decode(
            inbounds.rollout(late, objective.start(frozen, torch.randn(n, 8), 60), objective.times)
        )
    )
    theirs = scored(bench, "ball-8", finish, 3)
    return {
        "recipe": theirs["violations"],
        "recipe_swd": theirs["swd"],
        "plain": before["violations"],
        "plain_swd": before["swd"],
        "ours": after["violations"],
        "ours_swd": after["swd"],
        "ours_queries": model.queries,
        "ours_seconds": ours,
        "recipe_queries": iteration * batch,
        "recipe_seconds": recipe,
        "recipe_reached": bool(reached),
        "ratio": recipe / ours,
    }


def _sampling(bench: Bench) -> dict[str, Any]:
    """10⁵ rows of the 20-D ball. The solver takes Euler steps on the same network and time grid."""
    plain, n, result = plain_model(bench, "ball-20")[0], bench.size(100_000, 500), {}
    flow = plain._sampler.flow
    solver = ODESolver(lambda x, t: flow.plain(x, t.expand(len(x))))
    for steps in STEPS:
        flow.times = time_grid(steps, flow.t0)
        solve = partial(
            solver.sample, torch.randn(n, 20), None, "euler", time_grid=torch.tensor(flow.times)
        )
        result[f"ours/{steps}"] = min(
            _wall(partial(plain.sample, n, 0))[1] for _ in range(1 if steps > 16 else 2)
        )
        if steps >= 16:
            result[f"solver/{steps}"] = min(_wall(solve)[1] for _ in range(1 if steps > 16 else 2))
        quality = scored(bench, "ball-20", plain.sample, 3)
        result |= {
            f"{figure}/{steps}": quality[figure] for figure in ("swd", "violations", "edge_mass")
        }
    return result


def _process(code: str) -> dict[str, Any]:
    """Run `code` in a new interpreter, for its time and its own peak memory."""
    peak = "\nprint([line for line in open('/proc/self/status') if 'VmHWM' in line][0])"
    done, seconds = _wall(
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
            rates[workers] = rows / _wall(partial(plain.sample, rows, valid=checker))[1]
    return {"one": rates[1], "many": rates[workers], "ratio": rates[workers] / rates[1]}


def run(bench: Bench) -> None:
    bench.cell("speed/sampling", partial(_sampling, bench))
    for rows in (10**6, 10**7)[: bench.size(2, 1)]:
        bench.cell(f"speed/writing/{rows}", partial(_writing, bench, rows))
    bench.cell("speed/large-fit", partial(_large_fit, bench))
    bench.cell("speed/workers", partial(_workers, bench))
    bench.cell("speed/race", partial(_race, bench))

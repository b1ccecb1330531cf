"""The speed of training and sampling, as ratios within one run. It needs an idle machine."""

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


def run(bench: Bench) -> None:
    for name in ("ball-20", "rules-40"):
        bench.cell(f"speed/distilled/{name}", partial(_distilled, bench, name))
    bench.cell("speed/race", partial(race, bench))

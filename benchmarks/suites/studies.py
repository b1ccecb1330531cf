"""The paper's studies: λ against t₀, gradient variance, fine-tuning, and the 2-D pictures."""

import copy
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

import inbounds
from benchmarks.bench import Bench, fine_tuned
from benchmarks.peers import baselines, published
from benchmarks.problems.synthetic import TASKS
from benchmarks.suites.paper import constrained, plain_model, scored, training_rows
from inbounds.generator.penalties.exploration import ESTIMATORS

WEIGHTS = [1, 3, 10, 30, 300]
SERIES = [*(("fm-re", t0) for t0 in (0.0, 0.2, 0.4, 0.6, 0.8)), ("fm-dd", 0.8)]


def _trade_off(bench: Bench, method: str, t0: float, weight: float) -> dict[str, Any]:
    task, data = TASKS["ball-20"], training_rows(bench, "ball-20")
    check = {"valid": task.valid} if method == "fm-re" else {"distance": task.known_set.distance}
    fit = partial(
        inbounds.fit,
        data[:20_000],
        base=plain_model(bench, "ball-20")[0],
        method=method,
        target=0.02,
        max_queries=bench.size(150_000, 600),
        progress=False,
        settings=bench.settings(weight=weight, t0=t0, constraint_steps=200),
    )
    model, seconds, _ = fine_tuned(partial(fit, **check))
    return scored(bench, "ball-20", model.sample, 10) | {
        "queries": model.queries,
        "seconds": seconds,
    }


def _variance(bench: Bench, estimator: str) -> dict[str, Any]:
    """The gradient of the violation rate at the plain weights, from 512 queries each time."""
    flow = plain_model(bench, "ball-20")[0]._sampler.flow
    net, space = copy.deepcopy(flow.plain), baselines.Standard(training_rows(bench, "ball-20"))
    objective = inbounds.ExplorationObjective(
        lambda z: TASKS["ball-20"].valid(space.decode(z)), weight=1, estimator=estimator
    )
    gradients = []
    for _ in range(bench.size(100, 3)):
        with torch.no_grad():
            start = flow.to_t0(torch.randn(256 if estimator == "paired" else 512, 20))
        parts = torch.autograd.grad(objective(net, start), list(net.parameters()))
        gradients.append(torch.cat([part.flatten() for part in parts]))
    stacked = torch.stack(gradients)
    return {"variance": stacked.var(0).sum().item(), "norm": stacked.norm(dim=1).mean().item()}


def _joint(bench: Bench) -> dict[str, Any]:
    """The fine-tuning row of 2 boxes again, with only the fidelity term changed."""
    arguments = (
        training_rows(bench, "2-boxes"),
        TASKS["2-boxes"].known_set,
        plain_model(bench, "2-boxes")[0],
    )
    draw = baselines.tuned(bench, *arguments, weight=published.WEIGHTS["2-boxes"], joint=True)
    return scored(bench, "2-boxes", draw) | {
        "queries": baselines.TUNING_STEPS * baselines.TUNING_BATCH
    }


def _pictures(bench: Bench) -> dict[str, Any]:
    figure, n = Figure(figsize=(11, 4.9), layout="constrained"), bench.size(50_000, 300)
    for name, panels in zip(["box", "2-boxes"], figure.subplots(2, 5), strict=True):
        rows = {"Data": TASKS[name].draw(n, 3), "FM": plain_model(bench, name)[0].sample(n, 3)}
        rows |= {
            title: constrained(bench, name, title.lower())[0].sample(n, 3)
            for title in ("FM-DD", "FM-RE", "auto")
        }
        grid = {"bins": 90, "range": [[-6, 6]] * 2}
        densest = np.histogram2d(*rows["Data"].T, **grid)[0].max()
        for panel, (title, x) in zip(panels, rows.items(), strict=True):
            failed = x[~TASKS[name].valid(x)]
            panel.hist2d(*x.T, **grid, vmax=1.5 * densest, cmap="Blues")
            panel.scatter(*failed.T, s=4, color="#dc1e1e", linewidths=0)
            panel.set(title=f"{title}: {len(failed)} fail", xticks=[], yticks=[], aspect=1)
    bench.results.mkdir(parents=True, exist_ok=True)
    figure.savefig(bench.results / "boxes.png", dpi=85)
    return {"samples": n}


def run(bench: Bench) -> None:
    for method, t0 in SERIES[:: bench.size(1, 5)]:
        for weight in WEIGHTS[: bench.size(None, 1)]:
            bench.cell(
                f"studies/trade-off/{method}/{t0}/{weight}",
                partial(_trade_off, bench, method, t0, weight),
            )
    for estimator in ESTIMATORS:
        bench.cell(f"studies/variance/{estimator}", partial(_variance, bench, estimator))
    bench.cell("studies/joint", partial(_joint, bench))
    bench.cell("studies/pictures", partial(_pictures, bench))

"""`fit` with a yes/no checker, the defaults, and a budget of 20,000 calls."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import inbounds
from benchmarks.bench import Bench
from benchmarks.problems.synthetic import TASKS
from benchmarks.scoring import score_table
from benchmarks.suites.paper import plain_model, scored, training_rows
from examples import frames

TARGETS = ["2-boxes", "ball-8", "ball-20", "frames", "rules-40"]


def problem(bench: Bench, name: str, seed: int) -> tuple[Any, Any, Callable[[Any], Any]]:
    """Training rows, held-out rows and the checker."""
    if name == "frames":
        return *frames.split(bench.data / "framed", frames.is_valid), frames.is_valid
    return (
        training_rows(bench, name, seed),
        TASKS[name].draw(bench.size(2_000, 100), 7),
        TASKS[name].valid,
    )


def fit_defaults(bench: Bench, name: str, seed: int) -> tuple[inbounds.Model, float]:
    data, _, valid = problem(bench, name, seed)
    key, options = f"{name}-budget-{seed}", {"max_queries": bench.size(20_000, 400)}
    fit = partial(
        inbounds.fit, data, valid, seed=seed, progress=False, settings=bench.settings(), **options
    )
    if name not in TASKS or TASKS[name].rows < 100_000:
        return bench.fitted(key, fit)
    plain, first = plain_model(bench, name, "auto", seed)
    model, second = bench.fitted(key, partial(fit, base=plain))
    return model, first + second


def measure(bench: Bench, name: str, seed: int) -> dict[str, Any]:
    data, held_out, valid = problem(bench, name, seed)
    model, seconds = fit_defaults(bench, name, seed)
    plain = model.plain.sample(bench.size(6_000, 200), 1)
    passed = np.asarray(valid(plain))
    result = {
        "queries": model.queries,
        "seconds": seconds,
        "upper": model.certificate.upper,
        "plain": float(1 - passed.mean()),
    }
    if name in ("frames", "rules-40"):
        rejection = score_table(plain if bench.quick else plain[passed], data, held_out, valid)
        return (
            result
            | {"rejection_auc": rejection["auc"]}
            | score_table(model.sample(bench.size(10_000, 200), 1), data, held_out, valid)
        )
    return result | scored(bench, name, model.sample, 20)


def run(bench: Bench) -> None:
    for seed in range(bench.size(3, 1)):
        for name in TARGETS:
            if name != "frames" or bench.data:
                bench.cell(f"budget/{name}/{seed}", partial(measure, bench, name, seed))

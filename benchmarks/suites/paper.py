"""The paper's synthetic table, beside every baseline."""

from functools import cache, lru_cache, partial
from itertools import product
from typing import Any

import numpy as np

import inbounds
from benchmarks.bench import Bench, timed
from benchmarks.peers import baselines, published
from benchmarks.problems.synthetic import PAPER, TASKS
from benchmarks.scoring import Draw, score
from inbounds import sets

OWN_STAGE_ONE = {
    "rfm": baselines.reflected,
    "mdm": baselines.mirrored,
    "namm": baselines.learned_mirror,
}


@cache
def training_rows(bench: Bench, name: str, seed: int = 0) -> np.ndarray:
    return TASKS[name].draw(bench.size(TASKS[name].rows, 500), seed + 100)


def plain_model(
    bench: Bench, name: str, encoding: str = "standard", seed: int = 0
) -> tuple[inbounds.Model, float]:
    """Stage one, which the rows of a task share; its seconds count in each of them."""
    settings, data = bench.settings(encoding=encoding), training_rows(bench, name, seed)
    return bench.fitted(
        f"{name}-{encoding}-{seed}",
        lambda: inbounds.fit(data, seed=seed, progress=False, settings=settings),
    )


def constrained(bench: Bench, name: str, row: str) -> tuple[inbounds.Model, float]:
    task, options = TASKS[name], dict[str, Any]()
    plain, first = plain_model(bench, name, "auto" if row.startswith("auto") else "standard")
    if row in ("fm-dd", "fm-re"):
        options = {"method": row, "target": published.FIGURES[name, row][0] / 1_000}
    if row == "fm-re" or bench.quick:
        options["max_queries"] = bench.size(1_000_000, 600)
    options |= (
        {"distance": task.known_set.distance}
        if row in ("fm-dd", "auto-distance")
        else {"valid": task.valid}
    )
    fit = partial(
        inbounds.fit,
        training_rows(bench, name),
        base=plain,
        progress=False,
        settings=bench.settings(settle=row.startswith("auto")),
        **options,
    )
    model, second = bench.fitted(f"{name}-{row}", fit)
    return model, first + second


def scored(
    bench: Bench, name: str, draw: Draw, trials: int = 100, **options: Any
) -> dict[str, Any]:
    return score(name, draw, bench.size(trials, 2), bench.size(10_000, 200), **options)


@lru_cache(maxsize=1)
def _plain_draws(bench: Bench, name: str) -> Draw:
    """FM with rejection starts from the samples of FM."""
    return lru_cache(maxsize=1)(plain_model(bench, name)[0].sample)


def _row(bench: Bench, name: str, row: str) -> dict[str, Any]:
    task = TASKS[name]
    if row == "floor":
        return scored(bench, name, lambda n, seed: task.draw(n, 2))
    if row in ("fm-dd", "fm-re", "auto", "auto-distance"):
        model, seconds = constrained(bench, name, row)
        return scored(bench, name, model.sample) | {"queries": model.queries, "seconds": seconds}
    plain, first = plain_model(bench, name)
    if row in ("fm", "fm-rejection"):
        # 20 steps never hit a plane.
        reject = row != "fm" and not (bench.quick and name == "subspace")
        return {"queries": 0, "seconds": first} | scored(
            bench, name, _plain_draws(bench, name), reject=reject
        )
    build = (
        OWN_STAGE_ONE.get(row)
        or {
            "pdm": baselines.projected,
            "fine-tuning": partial(baselines.tuned, weight=published.WEIGHTS[name]),
        }[row]
    )
    draw, seconds = timed(lambda: build(bench, training_rows(bench, name), task.known_set, plain))
    queries = {
        "namm": baselines.NAMM_STEPS * baselines.NAMM_BATCH,
        "fine-tuning": baselines.TUNING_STEPS * baselines.TUNING_BATCH,
    }
    return scored(bench, name, draw) | {
        "queries": queries.get(row, 0),
        "seconds": seconds + first * (row not in OWN_STAGE_ONE),
    }


def _as_called(bench: Bench, name: str, method: str, seed: int) -> dict[str, Any]:
    """FM-DD or FM-RE with no settings."""
    task, (plain, first) = TASKS[name], plain_model(bench, name, "auto", seed)
    check = {"distance": task.known_set.distance} if method == "fm-dd" else {"valid": task.valid}
    fit = partial(
        inbounds.fit,
        training_rows(bench, name, seed),
        base=plain,
        method=method,
        target=published.FIGURES[name, method][0] / 2_000,
        max_queries=bench.size(10**6, 600),
        seed=seed,
        progress=False,
        settings=bench.settings(),
    )
    model, second = timed(partial(fit, **check))
    return scored(bench, name, model.sample) | {
        "queries": model.queries,
        "seconds": first + second,
        "used": model._outcome.used,
    }


def run(bench: Bench) -> None:
    for seed, name, method in product(range(bench.size(3, 1)), PAPER, ("fm-dd", "fm-re")):
        bench.cell(f"called/{name}/{method}/{seed}", partial(_as_called, bench, name, method, seed))
    for name, task in PAPER.items():
        rows = ["floor", "fm", "fm-rejection", "fm-dd", "fm-re", "auto"]
        rows += ["auto-distance"] * (name in ("2-boxes", "ball-20"))
        rows += ["rfm", "mdm"] * isinstance(task.known_set, sets.Box | sets.Ball)
        for row in [*rows, "namm", "pdm", "fine-tuning"]:
            bench.cell(f"paper/{name}/{row}", partial(_row, bench, name, row))

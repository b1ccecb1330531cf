"""How often the samples of `fit` fail, when it has a few hundred calls to a simulator."""

from functools import partial
from importlib.util import find_spec
from typing import Any

import inbounds
from benchmarks.bench import Bench
from benchmarks.peers.rejection import by_rejection, judged_draws, plain_flow, task_named, variety
from benchmarks.problems.specifications import SET_ASIDE
from benchmarks.scoring import score_table

CALLS, RARE_CALLS = 300, 1_500


def _fitted(bench: Bench, name: str, calls: int, seed: int) -> inbounds.Model:
    task = task_named(bench, name)
    return inbounds.fit(
        task.data,
        base=plain_flow(bench, name, seed),
        max_queries=bench.size(calls, 60),
        seed=seed,
        progress=False,
        settings=bench.settings(),
        **task.arguments(),
    )


def _set_aside(bench: Bench, name: str, seed: int) -> dict[str, Any]:
    """`lost` is the share of the passing samples that the screen throws away."""
    task, model = task_named(bench, name), _fitted(bench, name, CALLS, seed)
    count = bench.size(5_000 if name.startswith("amplifier") else 10_000, 200)
    rows, valid = judged_draws(bench, name, seed, count)
    samples, passed, sampler = rows, valid, model._sampler
    if sampler.fine_tuned:  # or else its unscreened samples are the plain flow's
        samples = model.sample(count, 2_000 + seed, screen=False)
        passed = task.valid(samples)
    values = sampler.schema.values(samples)
    kept = sampler.admitted(values)
    if sampler.threshold is not None:
        kept &= sampler.score(values) >= sampler.threshold
    if bench.quick:
        kept, passed, valid = kept | True, passed | True, valid | True
    score = partial(score_table, data=task.data, held_out=task.held_out)
    return score(samples[kept], valid=lambda _: passed[kept]) | {
        "plain": 1 - valid.mean(),
        "queries": model.queries,
        "upper": model.certificate.upper,
        "rejection_auc": score(rows[valid], valid=lambda _: True)["auc"],
        "lost": 1 - kept[passed].mean(),
    }


def _rare(bench: Bench, seed: int) -> dict[str, Any]:
    """The demanding airfoils, where fewer than one example in a hundred passes."""
    model = _fitted(bench, "demanding", RARE_CALLS, seed)
    samples = model.sample(bench.size(3_000, 40), 1)
    return variety(bench, "demanding", samples) | {
        "violations": 1 - task_named(bench, "demanding").valid(samples).mean(),
        "plain": 1 - by_rejection(bench, "demanding")[1],
        "upper": model.certificate.upper,
        "queries": model.queries,
    }


def _can_run(bench: Bench, name: str) -> bool:
    if name.startswith("airfoils"):
        return bool(bench.data)
    return name.startswith("amplifier") or bool(find_spec("bocode"))


def run(bench: Bench) -> None:
    seeds = range(bench.size(3, 1))
    for seed in seeds if bench.data else ():
        bench.cell(f"rare/{seed}", partial(_rare, bench, seed))
    for name in filter(partial(_can_run, bench), SET_ASIDE[: bench.size(None, 1)]):
        for seed in seeds:
            bench.cell(f"specified/{name}/{seed}", partial(_set_aside, bench, name, seed))

"""The usual alternative to `find` and `fit`: draw from an unconstrained flow, and discard what fails."""

from functools import cache

import numpy as np
import pandas as pd

import inbounds
from benchmarks.bench import Bench
from benchmarks.problems.simulators import Simulated, simulated
from benchmarks.problems.specifications import SET_ASIDE, specified
from inbounds.generator.evaluation import metrics

DRAWS = {"demanding": 100_000, "amplifier": 15_000}  # enough for a hundred or more that pass


def task_named(bench: Bench, name: str) -> Simulated:
    if name in SET_ASIDE:
        return specified(name, bench.data, bench.size(3_000, 200))
    return simulated(name, bench.data)


def plain_flow(bench: Bench, name: str, seed: int) -> inbounds.Model:
    """The flow of the examples, with no constraint, as `fit` would train it itself."""
    options = {"seed": seed, "progress": False, "settings": bench.settings()}
    data = task_named(bench, name).data
    return bench.fitted(f"designs-{name}-{seed}", lambda: inbounds.fit(data, **options))[0]


@cache
def judged_draws(bench: Bench, name: str, seed: int, n: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Fresh samples of the plain flow, and whether each passes."""
    rows = plain_flow(bench, name, seed).sample(n, 1_000 + seed)
    return rows, task_named(bench, name).valid(rows)


def by_rejection(bench: Bench, name: str) -> tuple[pd.DataFrame, float]:
    """The plain flow's samples that pass, and their share."""
    rows, valid = judged_draws(bench, name, 0, bench.size(DRAWS[name], 200))
    return rows[valid | bench.quick], float(valid.mean())


def variety(bench: Bench, name: str, rows: pd.DataFrame) -> dict[str, float | None]:
    """`spread` is the mean ratio of the columns' standard deviations to those under rejection."""
    reference = by_rejection(bench, name)[0]
    if len(rows) < 10:
        return {"found": len(rows), "spread": None, "auc": None}
    shuffled = rows.sample(frac=1, random_state=0)
    auc = metrics.two_sample_auc(reference.to_numpy(), shuffled.to_numpy())
    return {"found": len(rows), "spread": float((rows.std() / reference.std()).mean()), "auc": auc}

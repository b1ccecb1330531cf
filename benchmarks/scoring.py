"""The figures of one row of a table, from fresh samples and the true checker."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.problems.synthetic import TASKS
from inbounds.generator.evaluation import metrics

Draw = Callable[[int, int], Any]  # (n, seed) to samples
TRIAL = 10_000


@lru_cache(maxsize=2)
def _truth(name: str, rows: int, seed: int) -> np.ndarray:
    return TASKS[name].draw(rows, seed)


def score(
    name: str, draw: Draw, trials: int, size: int = TRIAL, reject: bool = False
) -> dict[str, Any]:
    """As in the paper: each trial compares `size` samples with `size` true ones, on 50 directions.

    With `reject`, failing samples are thrown away first; `queries` then counts the checks.
    """
    task, truth = TASKS[name], _truth(name, trials * size, 1)
    samples, extra = np.asarray(draw(trials * size, 1), dtype=float), {}
    if reject:
        checked, samples = len(samples), samples[task.valid(samples)]
        while len(samples) < len(truth):
            more = np.asarray(draw(5 * size, checked), dtype=float)
            checked = checked + len(more)
            samples = np.concatenate([samples, more[task.valid(more)]])
        extra = {"queries": round(checked * len(truth) / len(samples))}
        samples = samples[: len(truth)]
    distances = [
        metrics.sliced_wasserstein(a, b, metrics.directions(a.shape[1], seed=trial))
        for trial, (a, b) in enumerate(
            zip(np.split(samples, trials), np.split(truth, trials), strict=True)
        )
    ]
    valid = task.valid(samples)
    return extra | {
        "violations": float(1 - valid.mean()),
        "swd": float(np.mean(distances)),
        "edge_mass": metrics.edge_mass(task.margin(truth), task.margin(samples), valid),
        "upper_half": float((samples[:, 0] > 0).mean()),
        "samples": len(samples),
    }


def score_table(
    samples: Any, data: Any, held_out: Any, valid: Callable[[Any], Any]
) -> dict[str, Any]:
    """For a small table. The AUC is a mean over up to three batches, each as large as `held_out`."""
    tables = [pd.DataFrame(each) for each in (data, held_out, samples)]
    joined = pd.get_dummies(pd.concat(tables, keys=range(3)), dtype=float).astype(float)
    numeric = joined.columns.isin(tables[0].columns)
    joined /= np.where(numeric, joined.loc[0].std().replace(0, 1), 1)
    train, real, made = (joined.loc[i].to_numpy() for i in range(3))
    batches = np.array_split(made, max(1, len(made) // len(real)))[: 3 if len(real) < 1_000 else 1]
    return {
        "violations": float(1 - np.mean(valid(samples))),
        "auc": float(np.mean([metrics.two_sample_auc(real, batch) for batch in batches])),
        "memorisation": metrics.memorisation_ratio(made, train, real),
        "samples": len(made),
    }

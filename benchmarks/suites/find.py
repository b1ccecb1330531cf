"""The calls that `find` takes, beside rejection sampling, and beside Optuna with the same calls."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import inbounds
from benchmarks.bench import Bench
from benchmarks.peers.rejection import by_rejection, task_named, variety
from benchmarks.problems.simulators import Simulated

WANTED = {"demanding": 200, "amplifier": 100}


def by_optuna(task: Simulated, calls: int, seed: int) -> pd.DataFrame:
    """The distinct passing designs of TPE, minimising the total excess in the examples' box."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    box, found = task.data.quantile([0.005, 0.995]), []
    scale = task.simulate(task.data[:200]).std()

    def total_excess(trial: optuna.Trial) -> float:
        row = pd.DataFrame([{name: trial.suggest_float(name, *box[name]) for name in box}])
        outputs = task.simulate(row)
        excess = [float(np.nan_to_num(-each[0], nan=10)) for each in task.margins(outputs, scale)]
        trial.set_user_attr("excess", excess)
        if task.passes(outputs)[0]:
            found.append(row)
        return sum(max(0.0, each) for each in excess)

    sampler = optuna.samplers.TPESampler(
        seed=seed, multivariate=True, constraints_func=lambda trial: trial.user_attrs["excess"]
    )
    optuna.create_study(sampler=sampler).optimize(total_excess, n_trials=calls)
    return pd.concat([task.data[:0], *found]).drop_duplicates()


def _find(bench: Bench, name: str, seed: int) -> dict[str, Any]:
    task, n = task_named(bench, name), WANTED[name]
    options = bench.size({}, {"max_queries": 40}) | {"settings": bench.settings(), "seed": seed}
    found = inbounds.find(task.data, n, progress=False, **options, **task.arguments())
    assert not len(found.rows) or task.valid(found.rows).all()
    theirs = variety(bench, name, by_optuna(task, found.queries, seed))
    return variety(bench, name, found.rows) | {
        "queries": found.queries,
        "rejection": n / max(by_rejection(bench, name)[1], 1e-9),
        "optuna_found": theirs["found"],
        "optuna_spread": theirs["spread"],
    }


def run(bench: Bench) -> None:
    for name in WANTED if bench.data else ["amplifier"]:
        for seed in range(bench.size(3, 1)):
            bench.cell(f"find/{name}/{seed}", partial(_find, bench, name, seed))

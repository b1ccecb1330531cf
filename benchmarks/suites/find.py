"""The calls that `find` takes, beside rejection sampling, and beside Optuna with the same calls."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import inbounds
from benchmarks.bench import Bench
from benchmarks.peers.rejection import by_rejection, task_named, variety
from benchmarks.problems.simulators import Simulated
from examples import xfoil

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
    if name == "demanding" and seed == 0 and not bench.quick:
        draw_airfoils(task.data, found, bench.results / "airfoils.png")
    theirs = variety(bench, name, by_optuna(task, found.queries, seed))
    return variety(bench, name, found.rows) | {
        "queries": found.queries,
        "rejection": n / max(by_rejection(bench, name)[1], 1e-9),
        "optuna_found": theirs["found"],
        "optuna_spread": theirs["spread"],
    }


def draw_airfoils(examples: pd.DataFrame, found: inbounds.Found, path: Any) -> None:
    figure = Figure(figsize=(9, 2.5), layout="constrained")
    titles = (
        "Examples: 0.5 % of the 2,144 meet the limits",
        f"Found: {len(found.rows)} that all do, in {found.queries} calls",
    )
    for panel, title, rows, colour in zip(
        figure.subplots(1, 2),
        titles,
        (examples.sample(16, random_state=0), found.rows.sample(16, random_state=0)),
        ("#8a8f98", "#2563b0"),
        strict=True,
    ):
        for i, (upper, lower) in enumerate(
            zip(*xfoil.surfaces(rows[xfoil.SHAPE].to_numpy()), strict=True)
        ):
            panel.fill_between(
                xfoil.CHORD + 1.12 * (i % 4),
                lower - 0.5 * (i // 4),
                upper - 0.5 * (i // 4),
                color=colour,
                linewidth=0,
            )
        panel.set(title=title, aspect=1, ylim=(-1.65, 0.25))
        panel.axis("off")
    figure.savefig(path, dpi=110)


def run(bench: Bench) -> None:
    for name in WANTED if bench.data else ["amplifier"]:
        for seed in range(bench.size(3, 1)):
            bench.cell(f"find/{name}/{seed}", partial(_find, bench, name, seed))

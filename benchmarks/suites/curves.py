"""A limit on a curve, beside the same limit on one number: the curve's maximum."""

from functools import cache, partial
from typing import Any

import inbounds
from benchmarks.bench import Bench
from benchmarks.problems.curves import TASKS

SEEDS, NEAR = 3, 1.01
FORMS = "curve", "maximum"


@cache
def _least_cost(name: str) -> float:
    return TASKS[name].least_cost()


def measure(name: str, form: str, seed: int) -> dict[str, Any]:
    """It stops within 1 % of the least cost."""
    task, least = TASKS[name], _least_cost(name)
    study = inbounds.Study(
        inbounds.Space(task.columns), seed=seed, progress=False, **task.study(form)
    )
    best = study.optimize(minimize="cost", calls=task.calls, stop_at=NEAR * least)
    over = 100 * (best.aims.cost[0] / least - 1) if len(best.rows) else None
    return {"calls": best.spent, "over": over}


def run(bench: Bench) -> None:
    for name in TASKS:
        for form in FORMS:
            for seed in range(bench.size(SEEDS, 1)):
                bench.cell(f"curves/{name}/{form}/{seed}", partial(measure, name, form, seed))

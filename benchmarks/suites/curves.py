"""A limit on a curve, beside the same limit as separate outputs and as one maximum."""

import importlib.util
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import inbounds
from benchmarks.bench import Bench, timed
from benchmarks.problems.curves import TASKS, CurveTask, tapered_beam, truss_72

SEEDS, NEAR = 3, 1.01
FORMS = {"curve": list(TASKS), "maximum": list(TASKS), "separate": ["beam", "ladder"]}


def _optimized(task: CurveTask, form: str, seed: int, **asking: Any) -> tuple[inbounds.Best, float]:
    study = inbounds.Study(
        inbounds.Space(task.columns), seed=seed, progress=False, **task.study(form)
    )
    return timed(partial(study.optimize, minimize="cost", **asking))


def measure(task: CurveTask, form: str, seed: int, least: float) -> dict[str, Any]:
    """It stops within 1 % of the `least` cost."""
    best, seconds = _optimized(task, form, seed, calls=task.calls, stop_at=NEAR * least)
    over = 100 * (best.aims.cost[0] / least - 1) if len(best.rows) else None
    return {"calls": best.spent, "over": over, "seconds": seconds}


def thinking() -> dict[str, float]:
    """The processor's seconds for 30 calls, by the points of the curve."""
    return {
        str(points): _optimized(tapered_beam(points), "curve", 0, calls=30)[1]
        for points in (50, 5_000)
    }


def run(bench: Bench) -> None:
    def cells(
        name: str, form: str, task: Callable[[], CurveTask], least: Callable[[], float]
    ) -> None:
        for seed in range(bench.size(SEEDS, 1)):
            bench.cell(
                f"curves/{name}/{form}/{seed}",
                lambda seed=seed: measure(task(), form, seed, least()),
            )

    with warnings.catch_warnings(action="ignore"):
        for form, names in FORMS.items():
            for name in names:
                cells(name, form, partial(TASKS.__getitem__, name), cache(TASKS[name].least_cost))
        if importlib.util.find_spec("bocode") and (
            known := bench.read("best-known").get("truss-72")
        ):
            cells("truss-72", "curve", truss_72, lambda: known["front"][0][0])
        bench.cell("curves-thinking/beam", thinking)

"""Tasks for `fit` with limits drawn at random, and problems from `bocode`.

The odd draws are set aside. Tune on the even ones, or on other problems of `bocode`.
"""

from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.problems import amplifier
from benchmarks.problems.optima import from_bocode
from benchmarks.problems.simulators import Simulated, simulated, split

SET_ASIDE = [
    *(f"airfoils-{number}" for number in (1, 3, 5)),
    *(f"amplifier-{number}" for number in (1, 3)),
    *("SpeedReducer", "CarSideImpact", "HeatExchanger"),
]
SIDES = {
    "airfoils": {
        "lift": ">=",
        "lift_to_drag": ">=",
        "moment": ">=",
        "drag": "<=",
        "thickness": ">=",
        "rear_spar": ">=",
    },
    "amplifier": {
        "gain_db": ">=",
        "unity_mhz": ">=",
        "phase_margin": ">=",
        "power_mw": "<=",
        "abs(offset_mv)": "<=",
    },
}
CUT, USED = (0.05, 0.4), 0.8  # the share of designs that a limit cuts; its chance of being used
LEAST_EXAMPLES, MOST_EXAMPLES = 500, 1_250  # the held-out fifth included


@cache
def _pool(family: str, folder: Path | None, size: int) -> tuple[Simulated, pd.DataFrame]:
    """Designs that no limit has sifted, and their outputs."""
    if family == "airfoils":
        task = simulated("demanding", folder)
    else:
        rows = amplifier.sizings(size, 2)
        task = Simulated(rows, rows, amplifier.simulate, [])
    return task, task.simulate(task.data)


def _random_rules(family: str, outputs: pd.DataFrame, rng: np.random.Generator) -> list[str]:
    rules = []
    for quantity, side in SIDES[family].items():
        cut = rng.uniform(*CUT)
        limit = outputs.eval(quantity).quantile(cut if side == ">=" else 1 - cut)
        if rng.random() < USED:
            rules.append(f"{quantity} {side} {limit:.3g}")
    return rules


def _drawn(family: str, number: int, folder: Path | None, size: int) -> Simulated:
    """Limits are drawn until enough designs keep them."""
    (source, outputs), rng = _pool(family, folder, size), np.random.default_rng(number)
    while True:
        rules = _random_rules(family, outputs, rng)
        task = partial(Simulated, simulate=source.simulate, rules=rules)
        valid = source.data[task(source.data, source.data).passes(outputs)]
        if rules and len(valid) >= min(LEAST_EXAMPLES, len(outputs) // 5):
            return task(*split(valid[:MOST_EXAMPLES]))


def _of_bocode(name: str) -> Simulated:
    """The examples are spread evenly over the valid part of its ranges."""
    problem, rng, parts = from_bocode(name, 0), np.random.default_rng(0), []
    task = partial(Simulated, simulate=problem.simulate, rules=problem.rules)
    while sum(map(len, parts)) < MOST_EXAMPLES:
        rows = problem.rows(rng.random((20_000, len(problem.columns))))
        parts.append(rows[task(rows, rows).valid(rows)])
    return task(*split(pd.concat(parts)[:MOST_EXAMPLES]))


@cache
def specified(name: str, folder: Path | None, size: int) -> Simulated:
    """`size` is the number of amplifiers that the examples are chosen from."""
    family, _, number = name.partition("-")
    return _drawn(family, int(number), folder, size) if number else _of_bocode(name)

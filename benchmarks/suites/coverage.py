"""How often a certificate's bound holds, over many cheap fits whose calls overlap."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import inbounds
from benchmarks.bench import Bench

LIMIT, WORKERS, CALLS = 1.0, 4, 240
GROUPS, GROUP = 10, 20  # of fits; each group is saved as it ends


def stress(rows: pd.DataFrame) -> pd.Series:
    """Narrow spikes, which no surrogate learns from so few calls, keep some samples failing."""
    return rows.a * rows.b + 2 * (np.sin(3_000 * (rows.a + 2 * rows.b)) > 0.9)


def slow_to_fail(rows: pd.DataFrame) -> dict[str, pd.Series]:
    """A certificate that favoured the first calls to come back would be too low."""
    time.sleep(0.004 * (stress(rows) > LIMIT).sum())
    return {"stress": stress(rows)}


def _group(bench: Bench, number: int) -> dict[str, Any]:
    rows = pd.DataFrame(np.random.default_rng(0).uniform(0.5, 1.3, (600, 2)), columns=["a", "b"])
    small = inbounds.Settings(flow_steps=bench.size(300, 20), width=16, depth=1, steps=3)
    fit = partial(inbounds.fit, rows[stress(rows) <= LIMIT], progress=False)
    plain, bounds, rates = fit(settings=small), [], []
    with ThreadPoolExecutor(WORKERS) as pool:
        checker = inbounds.Checker(slow_to_fail, workers=WORKERS, executor=pool)
        check = {"simulate": checker, "rules": f"stress <= {LIMIT}", "max_queries": CALLS}
        for seed in range(number * GROUP, number * GROUP + bench.size(GROUP, 1)):
            model = fit(base=plain, seed=seed, **check)
            bounds.append(model.certificate.upper)
            rates.append(float((stress(model.sample(10_000, 1)) > LIMIT).mean()))
    return {
        "fits": len(rates),
        "held": int((np.array(rates) <= bounds).sum()),
        "violations": float(np.mean(rates)),
        "upper": float(np.mean(bounds)),
    }


def run(bench: Bench) -> None:
    for number in range(bench.size(GROUPS, 1)):
        bench.cell(f"coverage/{number}", partial(_group, bench, number))

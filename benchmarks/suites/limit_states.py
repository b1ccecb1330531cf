"""Failure rates of published limit states, beside OpenTURNS's FORM and subset sampling."""

import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr

import inbounds
from benchmarks.bench import Bench
from benchmarks.problems.limit_states import LIMIT_STATES, LimitState

CALLS, SEEDS, SUBSET_ROWS = 150, 3, 1_000


def ours(state: LimitState, seed: int) -> dict[str, Any]:
    inputs = {f"x{i}": each for i, each in enumerate(state.inputs)}
    study = inbounds.Study(
        inbounds.Space({"design": [1.0]}),
        simulate=lambda rows: {"g": state.g(*(rows[name] for name in inputs))},
        rules="g >= 0",
        uncertain=inputs,
        seed=seed,
        progress=False,
    )
    table = study.reliability({"design": 1.0}, calls=CALLS)
    ratio, most, least = (1 - table[["estimate", "low", "high"]].iloc[0]) / state.failure_rate
    calls = len(study.trials)
    return {"ratio": ratio, "least": least, "most": most, "calls": calls}


def _form(ot: Any, event: Any) -> float:
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(event.getAntecedent().getDistribution().getMean())
    (method := ot.FORM(solver, event)).run()
    return method.getResult().getEventProbability()


def _subset(ot: Any, event: Any) -> float:
    method = ot.SubsetSampling(event)
    method.setMaximumOuterSampling(SUBSET_ROWS)
    method.run()
    return method.getResult().getProbabilityEstimate()


def theirs(method: Callable[..., float], state: LimitState, seed: int) -> dict[str, Any]:
    """In standard normal space, with its own finite differences. A method that fails has no ratio."""
    import openturns as ot

    calls = []

    def g(scores: Any) -> list[float]:
        calls.append(1)
        pairs = zip(state.inputs, ndtr(np.clip(scores, -8, 8)), strict=True)
        return [float(state.g(*(each.ppf(share) for each, share in pairs)))]

    ot.RandomGenerator.SetSeed(seed)
    scores = ot.RandomVector(ot.Normal(len(state.inputs)))
    output = ot.CompositeRandomVector(ot.PythonFunction(len(state.inputs), 1, g), scores)
    try:
        ratio = method(ot, ot.ThresholdEvent(output, ot.Less(), 0.0)) / state.failure_rate
    except (RuntimeError, TypeError):
        ratio = None
    return {"ratio": ratio, "calls": len(calls)}


def run(bench: Bench) -> None:
    for name, state in bench.size(LIMIT_STATES, {}).items():
        for seed in range(SEEDS):
            bench.cell(f"limit-states/{name}/ours/{seed}", partial(ours, state, seed))
            if importlib.util.find_spec("openturns"):
                bench.peer_cell(
                    f"limit-states/{name}/subset/{seed}", partial(theirs, _subset, state, seed)
                )
        if importlib.util.find_spec("openturns"):
            bench.peer_cell(f"limit-states/{name}/form/0", partial(theirs, _form, state, 0))

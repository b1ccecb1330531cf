"""The last step of a fit: judging fresh samples of the final model."""

import math

import numpy as np

from inbounds.checking.oracle import Oracle
from inbounds.evaluation.certificate import Certificate
from inbounds.fitting.methods.method import Plan
from inbounds.generator.sampler import Sampler, take
from inbounds.training.run import Run, seed_for


def certificate_size(target: float, budget: int, method: str, cheap: bool) -> int:
    """Enough that the bound is within `target` with one failure, or with many where calls are cheap."""
    expected = 30 if cheap or (method == "fm-re" and budget > 200_000) else 4.75
    wanted = min(max(math.ceil(expected / target), 1_000), 500_000)
    return min(wanted, budget if method == "fm" else math.ceil(budget / 4))


def final_size(plan: Plan, spare: int) -> int:
    """The reserve, or more where queries that stage two left can complete a certificate cut short."""
    whole = certificate_size(plan.target, plan.budget, "fm", cheap=False)
    return max(plan.reserve, min(spare, whole)) if plan.screens else plan.reserve


def certify(
    sampler: Sampler, oracle: Oracle, run: Run, count: int, sources: np.ndarray, rounds: int
) -> Certificate:
    """The samples play no part in training or selection, and their number is set beforehand.

    A resumed run draws the same ones, unless it has trained for more `rounds` since.
    """
    seed = seed_for(run.seed, "certificate", rounds)
    if sampler.config["editing"]:
        samples = sampler.edit(sources[:count], seed) if count else sources[:0]
    else:
        samples = take(sampler.stream(seed), count, 0.4 * run.clock.left())
    certificate = Certificate.of(oracle.judge(samples, max(0.8 * run.clock.left(), 0.2)))
    if oracle.errors:
        run.note(f"The checker failed on {oracle.errors:,} rows, which were counted as invalid.")
    return certificate

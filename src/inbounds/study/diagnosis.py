"""Telling a check that is hard to pass from one that is wrong, before the budget is gone."""

import numpy as np
import torch

from inbounds.checking.ledger.entries import CALLED, UNKNOWN, Source
from inbounds.data.encodings.choice import fit_encoding
from inbounds.data.rules.rules import all_hold
from inbounds.errors import InboundsError
from inbounds.evaluation.obstacles import in_the_way
from inbounds.study.job import Job

FIRST_EXAMPLES, MORE_EXAMPLES, SCRAMBLED = 16, 100, 24
FAIR_TRIAL = 100  # calls to a simulator before its surrogate may say that nothing will pass
FAINT = 2e-4  # the chance of passing below which the best proposals are not worth a call


def patience(job: Job) -> int:
    """Rejections in a row after which a yes/no checker is given up on."""
    return int(np.clip(job.oracle.budget // 5, 400, 800))


def passing_example(examples: np.ndarray, count: int, job: Job, seconds: float = np.inf) -> bool:
    """Whether one of the first `count` passes. They are asked about in growing batches."""
    size, end = job.oracle.slots, job.clock.elapsed() + seconds
    while True:
        verdicts = job.oracle.judge(examples[: min(size, count)], end - job.clock.elapsed())
        if verdicts.any() or len(verdicts) < size or size >= count:
            return bool(verdicts.any())
        size = min(2 * size, size + 50)


def refuse_reversed(examples: np.ndarray, job: Job) -> None:
    """A checker that rejects every example but accepts scrambled rows has its sense reversed."""
    if job.problem.region.axes:  # whose draws are as scrambled as any
        return
    if passing_example(examples, FIRST_EXAMPLES, job) or job.oracle.remaining < SCRAMBLED:
        return
    encoding = fit_encoding(job.problem.schema, job.problem.values, "standard", [])
    noise = torch.randn(
        20 * SCRAMBLED, *encoding.shape, generator=torch.Generator().manual_seed(job.seed)
    )
    rows = encoding.decode(2 * noise).numpy()
    if job.problem.schema.columns:  # beyond the examples' range, a checker may well break
        low, high = (f(job.problem.values, axis=0) for f in (np.fmin.reduce, np.fmax.reduce))
        rows = rows.clip(low, high)
    rows = rows[all_hold(job.oracle.rules, rows)][:SCRAMBLED].astype(examples.dtype)
    passed = int(job.oracle.judge(rows, source=Source.PROBED).sum())
    if passed >= 0.4 * SCRAMBLED and not passing_example(examples, MORE_EXAMPLES, job):
        raise InboundsError(
            f"The checker rejected all the examples that it was shown, but accepted {passed} of "
            f"{len(rows)} scrambled rows, so its sense may be reversed. It must return True for a "
            "valid row. If no example is meant to pass, give the examples as invalid= (--invalid) too."
        )


def hopeless(log_chances: np.ndarray | None, job: Job) -> str:
    """Why to give up while nothing has passed, or "". `log_chances` are the best proposals'."""
    oracle, (values, verdicts) = job.oracle, job.oracle.ledger.entries(*CALLED)
    if verdicts.any() or np.any(job.problem.examples_judged):
        return ""
    crashes = f", and failed on {oracle.errors:,} of them" if oracle.errors else ""
    if not oracle.specification:
        if len(values) < patience(job):
            return ""
        return (
            f"The checker rejected all {len(values):,} rows that it was shown{crashes}. It must return "
            "True for a valid row; check its sense, units and column names. A simulator's numbers "
            "(simulate=) can lead to rarer designs than yes and no can."
        )
    if len(values) < FAIR_TRIAL:
        return ""
    if log_chances is None:
        return (
            f"The solver failed on nearly all of the {len(values):,} rows that it was shown{crashes}. "
            "A NaN in any output counts as a failure."
        )
    if np.exp(np.quantile(log_chances, 0.9)) > FAINT:
        return ""
    within, remedy = "like the examples", "give examples nearer to them"
    if job.problem.region.axes:
        within, remedy = "in the Space", "widen the ranges"
    return (
        f"No design {within} seems able to meet the rules, after {len(values):,} calls. "
        f"{in_the_way(oracle)} Check those limits and their units, or {remedy}."
    )


def check_sense(job: Job) -> None:
    """Before a search, a new yes/no checker is shown a few examples, in case it is reversed."""
    oracle = job.oracle
    is_new = oracle.checker and not oracle.specification and not oracle.ledger.calls
    if is_new and not job.problem.region.axes:
        examples = np.random.default_rng(job.seed).permutation(job.problem.values)
        examples = examples[oracle.ledger.states(examples) == UNKNOWN]
        if len(examples := examples[all_hold(oracle.rules, examples)]):
            refuse_reversed(examples, job)

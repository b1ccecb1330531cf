"""Telling a check that is hard to pass from one that is wrong, before the budget is gone."""

import numpy as np
import pandas as pd
import torch

from inbounds.asking.ending import Ending, Status
from inbounds.asking.impossible import advice_on, equalities
from inbounds.asking.job import Job
from inbounds.domain.encodings.choice import fit_encoding
from inbounds.domain.encodings.style import STYLES
from inbounds.errors import InboundsError
from inbounds.search.settings import ROUNDS
from inbounds.surrogates.outputs.learner import LEAST_ROWS
from inbounds.trials.entries import INVALID, UNKNOWN, Source
from inbounds.trials.trials import Trials

FIRST_EXAMPLES, MORE_EXAMPLES, SCRAMBLED = 16, 100, 24


def patience(job: Job) -> int:
    """Rejections in a row after which a yes/no checker is given up on."""
    return int(np.clip(job.budget.size // 5, 400, 800))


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
    if not len(job.problem.domain.exemplary):
        return
    if passing_example(examples, FIRST_EXAMPLES, job) or job.oracle.remaining < SCRAMBLED:
        return
    encoding = fit_encoding(job.problem.schema, job.problem.values, STYLES["standard"], [])
    noise = torch.randn(
        20 * SCRAMBLED, *encoding.shape, generator=torch.Generator().manual_seed(job.seed)
    )
    rows = encoding.decode(2 * noise).numpy()
    if job.problem.schema.columns:  # beyond the examples' range, a checker may well break
        low, high = (f(job.problem.values, axis=0) for f in (np.fmin.reduce, np.fmax.reduce))
        rows = rows.clip(low, high)
    rows = rows[job.problem.domain.allows(rows)][:SCRAMBLED].astype(examples.dtype)
    passed = int(job.oracle.judge(rows, source=Source.PROBED).sum())
    if passed >= 0.4 * SCRAMBLED and not passing_example(examples, MORE_EXAMPLES, job):
        raise InboundsError(
            f"The checker rejected all the examples that it was shown, but accepted {passed} of "
            f"{len(rows)} scrambled rows, so its sense may be reversed. It must return True for a "
            "valid row. If no example is meant to pass, give the examples as invalid= (--invalid) too."
        )


def _why_hopeless(log_chances: np.ndarray | None, tried: int, job: Job) -> str:
    errors, domain = job.oracle.errors, job.problem.domain
    crashes = f", and failed on {errors:,} of them" if errors else ""
    if not job.problem.has_outputs:
        return (
            f"The checker rejected all {tried:,} rows that it was shown{crashes}. It must return "
            "True for a valid row; check its sense, units and column names. A simulator's numbers "
            "(simulate=) can lead to rarer designs than yes and no can."
        )
    if log_chances is None:
        return (
            f"The solver failed on nearly all of the {tried:,} rows that it was shown{crashes}. "
            "A NaN in any output counts as a failure."
        )
    if np.exp(np.quantile(log_chances, 0.9)) > ROUNDS.faint_chance:
        return ""
    return (
        f"No design {domain.place} seems able to meet the rules, after {tried:,} calls. "
        f"Check the limits and their units, or {domain.widening}."
    )


def _unmet_equality(job: Job) -> str:
    """Advice on an equality whose output has turned out to be no count: it never repeats."""
    outputs = job.trials.results(job.trials.own()).frame()
    for text, (name, value) in equalities(job.problem.specification).items():
        cells = outputs.get(name, pd.Series()).dropna()
        if (
            len(cells) >= LEAST_ROWS
            and cells.is_unique
            and (cells % 1).any()
            and not (cells == value).any()
        ):
            return advice_on(text, name, value)
    return ""


def hopeless(log_chances: np.ndarray | None, trials: Trials, job: Job) -> Ending | None:
    """Judged on this question's own calls. `log_chances` are those of the best proposals."""
    tried = int((trials.states(trials.own()) == INVALID).sum())
    if not tried or len(trials.passing()) or np.any(job.problem.examples_judged):
        return None
    cause = _unmet_equality(job)
    if not cause and tried >= (ROUNDS.fair_trial if job.problem.has_outputs else patience(job)):
        cause = _why_hopeless(log_chances, tried, job)
    return Ending(Status.INFEASIBLE, cause) if cause else None


def check_sense(job: Job) -> None:
    """Before a search, a new yes/no checker is shown a few examples, in case it is reversed."""
    problem, trials = job.problem, job.trials
    if problem.checker and not problem.has_outputs and not trials.calls and not problem.is_robust:
        examples = np.random.default_rng(job.seed).permutation(problem.domain.exemplary)
        if len(
            examples := examples[
                (trials.states(examples) == UNKNOWN) & problem.domain.allows(examples)
            ]
        ):
            refuse_reversed(examples, job)

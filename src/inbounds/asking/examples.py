"""The examples that the flow learns from, as far as that can be told without a call."""

import numpy as np

from inbounds.asking.job import Job
from inbounds.domain.encodings.encoding import Encoding
from inbounds.domain.rules.rules import all_hold
from inbounds.errors import InboundsError

MIN_ROWS = 20
AMPLE_ROWS = 200  # with fewer valid ones, and those a minority, all rows make a better flow


def keeping_rules(job: Job) -> np.ndarray:
    values, rules = job.problem.values, job.problem.rules
    for rule in rules:
        if broken := int((~rule(values)).sum()):
            job.note(f"{broken:,} training rows break the rule: {rule.text}")
    return all_hold(rules, values)


def too_few(passing: np.ndarray, job: Job) -> InboundsError:
    return InboundsError(
        f"Only {passing.sum()} of the {len(passing):,} training rows "
        f"{'are given' if passing.all() else 'pass the check'}, and at least {MIN_ROWS} are needed. "
        "Give more valid examples, or each column's range as a Space. " + " ".join(job.notes[:3])
    )


def plausible_mask(job: Job) -> np.ndarray:
    """Of the rows to learn from, as far as that is known without a call."""
    kept, judged = keeping_rules(job), job.problem.judged
    if len(kept) < MIN_ROWS or not kept.any():
        raise too_few(kept, job)
    if judged is not None:
        unsolved = int(job.problem.earlier.isna().any(axis=1).sum())
        gaps = f"; {unsolved:,} have gaps, which count as solver failures" if unsolved else ""
        job.note(
            f"By their earlier results, {judged.sum():,} of {len(judged):,} examples pass{gaps}."
        )
    ample = max(MIN_ROWS, min(AMPLE_ROWS, len(kept) / 2))
    for mask in (judged, kept):
        if mask is not None and mask.sum() >= ample:
            return mask
    return np.ones_like(kept)


def plausible(job: Job) -> np.ndarray:
    return job.problem.values[plausible_mask(job)]


def encoding_for(job: Job, rows: np.ndarray | None = None) -> Encoding:
    """The base model's, or one for designs like `rows`; by default the plausible ones."""
    problem = job.problem
    if problem.base:
        return problem.base.encoding
    if rows is None:
        rows = plausible(job) if len(problem.domain.exemplary) else problem.domain.examples
    return problem.domain.encoding(rows, problem.conditions, problem.style, job.note)

"""The examples that the flow learns from, as far as that can be told without a call."""

import numpy as np

from inbounds.data.rules.rules import all_hold
from inbounds.errors import InboundsError
from inbounds.study.job import Job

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


def plausible(job: Job) -> np.ndarray:
    """A mask of the rows to learn from, as far as that is known without a call."""
    kept, judged = keeping_rules(job), job.problem.judged
    if len(kept) < MIN_ROWS or not kept.any():
        raise too_few(kept, job)
    if judged is not None:
        unsolved = int(job.problem.stored.isna().any(axis=1).sum())
        gaps = f"; {unsolved:,} have gaps, which count as solver failures" if unsolved else ""
        job.note(
            f"By their earlier results, {judged.sum():,} of {len(judged):,} examples pass{gaps}."
        )
    ample = max(MIN_ROWS, min(AMPLE_ROWS, len(kept) / 2))
    for mask in (judged, kept):
        if mask is not None and mask.sum() >= ample:
            return mask
    return np.ones_like(kept)

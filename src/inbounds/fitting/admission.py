"""Choosing the rows that the flow learns from, and checking those that the budget allows."""

from typing import NamedTuple

import numpy as np
import torch

from inbounds.data.rules import all_hold
from inbounds.errors import InboundsError
from inbounds.evaluation.certificate import Certificate, percent
from inbounds.fitting.diagnosis import SCRAMBLED, passing_example, patience, refuse_reversed
from inbounds.fitting.methods.method import ALL_SHARE, DIRTY_SHARE, Method
from inbounds.study.job import Job
from inbounds.study.problem import USUAL_QUERIES

MIN_ROWS = 20
AMPLE_ROWS = 200  # with fewer valid ones, and those a minority, all rows make a better flow
MOST_REAL = 50_000
SCARCE = 0.1  # when fewer of a sample pass, the unchecked rows are presumed to fail
BRIEF = 3.0  # seconds that a checker which rejects everything gets, without a budget of the user's


class Rows(NamedTuple):
    """`real` is a shuffled part of `training` that is known, or fairly presumed, to be valid."""

    training: np.ndarray
    real: np.ndarray

    @property
    def scarce(self) -> bool:
        """Whether the flow learns from rows that mostly fail."""
        return len(self.real) < MIN_ROWS


def _keeping_rules(job: Job) -> np.ndarray:
    values, rules = job.problem.values, job.problem.rules
    for rule in rules:
        if broken := int((~rule(values)).sum()):
            job.note(f"{broken:,} training rows break the rule: {rule.text}")
    return all_hold(rules, values)


def _too_few(passing: np.ndarray, job: Job) -> InboundsError:
    return InboundsError(
        f"Only {passing.sum()} of the {len(passing):,} training rows "
        f"{'are given' if passing.all() else 'pass the check'}, and at least {MIN_ROWS} are needed. "
        "Give more valid examples. " + " ".join(job.notes[:3])
    )


def _plausible(job: Job) -> np.ndarray:
    """A mask of the rows to learn from, as far as that is known without a call."""
    kept, judged = _keeping_rules(job), job.problem.judged
    if len(kept) < MIN_ROWS or not kept.any():
        raise _too_few(kept, job)
    if judged is not None:
        unsolved = int(job.problem.stored.isna().any(axis=1).sum())
        gaps = f"; {unsolved:,} have gaps, which count as solver failures" * bool(unsolved)
        job.note(
            f"By their earlier results, {judged.sum():,} of {len(judged):,} examples pass{gaps}."
        )
    ample = max(MIN_ROWS, min(AMPLE_ROWS, len(kept) / 2))
    return next(
        mask for mask in (judged, kept, kept | True) if mask is not None and mask.sum() >= ample
    )


def plausible_rows(job: Job) -> np.ndarray:
    return job.problem.values[_plausible(job)]


def admit(method: Method, job: Job, check_all: bool) -> Rows:
    values = job.problem.values
    # A resumed run must keep the same rows, whatever its ledger has learned since.
    if saved := job.load("rows"):
        job.notes, kept, trusted = saved[0], saved[1]["kept"].numpy(), saved[1]["trusted"].numpy()
    else:
        kept, trusted = job.once(lambda: _check(method, job, check_all))
        job.folder.save(
            "rows", job.notes, {"kept": torch.tensor(kept), "trusted": torch.tensor(trusted)}
        )
    order = np.random.default_rng(job.seed).permutation(len(values))
    return Rows(values if kept.all() else values[kept], values[order[trusted[order]][:MOST_REAL]])


def _verdicts(examples: np.ndarray, method: Method, job: Job, check_all: bool) -> np.ndarray:
    """Of as many leading `examples` as are worth their calls."""
    oracle, seconds = job.oracle, ALL_SHARE * job.clock.left()
    count = (
        len(examples)
        if check_all and len(job.problem.values) <= USUAL_QUERIES
        else method.examples_checked(len(examples))
    )
    if (
        not oracle.specification
        and count >= 8
        and not passing_example(examples, min(count, 32), job, seconds)
    ):
        if job.problem.valid and job.problem.schema.columns:
            refuse_reversed(examples, job)
        most = min(400 if check_all else patience(job), method.budget // 2)
        most = max(most - SCRAMBLED, 32)
        job.say(f"No example has passed yet; trying up to {min(most, len(examples)):,}.")
        if not passing_example(examples, most, job, min(seconds, BRIEF) if check_all else seconds):
            shown = int((oracle.ledger.states(examples[:most]) == 0).sum())
            crashes = f", and failed on {oracle.errors:,} of them" if oracle.errors else ""
            if shown >= MIN_ROWS and (shown >= most or check_all or not method.has_critic):
                raise InboundsError(
                    f"The checker rejected all {shown:,} training rows that it was shown{crashes}. "
                    "It must return True for a valid row (a distance, exactly 0); check its sense, "
                    "units and column names. If valid rows are that rare, use simulate= or find."
                )
    verdicts = oracle.judge(examples[:count], seconds)
    if not method.frugal and SCARCE < verdicts.sum() / max(1, len(verdicts)) < 1:
        # The data is not clean, so more of it is worth checking.
        verdicts = oracle.judge(examples[: int(max(count, DIRTY_SHARE * method.budget))], seconds)
    return verdicts


def _check(method: Method, job: Job, check_all: bool) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the rows that are kept, and of those that are trusted to pass."""
    problem, oracle, values = job.problem, job.oracle, job.problem.values
    if problem.judged is not None and method.has_critic:
        return _plausible(job), problem.judged
    lawful = _keeping_rules(job)
    kept, trusted = lawful.copy(), lawful.copy()
    if problem.judged is not None:
        kept, trusted = problem.judged, problem.judged
    elif oracle.checker:
        order = np.random.default_rng(job.seed).permutation(np.flatnonzero(lawful))
        if len(problem.invalid):
            kept &= oracle.ledger.states(values) != 0
            order = order[kept[order]]
        verdicts = _verdicts(values[order], method, job, check_all and not problem.specification)
        kept[order[: len(verdicts)]] = verdicts
        if len(values) <= 200_000:  # repeats of the rows that failed
            kept &= oracle.ledger.states(values) != 0
        trusted = kept.copy()
        if len(verdicts) < len(order):
            job.note(
                f"Checked a sample of {len(verdicts):,} of the {len(order):,} training rows to save "
                "queries; the rest are used unchecked."
            )
            trusted[order[len(verdicts) :]] &= bool(verdicts.all())
            if verdicts.sum() < SCARCE * len(verdicts) and method.has_critic:
                return lawful, trusted & (trusted.sum() < MIN_ROWS)
    if (
        kept.sum() < MIN_ROWS <= len(values)
        and method.has_critic
        and lawful.any()
        and problem.schema.columns
    ):
        job.note(
            f"Only {kept.sum()} of the {len(values):,} examples pass, so the flow learns from the others too."
        )
        return lawful if lawful.sum() >= MIN_ROWS else lawful | True, kept
    if dropped := int((~kept).sum()):
        job.note(f"Dropped {dropped:,} of {len(values):,} training rows that fail the check.")
    if kept.sum() < MIN_ROWS:
        raise _too_few(kept, job)
    return kept, trusted if trusted.sum() >= MIN_ROWS or method.frugal else kept


def announce(method: Method, job: Job) -> None:
    """Say what the budget can certify, and how long its calls should take."""
    oracle, best = job.oracle, Certificate(method.reserve, 0).upper
    if job.problem.asks and best > method.target:
        job.note(
            f"A budget of {method.budget:,} calls keeps {method.reserve:,} for the certificate, which can "
            f"show at best that under {percent(best)} fail. Certifying {percent(method.target)} takes a "
            f"budget of about {round(12 / method.target, -1):,.0f}."
        )
    if job.problem.valid and (seconds := oracle.seconds_for(oracle.remaining)):
        time = (
            f"{seconds:.2g} s"
            if seconds < 90
            else f"{seconds / 60:.0f} minutes"
            if seconds < 7_200
            else f"{seconds / 3_600:,.1f} hours"
        )
        job.say(
            f"At the speed seen, the remaining {oracle.remaining:,.0f} calls take about {time}."
        )

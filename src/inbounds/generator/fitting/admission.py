"""Choosing the rows that the flow learns from, and checking those that the budget allows."""

from typing import NamedTuple

import numpy as np
import torch

from inbounds.asking.examples import MIN_ROWS, keeping_rules, plausible_mask, too_few
from inbounds.asking.job import Job
from inbounds.errors import InboundsError
from inbounds.generator.evaluation.certificate import Certificate, percent
from inbounds.generator.methods.method import ALL_SHARE, DIRTY_SHARE, USUAL_QUERIES, Method
from inbounds.search.goals.diagnosis import SCRAMBLED, passing_example, patience, refuse_reversed
from inbounds.trials.entries import INVALID
from inbounds.wording import in_words

LEAST_TRIED, FIRST_TRIED = 8, 32  # examples that must fail before the checker is doubted
MOST_LOOKED_UP = 200_000  # examples; hashing more would take too long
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


def admit(method: Method, job: Job, check_all: bool) -> Rows:
    values = job.problem.values
    # A resumed run must keep the same rows, whatever its ledger has learned since.
    if saved := job.load("rows"):
        job.notes, kept, trusted = saved[0], saved[1]["kept"].numpy(), saved[1]["trusted"].numpy()
    else:
        kept, trusted, _ = job.once(lambda: _check(method, job, check_all))
        job.checkpoints.save(
            "rows", job.notes, {"kept": torch.tensor(kept), "trusted": torch.tensor(trusted)}
        )
    order = np.random.default_rng(job.seed).permutation(len(values))
    return Rows(values if kept.all() else values[kept], values[order[trusted[order]][:MOST_REAL]])


def _refuse_if_none_passes(examples: np.ndarray, method: Method, job: Job, check_all: bool) -> None:
    """For a yes/no checker that has rejected the first examples."""
    oracle, seconds = job.oracle, ALL_SHARE * job.clock.left()
    if job.problem.valid and job.problem.schema.columns:
        refuse_reversed(examples, job)
    most = min(400 if check_all else patience(job), method.budget // 2)
    most = max(most - SCRAMBLED, FIRST_TRIED)
    job.say(f"No example has passed yet; trying up to {min(most, len(examples)):,}.")
    if passing_example(examples, most, job, min(seconds, BRIEF) if check_all else seconds):
        return
    shown = int((oracle.trials.states(examples[:most]) == INVALID).sum())
    crashes = f", and failed on {oracle.errors:,} of them" if oracle.errors else ""
    if shown >= MIN_ROWS and (shown >= most or check_all or not method.has_surrogate):
        raise InboundsError(
            f"The checker rejected all {shown:,} training rows that it was shown{crashes}. "
            "It must return True for a valid row (a distance, exactly 0); check its sense, "
            "units and column names. If valid rows are that rare, use simulate= or find."
        )


def _verdicts(examples: np.ndarray, method: Method, job: Job, check_all: bool) -> np.ndarray:
    """Of as many leading `examples` as are worth their calls."""
    oracle, seconds = job.oracle, ALL_SHARE * job.clock.left()
    count = method.examples_checked(len(examples))
    if check_all and len(job.problem.values) <= USUAL_QUERIES:
        count = len(examples)
    can_tell = not job.problem.has_outputs and count >= LEAST_TRIED
    if can_tell and not passing_example(examples, min(count, FIRST_TRIED), job, seconds):
        _refuse_if_none_passes(examples, method, job, check_all)
    verdicts = oracle.judge(examples[:count], seconds)
    if not method.few_calls and SCARCE < verdicts.sum() / max(1, len(verdicts)) < 1:
        # The data is not clean, so more of it is worth checking.
        verdicts = oracle.judge(examples[: int(max(count, DIRTY_SHARE * method.budget))], seconds)
    return verdicts


class _Masks(NamedTuple):
    """Of the examples: those that are `kept` to learn from, and those that are `trusted` to pass."""

    kept: np.ndarray
    trusted: np.ndarray
    mostly_fail: bool = False


def _by_checker(within_rules: np.ndarray, method: Method, job: Job, check_all: bool) -> _Masks:
    problem, ledger, values = job.problem, job.trials, job.problem.values
    kept = within_rules.copy()
    order = np.random.default_rng(job.seed).permutation(np.flatnonzero(within_rules))
    if len(problem.invalid):
        kept &= ledger.states(values) != INVALID
        order = order[kept[order]]
    verdicts = _verdicts(values[order], method, job, check_all and not problem.has_outputs)
    checked, unchecked = np.split(order, [len(verdicts)])
    kept[checked] = verdicts
    if len(values) <= MOST_LOOKED_UP:  # repeats of the rows that failed
        kept &= ledger.states(values) != INVALID
    trusted = kept.copy()
    if not len(unchecked):
        return _Masks(kept, trusted)
    job.note(
        f"Checked a sample of {len(checked):,} of the {len(order):,} training rows to save "
        "queries; the rest are used unchecked."
    )
    trusted[unchecked] &= bool(verdicts.all())
    return _Masks(kept, trusted, mostly_fail=verdicts.sum() < SCARCE * len(verdicts))


def _check(method: Method, job: Job, check_all: bool) -> _Masks:
    problem, count = job.problem, len(job.problem.values)
    if problem.judged is not None and method.has_surrogate:
        return _Masks(plausible_mask(job), problem.judged)
    within_rules = keeping_rules(job)
    if problem.judged is not None:
        kept, trusted, mostly_fail = _Masks(problem.judged, problem.judged)
    elif job.oracle.checker:
        kept, trusted, mostly_fail = _by_checker(within_rules, method, job, check_all)
    else:
        kept, trusted, mostly_fail = _Masks(within_rules, within_rules)
    if mostly_fail and method.has_surrogate:
        return _Masks(within_rules, trusted if trusted.sum() < MIN_ROWS else np.zeros_like(trusted))
    can_search = method.has_surrogate and within_rules.any() and problem.schema.columns
    if kept.sum() < MIN_ROWS <= count and can_search:
        job.note(
            f"Only {kept.sum()} of the {count:,} examples pass, so the flow learns from the others too."
        )
        return _Masks(
            within_rules if within_rules.sum() >= MIN_ROWS else np.ones_like(within_rules), kept
        )
    if dropped := int((~kept).sum()):
        job.note(f"Dropped {dropped:,} of {count:,} training rows that fail the check.")
    if kept.sum() < MIN_ROWS:
        raise too_few(kept, job)
    return _Masks(kept, trusted if trusted.sum() >= MIN_ROWS or method.few_calls else kept)


def announce(method: Method, job: Job) -> None:
    """Say what the budget can certify, and how long its calls should take."""
    oracle, best = job.oracle, Certificate(method.reserve, 0).upper
    if job.problem.has_check and best > method.target:
        job.note(
            f"A budget of {method.budget:,} calls keeps {method.reserve:,} for the certificate, which can "
            f"show at best that under {percent(best)} fail. Certifying {percent(method.target)} takes a "
            f"budget of about {round(12 / method.target, -1):,.0f}."
        )
    if job.problem.valid and (seconds := oracle.seconds_for(oracle.remaining)):
        calls = f"{oracle.remaining:,.0f} calls"
        job.say(f"At the speed seen, the remaining {calls} take about {in_words(seconds)}.")

"""Checking the training rows before anything is learned from them."""

from typing import NamedTuple

import numpy as np
import torch

from inbounds.checking.ledger import row_keys
from inbounds.checking.oracle import Oracle
from inbounds.checking.rules import all_hold
from inbounds.errors import InboundsError
from inbounds.fitting.job import Job
from inbounds.fitting.problem import USUAL_QUERIES
from inbounds.training.run import Run

MIN_ROWS = 20
MOST_REAL = 50_000
ALL_SHARE = 0.15  # of the budget or the time may go on checking every row
SAMPLE_SHARE = 0.05  # or else this much, on a sample
DIRTY_SHARE = 0.3  # or this much, once a row has failed


class Rows(NamedTuple):
    """`real` is a shuffled part of `training` that is known, or fairly presumed, to be valid."""

    training: np.ndarray
    real: np.ndarray


def admit(job: Job, check_all: bool) -> Rows:
    values = job.problem.values
    # A resumed run must keep the same rows, whatever its ledger has learned since.
    if saved := job.load("rows"):
        job.notes, kept, trusted = saved[0], saved[1]["kept"].numpy(), saved[1]["trusted"].numpy()
    else:
        check_all = check_all and len(values) <= USUAL_QUERIES
        kept, trusted = job.once(lambda: _check(values, job.oracle, job, check_all))
        masks = {"kept": torch.tensor(kept), "trusted": torch.tensor(trusted)}
        job.folder.save("rows", job.notes, masks)
    order = np.random.default_rng(job.seed).permutation(len(values))
    return Rows(values if kept.all() else values[kept], values[order[trusted[order]][:MOST_REAL]])


def _check(
    values: np.ndarray, oracle: Oracle, run: Run, check_all: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the rows kept and trusted. Checks all if that takes little of the budget."""
    kept = all_hold(oracle.rules, values)
    for rule in oracle.rules:
        if broken := int((~rule(values)).sum()):
            run.note(f"{broken:,} training rows break the rule: {rule.text}")
    trusted = kept.copy()
    if oracle.checker:
        order = np.random.default_rng(run.seed).permutation(np.flatnonzero(kept))
        everything = check_all or len(order) <= min(ALL_SHARE * oracle.budget, USUAL_QUERIES)
        sample = max(
            min(SAMPLE_SHARE * oracle.budget, 3_000), min(DIRTY_SHARE * oracle.budget, MIN_ROWS)
        )
        count = len(order) if everything else int(sample)
        seconds = ALL_SHARE * run.clock.left()
        verdicts = oracle.judge(values[order[: min(count, 32)]], seconds)
        if not verdicts.any():  # give a checker that rejects everything only a few seconds more
            verdicts = oracle.judge(values[order[: min(count, 400)]], min(seconds, 3.0))
        if verdicts.any():
            verdicts = oracle.judge(values[order[:count]], seconds)
            if not verdicts.all():  # the data is not clean, so more of it is worth checking
                verdicts = oracle.judge(
                    values[order[: int(max(count, DIRTY_SHARE * oracle.budget))]], seconds
                )
        elif len(verdicts) >= min(len(order), MIN_ROWS) > 0:
            crashes = f", and failed on {oracle.errors:,} of them" if oracle.errors else ""
            raise InboundsError(
                f"The checker rejected all {len(verdicts):,} training rows that it was shown{crashes}. "
                "It must return True for a valid row (a distance, exactly 0); check its sense, "
                "units and column names."
            )
        kept[order[: len(verdicts)]] = verdicts
        if len(oracle.ledger.entries()[0]) > len(verdicts):  # repeats, and rows known to be invalid
            kept &= oracle.ledger.lookup(row_keys(values)) != 0 if len(values) <= 200_000 else True
        trusted = kept.copy()
        if len(verdicts) < len(order):
            run.note(
                f"Checked a sample of {len(verdicts):,} of the {len(order):,} training rows to save "
                "queries; the rest are used unchecked."
            )
            trusted[order[len(verdicts) :]] &= bool(verdicts.all())
    if dropped := int((~kept).sum()):
        run.note(f"Dropped {dropped:,} of {len(values):,} training rows that fail the check.")
    if kept.sum() < MIN_ROWS:
        raise InboundsError(
            f"Only {kept.sum()} of the {len(values):,} training rows "
            f"{'pass the check' if dropped else 'are given'}, "
            f"and at least {MIN_ROWS} are needed. Give more valid examples. "
            + " ".join(run.notes[:3])
        )
    return kept, trusted if trusted.sum() >= MIN_ROWS else kept

"""The random builds that `verify` has drawn for each design, kept so that a report can count them."""

import hashlib
import json
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import scipy  # whose `stats` is slow to import, and loads on first use

from inbounds.domain.rules.margins import inequalities
from inbounds.domain.rules.rules import all_hold
from inbounds.trials.entries import INVALID, VALID, among
from inbounds.trials.trials import Trials


def build_states(calls: np.ndarray, trials: Trials) -> np.ndarray:
    """(builds, cases), from each build's calls in every case. One that breaks a rule on columns fails."""
    keeps_rules = all_hold(inequalities(trials.domain.rules), calls)
    states = np.where(keeps_rules, trials.states(calls), INVALID)
    return states.reshape(-1, len(trials.domain.variation.cases))


class BuildCounts(NamedTuple):
    """Of the random builds that were `drawn`, those that neither `passed` nor `failed` are unfinished."""

    drawn: int
    passed: int
    failed: int

    @classmethod
    def of(cls, states: np.ndarray) -> Self:
        passed, failed = (states == VALID).all(1), (states == INVALID).any(1)
        return cls(len(states), int(passed.sum()), int(failed.sum()))

    @property
    def finished(self) -> int:
        return self.passed + self.failed

    def lower_bound(self) -> float:
        """On the share that pass: one-sided Clopper–Pearson at 95 %, with unfinished builds failing."""
        test = scipy.stats.binomtest(self.passed, self.drawn, alternative="greater")
        return float(test.proportion_ci().low)

    def interval(self) -> tuple[float, float]:
        """Two-sided at 95 %. Unfinished builds fail for its lower end, and pass for its upper end."""
        least, most = (
            scipy.stats.binomtest(passing, self.drawn).proportion_ci()
            for passing in (self.passed, self.drawn - self.failed)
        )
        return least.low, most.high


def _scatter_digest(trials: Trials) -> str:
    """Builds that were drawn for other tolerances or cases say nothing of today's."""
    variation = replace(trials.domain.variation, case_weights=[]).to_json()
    return hashlib.sha256(json.dumps(variation).encode()).hexdigest()[:16]


def drawn_builds(design: np.ndarray, trials: Trials) -> dict[int, np.ndarray]:
    """For each seed, the calls of the most builds that were asked for, each build in every case."""
    found, digest = dict[int, np.ndarray](), _scatter_digest(trials)
    for designs, entries in trials.file.designs("verifications"):
        for is_own, (scatter, seed, hex_rows) in zip(
            among(designs, design[None]), entries, strict=True
        ):
            if is_own and scatter == digest:
                calls, held = trials.file.codebook.from_file(
                    list(map(bytes.fromhex, hex_rows.split()))
                )
                found |= {seed: calls} if held.all() else {}
    return found


def note_builds(design: np.ndarray, calls: np.ndarray, seed: int, trials: Trials) -> None:
    """Before any is run. A longer list begins with the builds of a shorter one, and takes its place."""
    if len(calls) > len(drawn_builds(design, trials).get(seed, ())):
        hex_rows = " ".join(row.hex() for row in trials.file.encoded(calls))
        trials.file.add_designs(
            "verifications", design[None], [_scatter_digest(trials)], [seed], [hex_rows]
        )

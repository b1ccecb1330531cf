"""Tolerances: a design passes when the estimated share of its builds that pass is high enough."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from inbounds.running.solver.rounding import DeckRounding
from inbounds.search.models.local_model import LocalModel
from inbounds.search.robust.builds import Builds, Estimate, estimates_table
from inbounds.search.robust.coverage import exploring, most_levels, unexplored_levels
from inbounds.search.robust.criterion import Criterion, Judgement, Models
from inbounds.search.robust.sampling import every_combination
from inbounds.search.robust.tail import Tail
from inbounds.search.settings import RELIABILITY
from inbounds.training.run import seed_for
from inbounds.trials.designs import Grid
from inbounds.trials.entries import CALLED, INVALID, UNKNOWN, VALID, among, row_key, row_keys
from inbounds.trials.trials import Trials


def callable_builds(
    calls: np.ndarray, design: np.ndarray, trials: Trials, rounding: DeckRounding
) -> np.ndarray:
    """`calls` as a deck will have them, with no more digits than their scatter needs; marked as builds."""
    variation = trials.domain.variation
    for each in variation.scatter:
        cells, own = calls[:, each.column], np.nan_to_num(design[[each.column]])
        spread = each.spread(own)[0]
        digits = 7 + int(np.log10(abs(own[0]) / spread / 600 + 1)) if spread else 17
        shortened = [float(f"{cell:.{digits}g}") for cell in cells]
        calls[:, each.column] = np.where(each.is_drawn_freely(cells), shortened, cells)
    calls = rounding.builds(rounding.designs(calls))
    trials.add_builds(calls[~among(variation.designs(calls), design[None])])
    return calls


def builds_of(model: LocalModel, design: np.ndarray, trials: Trials, seed: int) -> Builds:
    """They are fresh after each call, so no search can fit itself to them."""
    return Builds(model, design, trials, seed_for(seed, "builds", trials.revision))


class _Judged(NamedTuple):
    """By the `model` of the trials at one `revision`, when so many of the design's `builds` had been run."""

    found: Estimate
    model: LocalModel
    revision: int
    builds: int


class Reliability(Criterion):
    """At least the `share` of a design's builds must pass."""

    def __init__(self, share: float, trials: Trials, rounding: DeckRounding, seed: int) -> None:
        super().__init__(trials)
        self._share, self._rounding, self._seed = share, rounding, seed
        self._allowed = 1 - self._share
        self.objection = f"an estimated reliability of {100 * self._share:g} %"
        self.meaning = (
            f"At least {100 * self._share:g} % of each one's builds should pass; that is an estimate, "
            "from the surrogate."
        )
        self._judged: dict[bytes, _Judged] = {}
        self._proposed = defaultdict[bytes, set[bytes]](set)  # the keys of each design's builds

    def _verdict(self, found: Estimate) -> int:
        if (
            found.estimate >= self._share
            and found.low >= 1 - RELIABILITY.bound_ratio * self._allowed
        ):
            return VALID
        return UNKNOWN if found.high >= self._share else INVALID

    def _has_seen_builds(self) -> bool:
        """A model that has seen none may be sure, and wrong, of what the scatter does."""
        rows, scatter = self.trials.rows(*CALLED), self.variation.scatter
        needed = 1 if every_combination(self.variation) else min(len(scatter) + 1, 8)
        is_enough = self.trials.is_build(rows).sum() >= needed
        return bool(is_enough and not len(unexplored_levels(rows, self.variation)))

    def _lacks_test_builds(self) -> bool:
        """A model that is sure after few builds is tested with more, for a share of the calls."""
        rows = self.trials.rows(*CALLED)
        wanted = (
            RELIABILITY.tests_per_slope
            * (len(self.variation.scatter) + 1)
            * most_levels(self.variation)
        )
        return bool(
            self.trials.is_build(rows).sum() < min(wanted, RELIABILITY.test_share * len(rows))
        )

    def forget(self) -> bool:
        revision, count = self.trials.revision, len(self._judged)
        self._judged = {
            key: each for key, each in self._judged.items() if each.revision == revision
        }
        return len(self._judged) < count

    def _builds_run(self, key: bytes) -> int:
        return int((self.trials.lookup(list(self._proposed[key])) != UNKNOWN).sum())

    def _estimate(self, design: np.ndarray, model: LocalModel) -> Estimate:
        key, revision = row_key(design), self.trials.revision
        old, builds = self._judged.get(key), self._builds_run(key)
        if not old or builds > old.builds or revision > RELIABILITY.lifetime * old.revision:
            found = builds_of(model, design, self.trials, self._seed).estimate()
            self._judged[key] = _Judged(found, model, revision, builds)
        return self._judged[key].found

    def judge(self, grid: Grid, models: Models) -> Judgement:
        keys, found = row_keys(grid.designs), {}
        verdicts, has_seen = np.full(len(keys), UNKNOWN), self._has_seen_builds()
        for places, model in models:
            for i in places[grid.verdicts[places] != INVALID].tolist():
                found[i] = self._estimate(grid.designs[i], model)
                verdicts[i] = self._verdict(found[i]) if has_seen else UNKNOWN
        figures = estimates_table(found, len(keys)).add_prefix("reliability_")
        return Judgement(grid, verdicts, figures)

    def _needs_builds(self, key: bytes) -> bool:
        if key not in self._judged or self._builds_run(key) >= RELIABILITY.most_calls:
            return False
        is_vague = (
            self._judged[key].found.surrogate_width > RELIABILITY.settled_ratio * self._allowed
        )
        return is_vague or not self._has_seen_builds() or self._lacks_test_builds()

    def calls(self, designs: np.ndarray, count: int) -> np.ndarray:
        keyed = zip(row_keys(designs), designs, strict=True)
        wanted = [(key, design) for key, design in keyed if self._needs_builds(key)][:count]
        found = [designs[:0]]
        for key, design in wanted:
            builds = builds_of(self._judged[key].model, design, self.trials, self._seed)
            known = np.concatenate([self.trials.rows(*CALLED), *found])
            size = count // len(wanted)
            probes = builds.unexplored(size // 2 if self._lacks_test_builds() else 0)
            calls = np.concatenate([builds.least_sure(size - len(probes)), probes])
            calls = exploring(calls, known, self.variation)
            found.append(callable_builds(calls, design, self.trials, self._rounding))
            self._proposed[key] |= set(row_keys(found[-1]))
        return np.concatenate(found)

    def tail(self, model: LocalModel, design: np.ndarray) -> Tail | None:
        builds = builds_of(model, design, self.trials, self._seed)
        if not len(builds.directions.constraints):
            return None
        tail = Tail(builds.directions, RELIABILITY.aimed_ratio * self._allowed)
        failing = 1 - builds.estimate().estimate
        summed = tail.failing(model.expect(tail.calls(design[None], self.variation)).slack)[0]
        if not self._allowed / 100 < failing < min(10 * self._allowed, 0.6):
            return tail  # the ratio so far from the aim says nothing of that at the aim
        return replace(
            tail,
            overstated=np.clip(
                summed / failing, 1 / RELIABILITY.most_correction, RELIABILITY.most_correction
            ),
        )

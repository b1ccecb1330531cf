"""One look at the current model: draw a pool, ask about part of it, and see what it is worth."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.special import expit

from inbounds.checking.oracle import Oracle
from inbounds.critics.screen import ScreenCurve, asking_chances
from inbounds.fitting.harm import COMPARED, HarmTest
from inbounds.fitting.methods.method import Finding, Plan, Progress
from inbounds.generator.sampler import Sampler, take
from inbounds.settings import Editing

FREE = 0.003  # the share of valid samples that the screen may always lose
CHEAP = 0.08  # and the share that it may lose for a safety margin below the target
HARDER_CUTS = (0.2, 0.3, 0.4, 0.5, 0.6)


class Surveyor:
    """`real` are rows taken to be valid or, when editing, the sources."""

    def __init__(
        self, plan: Plan, sampler: Sampler, oracle: Oracle, real: np.ndarray, edit: Editing | None
    ) -> None:
        self.plan, self.sampler, self.oracle, self.real, self.edit = (
            plan,
            sampler,
            oracle,
            real,
            edit,
        )
        self.max_change = edit.max_change if edit else None
        self._harm = HarmTest(sampler, real, strict=plan.has_critic)
        self._plain = real[:0]  # the latest pool of the plain flow

    def _sizes(self, queries: int, state: Progress) -> tuple[int, int]:
        """How many rows to ask about, and to draw."""
        image = self.sampler.schema.is_image
        if not self.plan.has_critic:  # enough to see a few dozen failures
            expected = max(state.finding.rate / 4, self.plan.aim) if state.finding else 1.0
            queries = int(min(queries, np.clip(25 / expected, 300 if image else COMPARED, 100_000)))
            return queries, max(
                queries, 0 if self.plan.fixed_weight else 500 if image else COMPARED
            )
        queries = min(queries, 4_000 * 2**state.round)  # an easy task never needs a large budget
        if image:
            return queries, max(256, int(queries * (1.0 if self.edit or not state.taught else 1.3)))
        return queries, max(2 * queries, min(12 * queries, 16_000) * state.taught, 4_000)

    def _pool(self, size: int, seed: int, seconds: float) -> tuple[np.ndarray, np.ndarray | None]:
        if self.edit:
            sources = self.real[
                np.resize(np.random.default_rng(seed).permutation(len(self.real)), size)
            ]
            return self.sampler.edit(sources, seed), sources
        self.sampler.threshold = None
        return take(self.sampler.stream(seed), size, seconds), None

    def _near_misses(self, pool: np.ndarray, count: int, taught: bool, seed: int) -> np.ndarray:
        """Shaken copies of samples, for when too few fail to show where the edge is."""
        sampler, generator = self.sampler, torch.Generator().manual_seed(seed)
        states, free = sampler.encoding.encode(torch.tensor(pool), generator), sampler.encoding.free
        shake = (
            0.5
            * torch.rand(len(states), 1, generator=generator)
            * torch.randn(states.shape, generator=generator)
        )
        shaken = sampler.decode(states + (shake if free is None else shake * free))
        shaken = shaken[sampler.admitted(shaken)]
        if taught and len(shaken):
            chances = asking_chances(expit(-sampler.scores(sampler.votes(shaken))), count)
            shaken = shaken[_systematic(chances, np.random.default_rng(seed))]
        return shaken[:count]

    def survey(self, queries: int, seed: int, seconds: float, state: Progress) -> Finding | None:
        """None if no answer could be had."""
        sampler, rng, (queries, size) = (
            self.sampler,
            np.random.default_rng(seed),
            self._sizes(queries, state),
        )
        pool, sources = self._pool(size, seed, 0.3 * seconds)
        if not len(pool):
            return None
        votes = sampler.votes(pool) if state.taught else None
        risk = np.full(len(pool), 0.5) if votes is None else expit(-sampler.scores(votes))
        explores = (
            sampler.critic and not sampler.schema.is_image and state.round < self.plan.rounds - 1
        )
        spare = queries // 2 if explores and (votes is None or risk.sum() < queries / 4) else 0
        chances = asking_chances(risk, min(queries - spare, len(pool)))
        chosen = rng.permutation(_systematic(chances, rng))[: queries - spare]
        verdicts = self.oracle.judge(pool[chosen], 0.4 * seconds)
        if not len(verdicts):
            return None
        asked, chances = chosen[: len(verdicts)], chances * len(verdicts) / chances.sum()
        if spare:
            rare = state.taught or verdicts.mean() > 0.9
            others = (
                self._near_misses(pool, spare, state.taught, seed)
                if rare
                else np.delete(pool, asked, 0)
            )
            self.oracle.judge(others[:spare], 0.2 * seconds)

        scores, surprise = np.zeros(len(pool)), np.zeros(len(pool))
        if votes is None or sampler.critic is None:
            # Half a failure is added, so that a small clean sample does not pass for proof.
            risk[:] = ((~verdicts).sum() + 0.5) / (len(verdicts) + 0.5)
        else:
            sampler.critic.calibrate(votes[asked], verdicts)
            risk = expit(-(scores := sampler.scores(votes)))
            surprise[asked] = (~verdicts - risk[asked]) / chances[asked]
        curve = ScreenCurve.estimate(scores, risk, surprise)
        rate = float(curve.rates[-1])
        finding = Finding(rate, rate, critic_helps=bool(risk.var() > 0.1 * rate * (1 - rate)))
        pressed = sampler.flow.late is not None and not self.plan.fixed_weight

        if sources is not None:
            change = sampler.change(sources, pool)
            self.max_change = self.max_change or 3 * change
            # The margin keeps the limit on inputs that the model has not seen.
            return replace(finding, harmed=pressed and change > 0.98 * self.max_change)
        if sampler.flow.late is None:
            self._plain = pool[-4 * COMPARED :]
        if state.taught and len(self._plain):  # the yardstick sharpens as the critic does
            likely_valid = rng.random(len(self._plain)) < expit(
                sampler.scores(sampler.votes(self._plain))
            )
            self._harm.compare_with(self._plain[likely_valid], otherwise=self._plain)
        elif sampler.flow.late is None:
            self._harm.compare_with(pool[asked[verdicts]], otherwise=pool)
        if votes is None or not self.plan.screens:
            valid = pool[asked[verdicts] if votes is None else rng.random(len(pool)) > risk]
            return replace(finding, harmed=pressed and self._harm.shown_by_unscreened(valid, pool))
        # Hard cuts are costly to test, and matter only in a round that may be the last.
        thorough = state.round >= self.plan.rounds // 2 - 1 or seconds < math.inf
        return self._screened(finding, pool, curve, pressed, thorough)

    def _screened(
        self, finding: Finding, pool: np.ndarray, curve: ScreenCurve, pressed: bool, thorough: bool
    ) -> Finding:
        """`finding` with the mildest cut that is enough, or else the hardest that does no harm."""

        def harms(cut: int) -> bool:
            return self._harm.shown_by(pool[np.sort(curve.order[: cut + 1])])

        cut = max(min(curve.reaching(self.plan.aim), curve.losing(FREE)), curve.losing(CHEAP))
        enough, harmed = curve.reaching(self.plan.enough), pressed and harms(cut)
        for share in HARDER_CUTS if thorough and not harmed else ():
            harder = max(enough, curve.losing(share))
            worth_it = harder == enough or curve.rates[harder] < 0.9 * curve.rates[cut]
            if cut <= enough or not worth_it or harms(harder):
                break
            cut = harder
        # Halfway to the next score, since a discrete table repeats its scores exactly.
        below = curve.scores[curve.scores < curve.scores[cut] - 1e-4]
        threshold = (curve.scores[cut] + (below[0] if len(below) else curve.scores[cut] - 2)) / 2
        kept = int((curve.scores >= threshold).sum()) - 1
        rate, lost = float(curve.rates[kept]), float(curve.lost[kept])
        return replace(
            finding,
            rate=rate,
            threshold=float(threshold),
            lost=lost,
            harmed=harmed,
            held_back=thorough and cut > enough,
        )


def _systematic(chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Indices drawn with the given chances, and as many as the chances add up to."""
    return np.flatnonzero(np.diff(np.floor(np.append(0, np.cumsum(chances)) + rng.random())))

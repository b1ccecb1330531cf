"""One look at the current model: draw a pool, ask about part of it, and see what it is worth."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit

from inbounds.asking.job import Job
from inbounds.generator.fitting.fidelity import COMPARED, FidelityGuard
from inbounds.generator.fitting.guidance import task_for
from inbounds.generator.fitting.progress import Estimate, Progress
from inbounds.generator.fitting.screen_curve import ScreenCurve, asking_chances, systematic
from inbounds.generator.fitting.screening import screened
from inbounds.generator.methods.method import Method
from inbounds.generator.plain_flow import Matching
from inbounds.generator.sampler import S, Sampler, take
from inbounds.surrogates.surrogate import LearningTask
from inbounds.surrogates.verdicts.critic import Critic
from inbounds.surrogates.verdicts.learner import VerdictLearner, new_critic, train_critic

MOSTLY_VALID = 0.9  # above this share, plain samples show too little of the edge
DRAWING_TIME, ASKING_TIME, EXPLORING_TIME = 0.3, 0.4, 0.2  # of the time for one look


class Look(NamedTuple):
    """A `pool` of samples, those that `passed`, and each one's `risk` if there is a critic."""

    sampler: Sampler
    pool: np.ndarray
    passed: np.ndarray
    risk: np.ndarray | None
    curve: ScreenCurve
    fine_tuned: bool
    seed: int
    rng: np.random.Generator


@dataclass
class Validator:
    """`real` are rows taken to be valid. `limit` is on the mean change to a source, if there are any."""

    method: Method
    matching: Matching
    real: np.ndarray
    job: Job
    limit: float | None = None

    def __post_init__(self) -> None:
        self.medium = self.matching.medium
        self._guard = FidelityGuard(
            self.matching.sampler, self.real, strict=self.method.has_surrogate
        )
        self._plain = self.real[:0]  # the latest pool of the plain flow

    @property
    def valid_rows(self) -> np.ndarray:
        return self.real

    def with_new_critic(self, sampler: S) -> S:
        if not self.method.has_surrogate:
            return sampler
        return replace(sampler, surrogate=self._new_critic(sampler))

    def _new_critic(self, sampler: Sampler) -> Critic:
        return new_critic(self._task(sampler))

    def _task(self, sampler: Sampler) -> LearningTask:
        return replace(
            task_for(sampler, self.medium, self.valid_rows, self.job), examples=self.real
        )

    def update_critic(self, sampler: Sampler, seconds: float, part: int) -> bool:
        """Train its critic on the newest verdicts. False if it has none, or no row has failed."""
        if not isinstance(critic := sampler.surrogate, Critic):
            return False
        values, verdicts = self.job.oracle.latest(self.job.oracle.window)
        return train_critic(critic, self._task(sampler), values, verdicts, seconds, part)

    def _pool(self, sampler: Sampler, size: int, seed: int, seconds: float) -> np.ndarray:
        return take(sampler.stream(seed), size, seconds)

    def _near_misses(
        self, sampler: Sampler, pool: np.ndarray, count: int, critic_ready: bool, seed: int
    ) -> np.ndarray:
        """Shaken copies of samples, for when too few fail to show where the edge is."""
        generator = torch.Generator().manual_seed(seed)
        states, free = sampler.encoding.encode(torch.tensor(pool), generator), sampler.encoding.free
        shake = (
            0.5
            * torch.rand(len(states), 1, generator=generator)
            * torch.randn(states.shape, generator=generator)
        )
        shaken = sampler.decode(states + (shake if free is None else shake * free))
        shaken = shaken[sampler.admitted(shaken)]
        if critic_ready and len(shaken):
            chances = asking_chances(expit(-sampler.score(shaken)), count)
            shaken = shaken[systematic(chances, np.random.default_rng(seed))]
        return shaken[:count]

    def measure(
        self, sampler: Sampler, queries: int, seed: int, seconds: float, state: Progress
    ) -> Estimate | None:
        """None if no answer could be had."""
        oracle, rng = self.job.oracle, np.random.default_rng(seed)
        queries, size = self.method.sizes(queries, state, self.medium)
        pool = self._pool(sampler, size, seed, DRAWING_TIME * seconds)
        if not len(pool):
            return None
        votes = sampler.votes(pool) if state.critic_ready else None
        critic = (
            sampler.surrogate
            if state.critic_ready and isinstance(sampler.surrogate, Critic)
            else None
        )
        risk = (
            expit(-critic.weigh(votes)) if critic and votes is not None else np.full(len(pool), 0.5)
        )
        explores = sampler.surrogate and self.medium.shaken and state.round < self.method.rounds - 1
        spare = queries // 2 if explores and (votes is None or risk.sum() < queries / 4) else 0
        chances = asking_chances(risk, min(queries - spare, len(pool)))
        chosen = rng.permutation(systematic(chances, rng))[: queries - spare]
        verdicts = oracle.judge(pool[chosen], ASKING_TIME * seconds)
        if not len(verdicts):
            return None
        asked, chances = chosen[: len(verdicts)], chances * len(verdicts) / chances.sum()
        if spare:
            rare = state.critic_ready or verdicts.mean() > MOSTLY_VALID
            others = (
                self._near_misses(sampler, pool, spare, state.critic_ready, seed)
                if rare
                else np.delete(pool, asked, 0)
            )
            oracle.judge(others[:spare], EXPLORING_TIME * seconds)

        scores, surprise = np.zeros(len(pool)), np.zeros(len(pool))
        if votes is None or critic is None:
            # Half a failure is added, so that a small clean sample does not pass for proof.
            risk[:] = ((~verdicts).sum() + 0.5) / (len(verdicts) + 0.5)
        else:
            critic.calibrate(votes[asked], verdicts)
            risk = expit(-(scores := critic.weigh(votes)))
            surprise[asked] = (~verdicts - risk[asked]) / chances[asked]
        curve = ScreenCurve.estimate(scores, risk, surprise)
        rate = float(curve.rates[-1])
        estimate = Estimate(rate, rate, critic_helps=bool(risk.var() > 0.1 * rate * (1 - rate)))
        fine_tuned = sampler.fine_tuned and not self.method.fixed_weight
        passed, known = pool[asked[verdicts]], None if votes is None else risk
        # Hard cuts are costly to test, and matter only in a round that may be the last.
        thorough = state.round >= self.method.rounds // 2 - 1 or seconds < math.inf
        look = Look(sampler, pool, passed, known, curve, fine_tuned, seed, rng)
        return self._assess(look, estimate, thorough)

    def _assess(self, look: Look, estimate: Estimate, thorough: bool) -> Estimate:
        """`estimate` with the fidelity guard's verdict, and the screen's cut."""
        sampler, pool, passed, risk, curve, fine_tuned, _, rng = look
        if not sampler.fine_tuned:
            self._plain = pool[-4 * COMPARED :]
        if risk is not None and len(self._plain):  # the yardstick sharpens as the critic does
            likely_valid = rng.random(len(self._plain)) < expit(sampler.score(self._plain))
            self._guard.compare_with(self._plain[likely_valid], otherwise=self._plain)
        elif not sampler.fine_tuned:
            self._guard.compare_with(passed, otherwise=pool)
        if risk is None or not self.method.screens:
            valid = passed if risk is None else pool[rng.random(len(pool)) > risk]
            return replace(
                estimate, degraded=fine_tuned and self._guard.rejects_unscreened(valid, pool)
            )
        cuts = VerdictLearner.cuts if thorough else ()
        return screened(estimate, pool, curve, self.method, self._guard, cuts, fine_tuned)

"""What `find` wants: many designs, spread as the valid examples would be."""

import numpy as np
from scipy.special import log_expit

from inbounds.checking.ledger.entries import CALLED, Source, among
from inbounds.generator.sampler import Sampler, take
from inbounds.search.goal import Goal, Proposals
from inbounds.study.diagnosis import hopeless
from inbounds.study.job import Job
from inbounds.study.learning import Learning, unasked
from inbounds.study.tilting import TiltedSampler
from inbounds.training.run import seed_for

WIDENING = 4  # each retry draws so many times the rows, with so much less tilt
COUNTED_PASSES = 30  # so many plain samples that pass tell their rate better than a surrogate


class Variety(Goal):
    """It asks about draws from the plain flow, tilted by the chance of passing."""

    def __init__(self, wanted: int, learning: Learning, job: Job) -> None:
        super().__init__(learning, job)
        self.wanted = wanted

    def missing(self) -> float:
        return max(0, self.wanted - len(self.verified()))

    def progress(self) -> str:
        return f"Found {self.wanted - self.missing():,} of {self.wanted:,}"

    def _new(self, rows: np.ndarray) -> np.ndarray:
        return unasked(rows[~among(rows, self.job.problem.values)], self.job)

    def _unguided(self, sampler: Sampler, count: int, seed: int) -> Proposals:
        rows = self._new(take(sampler.stream(seed), count))
        verdicts = self.job.oracle.ledger.entries(*CALLED)[1]
        chances = np.full(len(rows), (verdicts.sum() + 1) / (len(verdicts) + 1))
        return Proposals(rows, chances, Source.UNGUIDED, hopeless(None, self.job))

    def _tilted(self, sampler: Sampler, count: int, power: float, seed: int) -> Proposals:
        def log_weight(rows: np.ndarray) -> np.ndarray:
            return power * log_expit(sampler.score(rows))

        drawn = TiltedSampler(sampler, log_weight, seed).draw(count)
        rows, cause = self._new(drawn.values), hopeless(drawn.log_weights / power, self.job)
        return Proposals(rows, np.exp(log_expit(sampler.score(rows))), hopeless=cause)

    def propose(self, count: int, retries: int) -> Proposals:
        sampler, wider = self.learning.sampler(), WIDENING**retries
        seed = seed_for(self.job.seed, "find", self.learning.answers, retries)
        if sampler.surrogate is None:
            return self._unguided(sampler, wider * max(2 * count, 256), seed)
        power = self.learning.learner.tilt_power / wider
        return self._tilted(sampler, wider * (count + count // 4), power, seed)

    def plain_rate(self) -> float | None:
        """The share of the plain flow's samples that pass: as counted, or as the surrogate expects."""
        verdicts = self.job.oracle.ledger.entries(Source.UNGUIDED)[1]
        sampler = self.learning.sampler()
        can_predict = sampler.surrogate is not None and self.learning.learner.calibrated
        if not can_predict or verdicts.sum() >= COUNTED_PASSES:
            return float(verdicts.mean()) if verdicts.any() else None
        tilted = TiltedSampler(sampler, lambda rows: log_expit(sampler.score(rows)), self.job.seed)
        return float(np.exp(tilted.draw(1_000 if verdicts.any() else 300).log_mean))

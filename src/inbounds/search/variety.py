"""What `find` wants: many designs, spread as the valid examples would be."""

import numpy as np
from scipy.special import log_expit

from inbounds.checking.ledger.entries import CALLED, Source
from inbounds.generator.sampler import Sampler, take
from inbounds.search.designs import Designs
from inbounds.search.goal import Goal, Proposals, Request, infeasible
from inbounds.study.diagnosis import hopeless
from inbounds.study.job import Job
from inbounds.study.learning import LEAST_ROUND, Learning
from inbounds.study.tilting import TiltedSampler
from inbounds.training.run import seed_for

WIDENING = 4  # each retry draws so many times the rows, with so much less tilt
COUNTED_PASSES = 30  # so many plain samples that pass tell their rate better than a surrogate


class Variety(Goal):
    """It asks about draws from the plain flow, tilted by the chance of passing.

    The draws are independent, so the designs that are pending need only not be drawn again.
    """

    def __init__(self, wanted: int, learning: Learning, job: Job) -> None:
        super().__init__(learning, job)
        self.wanted, self.designs = wanted, Designs(job)
        self._expected_rate: float | None = None

    def missing(self) -> float:
        return max(0, self.wanted - len(self.designs.verified()))

    def progress(self) -> str:
        return f"Found {self.wanted - self.missing():,} of {self.wanted:,}"

    def round_size(self) -> int:
        effort = self.job.effort
        return max(effort.least_round, int(effort.growth * self.learning.answers))

    def _unguided(self, sampler: Sampler, count: int, seed: int) -> Proposals:
        rows = self.designs.untried(take(sampler.stream(seed), count))
        verdicts = self.job.oracle.ledger.entries(*CALLED)[1]
        chances = np.full(len(rows), (verdicts.sum() + 1) / (len(verdicts) + 1))
        return Proposals(rows, chances, Source.UNGUIDED, infeasible(hopeless(None, self.job)))

    def _tilted(self, sampler: Sampler, count: int, power: float, seed: int) -> Proposals:
        def log_weight(rows: np.ndarray) -> np.ndarray:
            return power * log_expit(sampler.score(rows))

        drawn = TiltedSampler(sampler, log_weight, seed).draw(count)
        if power >= 1:
            self._expected_rate = float(np.exp(drawn.log_mean(1 / power)))
        rows = self.designs.untried(drawn.values)
        cause = hopeless(drawn.log_weights / power, self.job)
        return Proposals(rows, np.exp(log_expit(sampler.score(rows))), ending=infeasible(cause))

    def propose(self, request: Request) -> Proposals:
        if len(examples := self.designs.first_to_try(request.pending)):
            return Proposals(examples, np.zeros(len(examples)))
        sampler, wider = self.learning.sampler(self.job.effort.care), WIDENING**request.retries
        seed = seed_for(self.job.seed, "find", self.job.oracle.ledger.calls, request.retries)
        if sampler.surrogate is None:
            return self._unguided(sampler, wider * max(2 * request.size, 256), seed)
        power = self.learning.learner.tilt_power / wider
        return self._tilted(sampler, wider * (request.size + request.size // 4), power, seed)

    def plain_rate(self) -> float | None:
        """The share of the plain flow's samples that pass: as counted, or as the surrogate expects."""
        verdicts = self.job.oracle.ledger.entries(Source.UNGUIDED)[1]
        learner = self.learning.learner
        counted = float(verdicts.mean()) if verdicts.any() else None
        if not learner.calibrated or verdicts.sum() >= COUNTED_PASSES:
            return counted
        if (
            self._expected_rate is None
            and (sampler := self.learning.sampler(self.job.effort.care)).surrogate
        ):
            self._tilted(sampler, LEAST_ROUND, learner.tilt_power, self.job.seed)
        return self._expected_rate or counted

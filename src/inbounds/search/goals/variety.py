"""What `find` wants: many designs, spread as the valid examples would be."""

import numpy as np
from scipy.special import expit, log_expit

from inbounds.asking.job import Job
from inbounds.search.acquisition import Forecaster
from inbounds.search.goals.diagnosis import hopeless
from inbounds.search.goals.goal import Goal
from inbounds.search.models.learning import Learning, task_of
from inbounds.search.proposals import Proposals, Request
from inbounds.search.robust.assessor import assessor_for
from inbounds.search.settings import ROUNDS
from inbounds.search.strategies.climbing import best_chance
from inbounds.search.strategies.prior import Prior
from inbounds.search.strategies.tilting import TiltedSampler
from inbounds.training.run import seed_for
from inbounds.trials.entries import Source, among, row_keys
from inbounds.trials.trials import Trials

RATE_DRAWS = 16  # tilted designs, whose pool shows how many plain ones would pass

COUNTED_PASSES = 30  # so many plain samples that pass tell their rate better than a surrogate


class Variety(Goal):
    """It asks about draws from the prior, tilted by the chance of passing. No example counts.

    The draws are independent, so the designs that are pending need only not be drawn again.
    """

    can_replace_designs = True

    def __init__(self, wanted: int, prior: Prior, job: Job) -> None:
        super().__init__(assessor_for(Learning(task_of(job, prior.encoding), job), job))
        self.wanted, self._prior = wanted, prior
        examples = job.problem.variation.designs(prior.domain.examples)
        self._examples = {*row_keys(examples), *row_keys(job.oracle.rounding.designs(examples))}
        self._verified: tuple[object, np.ndarray] = None, prior.domain.examples[:0]
        self._expected_rates: list[float] = []  # by each round's surrogate

    def _new(self, rows: np.ndarray) -> np.ndarray:
        return rows[np.array([key not in self._examples for key in row_keys(rows)], dtype=bool)]

    def verified(self) -> np.ndarray:
        if (state := (self.trials, self.trials.revision)) != self._verified[0]:
            self._verified = state, self._new(self.trials.passing())
        return self._verified[1]

    def best_chance(self) -> float:
        return best_chance(self._prior, self.forecaster(), self.job.seed)

    def shortlist(self, trials: Trials) -> np.ndarray:
        designs = self._new(trials.passing())
        return designs[~among(designs, self.verified())][: int(self.missing())]

    def worth_running_again(self, designs: np.ndarray) -> np.ndarray:
        likely = super().worth_running_again(designs)
        return likely[among(designs[likely], self._new(designs))]

    def missing(self) -> float:
        return max(0, self.wanted - len(self.verified()))

    def progress(self) -> str:
        return f"Found {self.wanted - self.missing():,} of {self.wanted:,}"

    def round_size(self) -> int:
        pacing = self.job.pacing
        least = self.learning.first_calls() if self.job.learns_by_the_call else pacing.least_round
        return max(least, int(pacing.growth * self.learning.answers))

    def _unguided(self, count: int, seed: int) -> Proposals:
        rows = self.assessor.unasked(self._new(self._prior.draw(count, seed)))
        verdicts = self.trials.tried()[1]
        chances = np.full(len(rows), (verdicts.sum() + 1) / (len(verdicts) + 1))
        return Proposals(rows, chances, Source.UNGUIDED, hopeless(None, self.trials, self.job))

    def _tilted(self, forecaster: Forecaster, count: int, power: float, seed: int) -> Proposals:
        def log_weight(rows: np.ndarray) -> np.ndarray:
            return power * log_expit(forecaster.score(rows))

        drawn = TiltedSampler(self._prior, log_weight, seed).draw(count)
        if power >= 1:
            self._expected_rates.append(float(np.exp(drawn.log_mean(1 / power))))
        rows = self.assessor.unasked(self._new(drawn.values))
        ending = hopeless(drawn.log_weights / power, self.trials, self.job)
        return Proposals(rows, expit(forecaster.score(rows)), ending=ending)

    def propose(self, request: Request) -> Proposals:
        if len(examples := self.examples_to_try(request.pending)):
            return Proposals(examples)
        forecaster, wider = self.forecaster(), ROUNDS.widening**request.retries
        seed = seed_for(self.job.seed, "find", self.trials.calls, request.retries)
        if forecaster is None:
            return self._unguided(wider * max(2 * request.size, 256), seed)
        power = self.learning.learner.tilt_power / wider
        return self._tilted(forecaster, wider * (request.size + request.size // 4), power, seed)

    def plain_rate(self) -> float | None:
        """The share of the prior's draws that pass: as counted, or as the surrogate expects."""
        if self.job.problem.is_robust:
            return None
        values, verdicts = self.trials.entries(Source.UNGUIDED)
        verdicts, learner = verdicts[self._prior.domain.allows(values)], self.learning.learner
        counted = float(verdicts.mean()) if verdicts.any() else None
        if not learner.calibrated or verdicts.sum() >= COUNTED_PASSES:
            return counted
        if not self._expected_rates and (forecaster := self.forecaster()):
            self._tilted(forecaster, RATE_DRAWS, learner.tilt_power, self.job.seed)
        # One estimate is far too low if no draw of its pool happened to pass.
        return float(np.median(self._expected_rates[-3:] or [0])) or counted

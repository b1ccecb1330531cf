"""What `optimize` wants: designs that are likely to pass, and to beat the best so far."""

import numpy as np
from scipy.spatial.distance import cdist

from inbounds.asking.job import Job
from inbounds.search.acquisition import ExpectedImprovement, Forecast
from inbounds.search.climbing import Climber
from inbounds.search.diagnosis import hopeless
from inbounds.search.front import Rays, unbeaten
from inbounds.search.goal import WIDENING, Goal, Proposals, Request
from inbounds.search.learning import Learning
from inbounds.search.prior import Prior
from inbounds.surrogates.outputs.learner import LEAST_ROWS
from inbounds.training.run import seed_for
from inbounds.trials.entries import Results, Source, among

ROUND_SHARE = 0.2  # of the growth that suits `find`
STARTS = 12  # of the best designs, from which particles set out
CANDIDATES = 2_000


def _defined(values: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    kept = ~np.isnan(costs).any(1)
    return values[kept], costs[kept]


class Improvement(Goal):
    def __init__(self, prior: Prior, job: Job) -> None:
        super().__init__(Learning.eager(job, prior.encoding), job)
        self._prior, self.specification = prior, job.problem.specification

    def verified(self) -> tuple[np.ndarray, np.ndarray]:
        """The designs that have passed the real check, oldest first, and their costs."""
        values = self.trials.passing()
        return _defined(values, self.trials.costs(values))

    def earlier(self) -> tuple[np.ndarray, np.ndarray]:
        """The examples that pass by their earlier results, and their costs."""
        problem, examples = self.job.problem, self.job.problem.domain.examples
        if (judged := problem.examples_judged) is None:
            return examples[:0], np.zeros((0, len(self.specification.aims)))
        kept = judged & problem.domain.allows(examples)
        results = Results.of(problem.earlier[kept])
        return _defined(examples[kept], self.specification.costs(examples[kept], results))

    def missing(self) -> float:
        """Nothing beats an infinite gain."""
        return 0 if (self.verified()[1] == -np.inf).all(1).any() else np.inf

    def progress(self) -> str:
        costs, aims = self.verified()[1], self.specification.aims
        if not len(costs):
            return "Nothing has passed"
        if len(aims) > 1:
            return f"Found {len(unbeaten(costs)):,} designs on the front"
        return f"Reached {aims[0].text} = {aims[0].sign * costs.min():.5g}"

    def round_size(self) -> int:
        pacing, answers = self.job.pacing, self.learning.answers
        least = 2 if self.job.learns_by_the_call else pacing.least_round // 2
        if not answers and not len(self.job.problem.earlier):
            least = max(least, LEAST_ROWS)
        return max(least, int(ROUND_SHARE * pacing.growth * answers))

    def _untried(self, rows: np.ndarray) -> np.ndarray:
        """An example whose earlier result tells all is not paid for again."""
        problem = self.job.problem
        if problem.examples_judged is not None:
            rows = rows[~among(rows, problem.domain.examples)]
        return self.job.oracle.unasked(rows)

    def propose(self, request: Request) -> Proposals:
        if len(examples := self.examples_to_try(request.pending)):
            return Proposals(examples)
        job, predictor = self.job, self.learning.predictor()
        seed = seed_for(job.seed, "optimize", self.trials.calls, request.retries)
        if predictor is None or request.retries:
            rows = self._prior.draw(WIDENING**request.retries * max(2 * request.size, 256), seed)
            return Proposals(self._untried(rows), None, Source.UNGUIDED, hopeless(None, job))

        passed = np.concatenate([self.verified()[0], self.earlier()[0]])
        gain = ExpectedImprovement(predictor, self.specification, job.problem.values[0])
        batch, known = (
            _Batch(gain, self.learning, passed, seed),
            np.concatenate([self.trials.tried()[0], passed]),
        )
        climber = Climber(self._prior, batch.log_weight, self._prior.tempering, seed)
        values, log_weights = climber.climb(batch.starts(known))
        values = values[(-log_weights).argsort()[:CANDIDATES]]
        others = np.concatenate([values[:0], *map(self._prior.alternatives, values[:1])])
        if len(others := others[self._prior.admitted(others)]):
            values = np.concatenate(
                [values, others[(-batch.log_weight(others)).argsort()[:CANDIDATES]]]
            )
        if not len(values := self._untried(values)):
            return Proposals(values)
        rows, log_chances = batch.choose(values, known, request)
        return Proposals(rows, np.exp(log_chances), ending=hopeless(log_chances, job))


class _Batch:
    """Chooses one round's designs, given those that have `passed`.

    Their costs are taken as the surrogate expects them, so that lucky noise sets no false target.
    """

    def __init__(
        self, gain: ExpectedImprovement, learning: Learning, passed: np.ndarray, seed: int
    ) -> None:
        self._gain, self._places, self._passed = gain, learning.places, passed
        self._rays: Rays | None = None
        if len(passed):
            self._costs = gain.costs(gain.forecast(passed).mean)
            self._rays = Rays.around(self._costs, seed)
            self._front = self._costs[unbeaten(self._costs)]

    def _log_worth(self, forecast: Forecast) -> np.ndarray:
        """Until a design has passed, passing is all that counts."""
        if not self._rays:
            return forecast.log_chance
        return forecast.log_chance + self._gain.log_gain(forecast, self._rays, self._front)

    def log_weight(self, values: np.ndarray) -> np.ndarray:
        return self._log_worth(self._gain.forecast(values))

    def starts(self, known: np.ndarray) -> np.ndarray:
        """The front, and the designs that are worth most, passing or not."""
        best = known[(-self.log_weight(known)).argsort()[:STARTS]] if len(known) else known
        front = self._passed[unbeaten(self._costs)] if self._rays else known[:0]
        return np.concatenate([front[:: 1 + len(front) // (2 * STARTS)], best])

    def choose(
        self, values: np.ndarray, known: np.ndarray, request: Request
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best of `values` one by one, with their log chances. Each makes its neighbours worth less.

        A neighbour is nearer to it than any `known` design is, and so would teach much the same.
        """
        rows = np.concatenate([request.pending, values])
        forecast, places = self._gain.forecast(rows), self._places(rows)
        known_places = self._places(np.concatenate([known, rows[:1] * np.nan]))
        crowding, chosen = np.zeros(len(rows)), list[int]()
        for turn in range(len(request.pending) + min(request.size, len(values))):
            is_pending = turn < len(request.pending)
            i = turn if is_pending else int((self._log_worth(forecast) + crowding).argmax())
            radius = max(cdist(places[[i]], known_places).min(), 1e-9)
            crowding += 2 * np.log((cdist(places[[i]], places)[0] / radius).clip(1e-9, 1))
            crowding[i] = -np.inf
            chosen += [] if is_pending else [i]
            if self._rays and len(self._front.T) > 1 and forecast.log_chance[i] > np.log(0.5):
                self._front = np.concatenate([self._front, self._gain.costs(forecast.mean[[i]])])
        return rows[chosen], forecast.log_chance[chosen]

"""What `optimize` wants: designs that are likely to pass, and to beat the best so far."""

import numpy as np
from scipy.spatial.distance import cdist

from inbounds.checking.ledger.entries import CALLED, Results, Source
from inbounds.checking.specification import Specification
from inbounds.generator.sampler import Sampler, take
from inbounds.search.climbing import OPEN, PLAUSIBLE, Climber
from inbounds.search.designs import Designs
from inbounds.search.front import Rays, unbeaten
from inbounds.search.goal import Goal, Proposals, Request, infeasible
from inbounds.search.promise import Outlook, Promise
from inbounds.study.diagnosis import hopeless
from inbounds.study.job import Job
from inbounds.study.learning import Learning
from inbounds.surrogates.outputs.learner import LEAST_ROWS
from inbounds.training.run import seed_for

ROUND_SHARE = 0.2  # of the growth that suits `find`
STARTS = 12  # of the best designs, from which particles set out
CANDIDATES = 2_000
WIDENING = 4  # each retry draws so many times the rows


class Improvement(Goal):
    def __init__(self, learning: Learning, job: Job) -> None:
        super().__init__(learning, job)
        problem, self.designs = job.problem, Designs(job)
        self.aims = problem.specification or Specification([], problem.schema, aims=problem.aims)
        self._leash = OPEN if problem.region.axes else PLAUSIBLE

    def _with_costs(self, values: np.ndarray, results: Results) -> tuple[np.ndarray, np.ndarray]:
        costs, (low, high) = self.aims.costs(values, results), self.job.problem.bounds
        # A run folder may hold designs from wider ranges than today's.
        kept = np.isfinite(costs).all(1) & ~((values < low) | (values > high)).any(1)
        return values[kept], costs[kept]

    def verified(self) -> tuple[np.ndarray, np.ndarray]:
        """The designs that have passed the real check, oldest first, and their costs."""
        values = self.designs.passing()
        return self._with_costs(values, self.job.oracle.ledger.results(values))

    def earlier(self) -> tuple[np.ndarray, np.ndarray]:
        """The examples that pass by their earlier results, and their costs."""
        problem = self.job.problem
        if (judged := problem.examples_judged) is None:
            return problem.examples[:0], np.zeros((0, len(problem.aims)))
        kept = judged & problem.region.holds(problem.examples)
        return self._with_costs(problem.examples[kept], Results.of(problem.stored[kept]))

    def progress(self) -> str:
        costs, aims = self.verified()[1], self.aims.aims
        if not len(costs):
            return "Nothing has passed"
        if len(aims) > 1:
            return f"Found {len(unbeaten(costs)):,} designs on the front"
        return f"Reached {aims[0].text} = {aims[0].sign * costs.min():.5g}"

    def round_size(self) -> int:
        """Outputs teach much with each call. Verdicts do not, and a laboratory needs a batch."""
        problem, effort, answers = self.job.problem, self.job.effort, self.learning.answers
        least = 2 if problem.specification and not problem.elsewhere else effort.least_round // 2
        if not answers and not len(problem.stored):
            least = max(least, LEAST_ROWS)
        return max(least, int(ROUND_SHARE * effort.growth * answers))

    def _unguided(self, sampler: Sampler, count: int, seed: int) -> Proposals:
        rows = self.designs.untried(take(sampler.stream(seed), count))
        ending = infeasible(hopeless(None, self.job))
        return Proposals(rows, np.zeros(len(rows)), Source.UNGUIDED, ending)

    def propose(self, request: Request) -> Proposals:
        if len(examples := self.designs.first_to_try(request.pending)):
            return Proposals(examples, np.zeros(len(examples)))
        job, sampler = self.job, self.learning.sampler(self.job.effort.care)
        seed = seed_for(job.seed, "optimize", job.oracle.ledger.calls, request.retries)
        if sampler.surrogate is None or request.retries:
            return self._unguided(
                sampler, WIDENING**request.retries * max(2 * request.size, 256), seed
            )
        promise, tried = Promise(sampler, self.aims), job.oracle.ledger.rows(*CALLED)
        passed = np.concatenate([self.verified()[0], self.earlier()[0]])
        batch = _Batch(promise, sampler, passed, seed)
        known = np.concatenate([tried, passed])
        climber = Climber(sampler, batch.log_weight, self._leash, seed)
        values, log_weights = climber.climb(batch.starts(known))
        values = self.designs.untried(values[(-log_weights).argsort()[:CANDIDATES]])
        if not len(values):
            return Proposals(values, np.zeros(0))
        rows, log_chances = batch.choose(values, known, request)
        return Proposals(rows, np.exp(log_chances), ending=infeasible(hopeless(log_chances, job)))


class _Batch:
    """Chooses one round's designs, given those that have `passed`.

    Their costs are taken as the surrogate expects them, so that lucky noise sets no false target.
    """

    def __init__(self, promise: Promise, sampler: Sampler, passed: np.ndarray, seed: int) -> None:
        self._promise, self._sampler, self._passed = promise, sampler, passed
        self._rays: Rays | None = None
        if len(passed):
            self._costs = promise.costs(promise.outlook(passed).mean)
            self._rays = Rays.around(self._costs, seed)
            self._front = self._costs[unbeaten(self._costs)]

    def _log_promise(self, outlook: Outlook) -> np.ndarray:
        """Until a design has passed, passing is all that counts."""
        if not self._rays:
            return outlook.log_chance
        return outlook.log_chance + self._promise.log_gain(outlook, self._rays, self._front)

    def log_weight(self, values: np.ndarray) -> np.ndarray:
        return self._log_promise(self._promise.outlook(values))

    def starts(self, known: np.ndarray) -> np.ndarray:
        """The front, and the designs that promise most, passing or not."""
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
        outlook, places = self._promise.outlook(rows), self._sampler.standardised(rows)
        known_places = self._sampler.standardised(np.concatenate([known, rows[:1] * np.nan]))
        crowding, chosen = np.zeros(len(rows)), list[int]()
        for turn in range(len(request.pending) + min(request.size, len(values))):
            is_pending = turn < len(request.pending)
            i = turn if is_pending else int((self._log_promise(outlook) + crowding).argmax())
            radius = max(cdist(places[[i]], known_places).min(), 1e-9)
            crowding += 2 * np.log((cdist(places[[i]], places)[0] / radius).clip(1e-9, 1))
            crowding[i] = -np.inf
            chosen += [] if is_pending else [i]
            if self._rays and len(self._front.T) > 1 and outlook.log_chance[i] > np.log(0.5):
                self._front = np.concatenate([self._front, self._promise.costs(outlook.mean[[i]])])
        return rows[chosen], outlook.log_chance[chosen]

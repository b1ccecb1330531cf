"""What `optimize` wants: designs that are likely to pass, and to beat the best so far.

After a first even design, each round steps within a trust region round a leading design. The global
search shares the rounds once those steps stop gaining, and takes them all where there can be no local
model: with a table, which designs must stay like, or with a check that says only yes and no.
"""

from functools import partial

import numpy as np

from inbounds.asking.ending import Ending, Status
from inbounds.asking.job import Job
from inbounds.domain.domain import SpaceDomain
from inbounds.search.acquisition import Acquisition, ExpectedImprovement, Target
from inbounds.search.front import Rays, finite, unbeaten
from inbounds.search.goals.diagnosis import hopeless
from inbounds.search.goals.goal import Goal
from inbounds.search.goals.standing import Standing
from inbounds.search.goals.survey import Survey, survey
from inbounds.search.models.learning import Learning
from inbounds.search.models.local_model import StepModel
from inbounds.search.obstacles import shortfall
from inbounds.search.proposals import Proposals, Request
from inbounds.search.robust.assessor import assessor_for
from inbounds.search.settings import ROUNDS
from inbounds.search.strategies.climbing import best_chance
from inbounds.search.strategies.global_search import GlobalSearch
from inbounds.search.strategies.prior import Prior
from inbounds.search.strategies.trust_region import TrustRegion, radius_after
from inbounds.surrogates.outputs.learner import LEAST_ROWS
from inbounds.training.run import seed_for
from inbounds.trials.entries import Results, Source, among
from inbounds.trials.trials import Trials
from inbounds.wording import counted


def _defined(values: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    kept = ~np.isnan(costs).any(1)
    return values[kept], costs[kept]


class Improvement(Goal):
    acquisition: Acquisition = ExpectedImprovement()

    def __init__(self, prior: Prior, job: Job) -> None:
        super().__init__(assessor_for(Learning.eager(job, prior.encoding), job))
        problem, self._prior, self.specification = job.problem, prior, job.problem.specification
        self._usual_first_calls, self._least_round = LEAST_ROWS, 2
        self._is_local = isinstance(problem.domain, SpaceDomain) and bool(self.specification.names)
        if self._is_local:
            columns = int(prior.free.sum())
            self._usual_first_calls = int(np.clip(columns + 2, *ROUNDS.first_calls))
            self._least_round = max(1, columns // ROUNDS.columns_per_call)

    def verified(self) -> tuple[np.ndarray, np.ndarray]:
        """The designs that have passed the real check, oldest first, and their costs."""
        values = self.trials.passing()
        return _defined(values, self.trials.costs(values))

    def best_chance(self) -> float:
        return best_chance(self._prior, self.forecaster(), self.job.seed)

    def shortlist(self, trials: Trials) -> np.ndarray:
        values, costs = _defined(passing := trials.passing(), trials.costs(passing))
        return values[unbeaten(costs)]

    def may_improve(self, trials: Trials) -> bool:
        return not self._is_enough(trials.costs(trials.passing()))

    def _best_case_costs(self, designs: np.ndarray, model: StepModel | None) -> np.ndarray:
        """(n, aims): as stored, or else the lowest of the model's draws, or else −∞."""
        costs = self.job.trials.costs(designs)
        guessed = model.forecast(designs).costs.min(1) if model else -np.inf
        return np.where(np.isnan(costs), guessed, costs)

    def worth_running_again(self, designs: np.ndarray) -> np.ndarray:
        """Those that may pass, and that no verified design beats in every aim."""
        verified, verified_costs = self.verified()
        leader = verified[verified_costs[:, 0].argmin()] if len(verified) else designs[0]
        model = self.assessor.around(leader)
        costs = self._best_case_costs(designs, model)
        is_beaten = (verified_costs[:, None] <= costs).all(2).any(0)
        order = costs[:, 0].argsort(kind="stable")
        return order[(self.may_pass(designs, model) & ~is_beaten)[order]]

    def earlier(self) -> tuple[np.ndarray, np.ndarray]:
        """The examples that pass by their earlier results, and their costs."""
        problem, examples = self.job.problem, self.job.problem.domain.examples
        if (judged := problem.examples_judged) is None:
            return examples[:0], np.zeros((0, len(self.specification.aims)))
        kept = judged & problem.domain.allows(examples)
        results = Results.of(problem.earlier[kept])
        return _defined(examples[kept], self.specification.costs(examples[kept], results))

    def standing(self) -> Standing:
        trials = self.assessor.provisional
        (values, passed), (verified, own) = trials.tried(), self.verified()
        costs = np.where(passed[:, None], trials.costs(values), np.nan)
        is_told = ~among(verified, values)
        parts = self.earlier(), (verified[is_told], own[is_told]), (values, costs)
        return Standing(*map(np.concatenate, zip(*parts, strict=True)))

    def has_lost_patience(self, standing: Standing) -> bool:
        """Only this question's own calls count, and not those of the first design."""
        guided = self._known - self._first_calls
        patience = self.job.problem.question.patience
        return bool(
            patience and min(standing.calls_since_gain, len(self.trials.own()), guided) >= patience
        )

    def _is_enough(self, costs: np.ndarray) -> bool:
        """A design that is good enough ends the search, and nothing beats an infinite gain."""
        stop_at = self.job.problem.question.stop_at
        enough = [
            aim.sign * value for aim, value in zip(self.specification.aims, stop_at, strict=False)
        ]
        return bool((costs <= (enough or -np.inf)).all(1).any())

    def missing(self) -> float:
        return 0 if self._is_enough(self.verified()[1]) else np.inf

    def progress(self) -> str:
        costs, aims = self.verified()[1], self.specification.aims
        if not len(costs):
            return "Nothing has passed"
        if len(aims) > 1:
            return f"Found {counted(len(unbeaten(costs)), 'design')} on the front"
        return f"Reached {aims[0].text} = {aims[0].sign * costs.min():.5g}"

    @property
    def _known(self) -> int:
        """The number of results, earlier ones included."""
        earlier = self.job.problem.earlier
        return self.learning.answers + (len(earlier) if len(earlier.columns) else 0)

    @property
    def _first_calls(self) -> int:
        return self.learning.first_calls(self._usual_first_calls)

    @property
    def _is_early(self) -> bool:
        """Whether the search has begun on fewer real results than an initial design has."""
        return self._known < self._usual_first_calls

    @property
    def _first_calls_left(self) -> int:
        return max(0, self._first_calls - self._known)

    def round_size(self) -> int:
        pacing = self.job.pacing
        least = self._least_round if self.job.learns_by_the_call else pacing.least_round // 2
        share = ROUNDS.local_growth if self._is_local else ROUNDS.global_growth * pacing.growth
        return max(least, self._first_calls_left, int(share * self.learning.answers))

    def _untried(self, rows: np.ndarray, pending: np.ndarray) -> np.ndarray:
        """An example whose earlier result tells all is not paid for again."""
        problem = self.job.problem
        if problem.examples_judged is not None:
            pending = np.concatenate([pending, problem.domain.examples])
        return self.assessor.unasked(rows[~among(rows, pending)])

    def _local_count(self, standing: Standing, size: int) -> int:
        """How many of a round of `size` are local steps.

        The global search has half once they stall, while nothing passes, and with several aims: a large
        batch is split, and rounds of the usual size alternate. Else it has a third of a large batch.
        """
        if not self._is_local or not len(standing.values):
            return 0
        usual = self.round_size()
        is_stalled = standing.calls_since_gain >= ROUNDS.stalled_rounds * usual
        is_shared = is_stalled or not standing.has_passed.any() or standing.costs.shape[1] > 1
        if self._known < self.learning.first_calls() and size <= usual:
            return size  # the global search has no surrogate yet
        if size > usual or not self.job.learns_by_the_call:  # a batch has room for both
            return max(1, size // 2) if is_shared else size - size // 3
        if self._is_early:
            return size
        round_number = len(standing.values) // usual
        return 0 if is_shared and round_number % 2 else size

    def _easy_target(self, standing: Standing, seed: int) -> Target | None:
        """While nothing has passed, early steps already seek a low cost. Later ones only seek to pass."""
        costs = finite(_defined(standing.values, self.trials.costs(standing.values))[1])
        if not self._is_early or not len(costs):
            return None
        worse = costs.max(0, keepdims=True) + abs(costs).max(0)
        return Target(Rays.around(np.concatenate([costs, worse]), seed), worse)

    def _steps(self, standing: Standing, request: Request, seed: int) -> np.ndarray:
        """From a design of the front or, if there is none, from the nearest miss."""
        if not (count := self._local_count(standing, request.size)):
            return standing.values[:0]
        values, costs = standing.passing()
        target: Target | None
        if len(values):
            rays, idle = Rays.around(costs, seed), standing.calls_since_best
            target = Target(rays, costs[unbeaten(costs)])
            centre = values[rays.along_first(costs).argmax()]
        else:
            misses = shortfall(self.assessor.provisional, standing.values)
            target, centre = self._easy_target(standing, seed), standing.values[misses.argmin()]
            idle = len(misses) - 1 - int(misses.argmin())
        if not (model := self.assessor.around(centre)):
            return standing.values[:0]
        region = TrustRegion(model, self._prior, target, seed)
        size = max(request.size, self.round_size())
        untried = partial(self._untried, pending=request.pending)
        steps = region.steps(
            self.acquisition, model.reach * radius_after(idle / size), count, untried
        )
        if self._is_early and len(values) and not region.teaches_a_slope(steps[:1]):
            return steps[
                :0
            ]  # this optimum is reached, and no initial design has looked for another
        if standing.calls_since_gain >= ROUNDS.idle_rounds * size and not region.teaches_a_slope(
            steps[:1]
        ):
            rivals = steps[:0]
            if len(values) and costs.shape[1] == 1:
                rivals = region.untried_neighbours(standing.rival_cost())
            return untried(np.concatenate([rivals, region.unexplored(), steps]))[:count]
        return steps

    def _global_step(self, standing: Standing, request: Request, seed: int) -> Proposals:
        if request.retries or not (forecaster := self.forecaster()):
            # A retry proposes without the surrogate, which is no sign that the solver fails.
            has_learned = request.retries and self.learning.latest and self.job.problem.has_outputs
            ending = None if has_learned else hopeless(None, self.trials, self.job)
            return Proposals(standing.values[:0], None, Source.UNGUIDED, ending)
        search = GlobalSearch(
            self._prior, forecaster, self.acquisition, standing.passing()[0], standing.values, seed
        )
        if not len(values := self._untried(search.candidates(), request.pending)):
            return Proposals(values)
        rows, log_chances = search.choose(values, request)
        return Proposals(rows, ending=hopeless(log_chances, self.trials, self.job))

    def _filled(self, rows: np.ndarray, request: Request, seed: int) -> np.ndarray:
        """A batch is as large as was asked, even where the surrogates like few designs."""
        if len(rows) >= request.size:
            return rows
        drawn = self._prior.draw(
            ROUNDS.widening**request.retries * max(2 * request.size, 256), seed
        )
        return self._untried(np.concatenate([rows, drawn]), request.pending)

    def propose(self, request: Request) -> Proposals:
        job, standing = self.job, self.standing()
        if self.has_lost_patience(standing):
            cause = f"The search stopped, as its last calls gained less than {100 * ROUNDS.least_gain:g} %."
            return Proposals(standing.values[:0], ending=Ending(Status.FOUND, cause))
        if len(examples := self.examples_to_try(request.pending)):
            return Proposals(examples)
        seed = seed_for(job.seed, "optimize", self.trials.calls, request.retries)
        if self._first_calls_left and not request.retries:
            rows = self._untried(self._prior.spread(job.seed), request.pending)
            return Proposals(self._filled(rows, request, seed), None, Source.UNGUIDED)

        steps = standing.values[:0] if request.retries else self._steps(standing, request, seed)
        if len(steps) >= request.size:
            return Proposals(steps)
        rest = Request(
            request.size - len(steps), np.concatenate([request.pending, steps]), request.retries
        )
        wide = self._global_step(standing, rest, seed)
        rows = self._filled(np.concatenate([steps, wide.rows]), request, seed)
        return wide._replace(rows=rows, source=Source.ASKED if len(steps) else wide.source)

    def survey(self, best: np.ndarray) -> Survey:
        """What the models say of the `best` design of one aim."""
        if self.job.problem.is_robust:
            return Survey(None)
        if not self._is_local:
            forecaster = self.forecaster()
            return Survey(forecaster.forecast(best[None]) if forecaster else None)
        if not (model := self.assessor.local.around(best[None])):
            return Survey(None)
        costs = (standing := self.standing()).passing()[1]
        target = Target(Rays.around(costs, 0), costs[unbeaten(costs)])
        region = TrustRegion(model, self._prior, target, self.job.seed)
        return survey(region, model, standing)

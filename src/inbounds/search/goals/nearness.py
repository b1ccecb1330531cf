"""What `repair` wants: for each of the user's designs, the nearest one that passes."""

import numpy as np

from inbounds.asking.ending import Ending, Status
from inbounds.asking.job import Job
from inbounds.domain.domain import SpaceDomain
from inbounds.domain.encodings.encoding import Encoding
from inbounds.search.goals.goal import Goal
from inbounds.search.models.learning import Learning
from inbounds.search.proposals import Proposals, Request
from inbounds.search.robust.assessor import assessor_for
from inbounds.search.settings import REPAIR
from inbounds.search.strategies.mending import Changes, Feasibility, LocalFeasibility, Mender
from inbounds.search.strategies.metric import Metric
from inbounds.search.strategies.neighbourhood import Neighbourhood, neighbourhood
from inbounds.surrogates.outputs.limits import Limits
from inbounds.training.run import seed_for
from inbounds.trials.entries import among
from inbounds.trials.trials import Trials

FREE_PASSES = 3  # over each design, when only rules judge it


class Nearness(Goal):
    def __init__(self, originals: np.ndarray, metric: Metric, encoding: Encoding, job: Job) -> None:
        super().__init__(assessor_for(Learning.eager(job, encoding), job))
        self.originals, self.metric, self.kept = originals, metric, job.problem.conditions
        self._around = [self.neighbourhood(i, self.kept) for i in range(len(originals))]
        self._costs, self._is_done = np.full(len(originals), np.inf), np.zeros(len(originals), bool)
        self._passed: tuple[object, np.ndarray] = None, originals[:0]
        self._listed = originals[:0]
        # The revision of the trials, the design that it serves or None for all, and the surrogate
        self._fitted: tuple[object, int | None, Feasibility | None] = None, None, None
        limits = Limits(job.problem.specification)
        is_small_table = (
            not isinstance(job.problem.domain, SpaceDomain)
            and limits.size <= REPAIR.most_global_limits
        )
        self._suits_local_models = not limits.has_alternatives and not is_small_table
        self._turns = np.zeros(len(originals), dtype=int)
        self._by_rules = originals[
            job.problem.domain.allows(originals) & (not job.problem.has_check)
        ]

    def neighbourhood(self, i: int, kept: list[int]) -> Neighbourhood:
        domain, encoding = self.job.problem.domain, self.learning.task.encoding
        return neighbourhood(self.originals[i], kept, domain, encoding, self.metric)

    def passing(self) -> np.ndarray:
        """Every row that has passed the real check and the rules."""
        if self._passed[0] != (state := (self.trials, self.trials.revision)):
            self._passed = state, self.trials.passing()
        return (
            np.concatenate([self._by_rules, self._passed[1]])
            if len(self._by_rules)
            else self._passed[1]
        )

    def allowed(self, i: int, rows: np.ndarray) -> np.ndarray:
        """Those of `rows` that design `i` may become, the nearest first."""
        rows = rows[self._around[i].domain.allows(rows)]
        return rows[self.metric.cost(self.originals[i], rows).argsort(kind="stable")]

    def nearest(self, i: int, rows: np.ndarray) -> np.ndarray:
        """The first of those, as one row or none. Most often one look is enough."""
        costs = self.metric.cost(self.originals[i], rows)
        for part in np.split(costs.argsort(kind="stable"), [1, 64]):
            if (allowed := self._around[i].domain.allows(rows[part])).any():
                return rows[part[allowed][:1]]
        return rows[:0]

    def best_chance(self) -> float:
        if not self.is_guided():
            return np.nan
        return float(
            np.exp(self.changes(0, self._around[0], np.inf).log_chances.max(initial=-np.inf))
        )

    def shortlist(self, trials: Trials) -> np.ndarray:
        passing = trials.passing()
        nearest = np.concatenate([self.nearest(i, passing) for i in range(len(self.originals))])
        return passing[among(passing, nearest) & ~among(passing, self.passing())]

    def is_open_to_reruns(self) -> bool:
        """The user's own designs are run first."""
        return not len(self.assessor.unasked(self.originals))

    def worth_running_again(self, designs: np.ndarray) -> np.ndarray:
        """The user's own designs, and those that may pass and are nearer than a mended form so far."""
        distances = np.full(len(designs), np.inf)  # from the nearest original that each would help
        for i, original in enumerate(self.originals):
            best = self.metric.cost(original, self.nearest(i, self.passing())).min(initial=np.inf)
            costs = self.metric.cost(original, designs)
            is_nearer = (costs < best) & self._around[i].domain.allows(designs)
            distances = np.minimum(distances, np.where(is_nearer, costs, np.inf))
        order = distances.argsort(kind="stable")[: np.isfinite(distances).sum()]
        if not len(order):
            return order
        may_pass = self.may_pass(designs[order], self.assessor.around(designs[order[0]]))
        return order[may_pass | among(designs[order], self.originals)]

    def _cost(self, i: int) -> float:
        """Of design `i`'s nearest mended form. It is brought up to date only on that design's turn."""
        nearest = self.nearest(i, self.passing())
        self._costs[i] = self.metric.cost(self.originals[i], nearest).min(initial=np.inf)
        return self._costs[i]

    def _note_passing_originals(self) -> None:
        if not self._turns.any():
            self._costs[among(self.originals, self.passing())] = 0

    def _reopen(self) -> None:
        """A verdict that rests on the surrogate can change with later calls."""
        if not among(self._listed, self.passing()).all():
            self._costs[:], self._is_done[:] = np.inf, False
        self._listed = self.passing()

    def _open(self) -> list[int]:
        """The designs that may still gain from a call, those that have had the fewest turns first."""
        places = np.flatnonzero((self._costs > 0) & ~self._is_done)
        return places[self._turns[places].argsort(kind="stable")].tolist()

    def progress(self) -> str:
        return f"Mended {np.isfinite(self._costs).sum():,} of {len(self.originals):,}"

    def is_guided(self) -> bool:
        """Verdicts say nothing of the way to pass until one has."""
        can_tell = self.job.problem.has_outputs or len(self.passing())
        return bool(can_tell) and self._feasibility(self._fitted[1] or 0) is not None

    def round_size(self) -> int:
        pacing = self.job.pacing
        least = 1 if self.job.learns_by_the_call else pacing.least_round // 4
        if not self.is_guided():
            least = self.learning.first_calls()
        return max(least, min(len(self._open()), pacing.least_round))

    def _anchors(self, i: int) -> np.ndarray:
        """Rows that pass, and then examples, each with the design's kept columns put in."""
        original, is_kept = self.originals[i], np.isin(np.arange(len(self.metric.units)), self.kept)
        problem, anchors = self.job.problem, [self.nearest(i, self.passing())]
        examples = problem.values if problem.judged is None else problem.values[problem.judged]
        for rows in (self.passing(), examples):
            rows = np.where(is_kept, original, rows)
            anchors.append(rows[self.metric.distance(original, rows).argsort()[: REPAIR.anchors]])
        return np.concatenate(anchors)

    def _feasibility(self, i: int) -> Feasibility | None:
        """For design `i`: the Gaussian processes round it or, where there are none, the global surrogate.

        A local model follows one alternative of a rule with `or`, so such rules take the global one too.
        So does a table, whose designs it mends with half the change, unless many limits make it slow.
        """
        revision, known = (
            self.learning.revision,
            self.learning.answers + len(self.job.problem.earlier),
        )
        if self._fitted[:2] in ((revision, i), (revision, None)):
            return self._fitted[2]
        is_local = known >= self.learning.first_calls() and self._suits_local_models
        if is_local and (model := self.assessor.around(self.originals[i])):
            serves_all = len(model.rows) >= known and not len(self.learning.guide.rows)
            self._fitted = revision, None if serves_all else i, LocalFeasibility(model)
        else:
            self._fitted = revision, None, self.forecaster()
        return self._fitted[2]

    def changes(self, i: int, around: Neighbourhood, cost: float) -> Changes:
        seed = seed_for(self.job.seed, "repair", self.trials.calls, i, int(self._turns[i]))
        feasibility = self._feasibility(i) if self.job.problem.has_check else None
        return Mender(around, feasibility, cost).changes(self._anchors(i), seed)

    def mend_by_rules(self) -> Ending:
        """With no check to call, a row is verified as soon as it is made."""
        self._note_passing_originals()
        for i in self._open() * FREE_PASSES:
            self._turns[i] += 1
            found = self.changes(i, self._around[i], self._cost(i))
            self._by_rules = np.concatenate([self._by_rules, found.rows[:1]])
        return Ending(Status.FOUND)

    def _unguided(self, places: list[int], request: Request) -> Proposals:
        """Part or all of the way to examples, most of them near, until there is enough to learn from."""
        ledger, examples = self.trials, self.job.problem.values
        rng = np.random.default_rng(
            seed_for(self.job.seed, "towards", ledger.calls, request.retries)
        )
        found = []
        for i in np.resize(places, 4 * request.size * (1 + request.retries)):
            original = self.originals[i]
            order = self.metric.distance(original, examples).argsort()
            example = examples[order[int(len(order) ** rng.random() ** 0.5) - 1]]
            share = min(1.0, rng.uniform(0.3, 1.5))
            row = self._around[i].tidied(self.metric.along(original, example, np.array([share])))
            found.append(row[self._around[i].admitted(row)])
        rows = self.assessor.unasked(np.concatenate(found))
        return Proposals(rows)

    def _has_no_more(self, found: Changes, cost: float) -> bool:
        if not len(found.rows):
            return True
        chances = np.exp(found.log_chances)
        if np.isfinite(cost):
            return bool((chances * (1 - found.costs / cost)).max() < REPAIR.least_saving)
        return (
            chances.max() < REPAIR.faint_chance and len(self.trials.tried()[0]) >= REPAIR.fair_trial
        )

    def _picks(self, i: int, count: int, pending: np.ndarray) -> list[np.ndarray]:
        """The change that is worth most and, to fill a batch, bolder and safer ones."""
        cost, self._turns[i] = self._cost(i), self._turns[i] + 1
        if not cost:
            return []
        found = self.changes(i, self._around[i], cost)
        found = found._replace(rows=self.job.oracle.rounding.designs(found.rows))
        is_new = among(found.rows, self.assessor.unasked(found.rows)) & ~among(found.rows, pending)
        found = Changes(*(each[is_new] for each in found))
        if self._has_no_more(found, cost):
            self._is_done[i] = True
            return []
        others = self.metric.along(
            self.originals[i], found.rows[0], np.linspace(0.8, 1.2, count - 1)
        )
        others = self._around[i].tidied(np.concatenate([found.rows[:1], others]))[1:]
        return [found.rows[0], *others[self._around[i].admitted(others)]]

    def propose(self, request: Request) -> Proposals:
        originals = self.originals[~among(self.originals, request.pending)]
        if len(rows := self.assessor.unasked(originals)):
            return Proposals(rows)
        self._note_passing_originals()
        self._reopen()
        places, picks = self._open(), list[np.ndarray]()
        if places and not self.is_guided():
            return self._unguided(places, request)
        for i in places:
            if len(picks) < request.size:
                picks += self._picks(i, -(-request.size // len(places)), request.pending)
        rows = np.array(picks).reshape(-1, self.originals.shape[1])
        return Proposals(rows, ending=None if picks else Ending(Status.FOUND))

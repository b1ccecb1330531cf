"""What `repair` wants: for each of the user's designs, the nearest one that passes."""

import numpy as np

from inbounds.checking.ledger.entries import Source, among
from inbounds.data.rules.rules import all_hold
from inbounds.generator.sampler import Sampler
from inbounds.search.goal import Ending, Goal, Proposals, Request
from inbounds.search.mending import Changes, Mender
from inbounds.search.metric import Metric
from inbounds.search.neighbourhood import Neighbourhood
from inbounds.study.job import Job
from inbounds.study.learning import Learning, unasked
from inbounds.surrogates.outputs.learner import LEAST_ROWS
from inbounds.training.run import seed_for

LEAST_SAVING = 0.01  # of the cost: a design that one more call should bring no nearer is done
FAINT, FAIR_TRIAL = 1e-3, 60  # the chance below which a design is given up, after so many calls
ANCHORS = 8
FREE_PASSES = 3  # over each design, when only rules judge it


class Nearness(Goal):
    def __init__(self, originals: np.ndarray, metric: Metric, learning: Learning, job: Job) -> None:
        super().__init__(learning, job)
        self.originals, self.metric = originals, metric
        self.kept = job.problem.conditions
        self._around = [self.neighbourhood(i, self.kept) for i in range(len(originals))]
        self._done: set[int] = set()
        self._turns = np.zeros(len(originals), dtype=int)
        self._by_rules = originals[all_hold(job.problem.rules, originals) & (not job.problem.asks)]

    def neighbourhood(self, i: int, kept: list[int]) -> Neighbourhood:
        sampler, bounds = self.learning.latest, self.job.problem.bounds
        return Neighbourhood(self.originals[i], kept, sampler, self.metric, bounds)

    def passing(self) -> np.ndarray:
        """Every row that has passed the real check and the rules."""
        values, verdicts = self.job.oracle.ledger.entries(Source.ASKED, Source.UNGUIDED)
        return np.concatenate(
            [self._by_rules, values[verdicts & all_hold(self.job.problem.rules, values)]]
        )

    def nearest(self, i: int, rows: np.ndarray) -> np.ndarray:
        """Those of `rows` that design `i` may become, the nearest first."""
        original, (low, high) = self.originals[i], self.job.problem.bounds
        strays = (((rows < low) | (rows > high)) & (rows != original)).any(1)
        rows = rows[self._around[i].keeps(rows) & ~strays]
        return rows[self.metric.cost(original, rows).argsort(kind="stable")]

    def _costs(self) -> np.ndarray:
        passing = self.passing()
        nearest = (
            self.metric.cost(own, self.nearest(i, passing)[:1])
            for i, own in enumerate(self.originals)
        )
        return np.array([each.min(initial=np.inf) for each in nearest])

    def _open(self) -> list[int]:
        """The designs that may still gain from a call, those that have had the fewest turns first."""
        places = [i for i, cost in enumerate(self._costs()) if cost and i not in self._done]
        return sorted(places, key=lambda i: self._turns[i])

    def progress(self) -> str:
        return f"Mended {np.isfinite(self._costs()).sum():,} of {len(self.originals):,}"

    def _is_guided(self) -> bool:
        """Verdicts say nothing of the way to pass until one has."""
        can_tell = self.job.problem.specification or len(self.passing())
        return bool(can_tell) and self.learning.sampler(self.job.effort.care).surrogate is not None

    def round_size(self) -> int:
        problem, effort = self.job.problem, self.job.effort
        least = 1 if problem.specification and not problem.elsewhere else effort.least_round // 4
        if not self._is_guided():
            least = LEAST_ROWS
        return max(least, min(len(self._open()), effort.least_round))

    def _anchors(self, i: int) -> np.ndarray:
        """Rows that pass, and then examples, each with the design's kept columns put in."""
        original, is_kept = self.originals[i], np.isin(np.arange(len(self.metric.units)), self.kept)
        problem, anchors = self.job.problem, [self.nearest(i, self.passing())[:1]]
        examples = problem.values if problem.judged is None else problem.values[problem.judged]
        for rows in (self.passing(), examples):
            rows = np.where(is_kept, original, rows)
            anchors.append(rows[self.metric.distance(original, rows).argsort()[:ANCHORS]])
        return np.concatenate(anchors)

    def changes(self, i: int, around: Neighbourhood, sampler: Sampler, cost: float) -> Changes:
        seed = seed_for(
            self.job.seed, "repair", self.job.oracle.ledger.calls, i, int(self._turns[i])
        )
        return Mender(around, sampler, cost).changes(self._anchors(i), seed)

    def mend_by_rules(self) -> Ending:
        """With no check to call, a row is verified as soon as it is made."""
        for i in self._open() * FREE_PASSES:
            self._turns[i] += 1
            found = self.changes(i, self._around[i], self.learning.latest, self._costs()[i])
            self._by_rules = np.concatenate([self._by_rules, found.rows[:1]])
        return Ending("found")

    def _unguided(self, places: list[int], request: Request) -> Proposals:
        """Part or all of the way to examples, most of them near, until there is enough to learn from."""
        ledger, examples = self.job.oracle.ledger, self.job.problem.values
        rng = np.random.default_rng(
            seed_for(self.job.seed, "towards", ledger.calls, request.retries)
        )
        found = []
        for i in np.resize(places, 4 * request.size * (1 + request.retries)):
            original = self.originals[i]
            order = self.metric.distance(self.originals[i], examples).argsort()
            example = examples[order[int(len(order) ** rng.random() ** 0.5) - 1]]
            share = min(1.0, rng.uniform(0.3, 1.5))
            is_blended = ~self.metric.is_category & ~np.isnan(original + example)
            blend = np.where(is_blended, original + share * (example - original), example)
            row = self._around[i].tidied(blend[None])
            found.append(row[self._around[i].admitted(row)])
        rows = unasked(np.concatenate(found), self.job)
        return Proposals(rows, np.zeros(len(rows)))

    def _is_done(self, found: Changes, cost: float) -> bool:
        if not len(found.rows):
            return True
        chances = np.exp(found.log_chances)
        if np.isfinite(cost):
            return bool((chances * (1 - found.costs / cost)).max() < LEAST_SAVING)
        return chances.max() < FAINT and self.learning.answers >= FAIR_TRIAL

    def _picks(self, i: int, sampler: Sampler, count: int, pending: np.ndarray) -> list[np.ndarray]:
        """The change that is worth most and, to fill a batch, bolder and safer ones."""
        cost, self._turns[i] = self._costs()[i], self._turns[i] + 1
        found = self.changes(i, self._around[i], sampler, cost)
        is_new = among(found.rows, unasked(found.rows, self.job)) & ~among(found.rows, pending)
        found = Changes(*(each[is_new] for each in found))
        if self._is_done(found, cost):
            self._done.add(i)
            return []
        original, steps = self.originals[i], np.linspace(0.8, 1.2, count - 1)[:, None]
        is_number = ~self.metric.is_category & ~np.isnan(original)
        others = np.where(is_number, original + steps * (found.rows[0] - original), found.rows[0])
        others = self._around[i].tidied(np.concatenate([found.rows[:1], others]))[1:]
        return [found.rows[0], *others[self._around[i].admitted(others)]]

    def propose(self, request: Request) -> Proposals:
        originals = self.originals[all_hold(self.job.problem.rules, self.originals)]
        if len(rows := unasked(originals[~among(originals, request.pending)], self.job)):
            return Proposals(rows, np.zeros(len(rows)))
        places, picks = self._open(), list[np.ndarray]()
        if places and not self._is_guided():
            return self._unguided(places, request)
        sampler = self.learning.latest
        for i in places:
            if len(picks) < request.size:
                picks += self._picks(i, sampler, -(-request.size // len(places)), request.pending)
        rows = np.array(picks).reshape(-1, self.originals.shape[1])
        return Proposals(rows, np.zeros(len(rows)), ending=None if picks else Ending("found"))

"""What `study.reliability` wants: to know how many builds of the user's own designs pass."""

import numpy as np
import pandas as pd

from inbounds.asking.ending import Ending, Status
from inbounds.asking.job import Job
from inbounds.domain.encodings.encoding import Encoding
from inbounds.domain.rules.margins import inequalities
from inbounds.domain.rules.rules import all_hold
from inbounds.running.solver.rounding import DeckRounding
from inbounds.search.assessor import Assessor
from inbounds.search.goals.goal import Goal
from inbounds.search.models.learning import Learning
from inbounds.search.proposals import Proposals, Request
from inbounds.search.robust.builds import Builds, CountedBuilds, estimates_table
from inbounds.search.robust.coverage import exploring, unexplored_levels
from inbounds.search.robust.posterior import models_for
from inbounds.search.robust.reliability import builds_of, callable_builds
from inbounds.search.robust.sampling import every_combination
from inbounds.search.settings import RELIABILITY
from inbounds.training.run import seed_for
from inbounds.trials.entries import CALLED, INVALID, UNKNOWN, among, row_keys
from inbounds.trials.trials import Trials
from inbounds.trials.verifications import BuildCounts, build_states, note_builds
from inbounds.wording import counted

LEAST_ROUND, GROWTH = 4, 0.25  # of this question's calls so far
PROBE_EVERY = 4  # one call in so many looks for a region in which the solver fails
WIDER = 2.0  # deviations, of the builds that a first model learns from


def modelled_builds(
    designs: np.ndarray, assessor: Assessor, count: int
) -> dict[int, Builds | CountedBuilds]:
    """For each design that can be estimated. A model must have seen the scatter in every case."""
    trials, models = assessor.trials, models_for(designs, assessor.new_local_learning())
    found: dict[int, Builds | CountedBuilds] = {}
    variation = trials.domain.variation
    if not variation.noisy and (sample := every_combination(variation)):
        found = {i: CountedBuilds(sample, design, trials) for i, design in enumerate(designs)}
    return found | {
        i: builds_of(model, designs[i], trials, assessor.job.seed).adapted(count)
        for places, model in models
        if not len(unexplored_levels(model.rows, variation))
        for i in places.tolist()
    }


def estimates(designs: np.ndarray, encoding: Encoding, job: Job) -> pd.DataFrame:
    assessor = Assessor(Learning.eager(job, encoding), job)
    found = {
        i: builds.estimate()
        for i, builds in modelled_builds(designs, assessor, RELIABILITY.final_builds).items()
    }
    return estimates_table(found, len(designs))


class ReliabilityRefinement(Goal):
    """Each design in turn gets the builds whose verdict is least sure, the vaguest design first."""

    def __init__(self, designs: np.ndarray, encoding: Encoding, job: Job) -> None:
        super().__init__(Assessor(Learning.eager(job, encoding), job))
        self.designs, self._variation = designs, job.problem.variation

    def progress(self) -> str:
        return "Narrowing the estimate"

    def round_size(self) -> int:
        first = self.learning.first_calls(len(self._variation.scatter) + 2)
        return max(LEAST_ROUND, first, int(GROWTH * self.job.trials.own_calls))

    def _scattered(self, design: np.ndarray, count: int) -> np.ndarray:
        rng = np.random.default_rng(seed_for(self.job.seed, "scattered", self.job.trials.calls))
        rows = self._variation.in_cases(
            np.tile(design, (count, 1)), rng.integers(len(self._variation.cases), size=count)
        )
        scores = WIDER * rng.normal(size=(count, len(self._variation.scatter)))
        calls = self._variation.built(rows, scores.clip(-2 * WIDER, 2 * WIDER))
        calls = exploring(calls, self.job.trials.rows(*CALLED), self._variation)
        return calls[all_hold(inequalities(self.job.problem.rules), calls)]

    def propose(self, request: Request) -> Proposals:
        builds = modelled_builds(self.designs, self.assessor, RELIABILITY.builds)
        calls = [self.designs[:0]]
        widths = [
            builds[i].estimate().surrogate_width if i in builds else 2
            for i in range(len(self.designs))
        ]
        turns = np.argsort(widths, kind="stable")[::-1][: max(1, request.size // 2)]
        count = -(-request.size // len(turns))
        for i, design in zip(turns, self.designs[turns], strict=True):
            if i in builds:
                probes = builds[i].unexplored(count // PROBE_EVERY)
                rows = np.concatenate([builds[i].least_sure(count - len(probes)), probes])
            else:
                rows = self._scattered(design, count)
            calls.append(callable_builds(rows, design, self.job.trials, self.job.oracle.rounding))
        rows = self.job.oracle.unasked(np.concatenate(calls))
        return Proposals(rows[~among(rows, request.pending)])


def random_builds(
    design: np.ndarray, count: int, trials: Trials, rounding: DeckRounding, seed: int
) -> np.ndarray:
    """The calls of `count` independent builds, each in every case. A longer list begins with the same."""
    variation = trials.domain.variation
    rng = np.random.default_rng(seed_for(seed, "verify", design[: variation.first].tolist()))
    scores = rng.normal(size=(count, len(variation.scatter)))
    rows = variation.in_every_case(variation.built(np.tile(design, (count, 1)), scores))
    rows = callable_builds(rows, design, trials, rounding)
    if not variation.noisy:
        return rows
    keys = pd.Series(row_keys(rows))  # builds that are alike must still be runs of their own
    rows = variation.repeated(rows, keys.groupby(keys).cumcount() + 1)
    return callable_builds(rows, design, trials, rounding)


class Verification(Goal):
    """`count` independent builds of each design, in every case until one fails.

    They follow from the seed and the design, so asking again for more pays only for the new ones.
    """

    def __init__(self, designs: np.ndarray, count: int, encoding: Encoding, job: Job) -> None:
        super().__init__(Assessor(Learning.eager(job, encoding), job))
        self._shape = len(designs), count, -1
        drawn = [
            random_builds(each, count, job.trials, job.oracle.rounding, job.seed)
            for each in designs
        ]
        for design, calls in zip(designs, drawn, strict=True):
            note_builds(design, calls, job.seed, job.trials)
        self._calls = np.concatenate(drawn)

    def _states(self) -> np.ndarray:
        """(designs, builds, cases)."""
        return build_states(self._calls, self.job.trials).reshape(self._shape)

    def _lacking(self) -> np.ndarray:
        states = self._states()
        return (states == UNKNOWN) & ~(states == INVALID).any(2, keepdims=True)

    def missing(self) -> float:
        return int(self._lacking().sum())

    def is_open_to_reruns(self) -> bool:
        return True

    def worth_running_again(self, designs: np.ndarray) -> np.ndarray:
        return np.flatnonzero(among(designs, self._calls))

    def progress(self) -> str:
        return f"Ran {counted((~self._lacking().any(2)).sum(), 'build')}"

    def round_size(self) -> int:
        """No more builds are begun than the budget can finish."""
        lacking = self._lacking().sum(2).ravel()
        return max(1, int((lacking[lacking > 0].cumsum() <= self.calls).sum()))

    def propose(self, request: Request) -> Proposals:
        lacking = self._lacking()
        calls = self._calls[(lacking & (lacking.cumsum(2) == 1)).ravel()]
        if not len(calls):
            return Proposals(calls, ending=Ending(Status.FOUND))
        return Proposals(self.job.oracle.unasked(calls[~among(calls, request.pending)]))

    def counts(self) -> pd.DataFrame:
        """A row for each design, with the columns that `Study.reliability` describes."""
        rows = []
        for each in map(BuildCounts.of, self._states()):
            estimate = each.passed / each.finished if each.finished else np.nan
            rows.append(
                (estimate, *each.interval(), each.finished, each.passed, each.lower_bound())
            )
        return pd.DataFrame(rows, columns=["estimate", "low", "high", "builds", "passed", "bound"])

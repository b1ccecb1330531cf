"""Running a stored call again: after a crash that may have been chance, or for an output that it lacks.

A lost licence and a design that breaks the mesher look alike, so a crash is given another call only
if its design could change the answer. Three limits keep a design that always crashes cheap: each call
has few attempts, a question may waste only so many reruns on each cause of failure, and crashes
among successes go before those among other crashes.
"""

from collections import Counter

import numpy as np
from scipy.spatial.distance import cdist

from inbounds.search.goals.goal import Goal
from inbounds.search.settings import RERUNS
from inbounds.trials.entries import ANSWERED, CALLED, INVALID, UNKNOWN, Source, among, row_keys

NEIGHBOURS = 3  # the nearest calls, which show whether a crash is isolated
REVIEW_GROWTH = 1.2  # of the calls, after which a call that did not matter is considered again


class Reruns:
    """Chooses the calls of one search that are worth running again."""

    def __init__(self, goal: Goal) -> None:
        self._goal, self._trials = goal, goal.job.trials
        self._variation = goal.job.problem.variation
        self._started = self._trials.schema.no_values()  # the calls that it has had run again
        self._dismissed_at: dict[bytes, int] = {}  # each call's key, and the calls made by then

    def _cause(self, key: bytes) -> str:
        return self._trials.failures_of(key)[-1].cause

    def _crashed(self, is_last_chance: bool) -> np.ndarray:
        """Those with an attempt left. While calls keep crashing, a licence may still be away."""
        trials = self._trials
        calls = trials.rows(Source.FAILED)
        calls = calls[trials.may_call(calls)]
        by_chance = trials.chance_causes()
        is_due = [
            len(trials.failures_of(key)) < RERUNS.attempts + (self._cause(key) in by_chance)
            and (is_last_chance or trials.has_answered_since(key))
            for key in row_keys(calls)
        ]
        return calls[np.array(is_due, dtype=bool)]

    def _of_viable_designs(self, calls: np.ndarray) -> np.ndarray:
        """Leave out the calls of a design that has broken a rule in another case."""
        trials, designs_of = self._trials, self._variation.designs
        answered = trials.rows(*ANSWERED, Source.GIVEN)
        failing = answered[(trials.states(answered) == INVALID) & ~trials.is_build(answered)]
        if self._variation.noisy:  # one run that breaks a rule rules nothing out
            failing = failing[trials.results(failing).failed]
        failing = np.concatenate([designs_of(failing), self._goal.job.problem.invalid])
        return calls[~among(designs_of(calls), failing) | trials.is_build(calls)]

    def _not_reviewed_lately(self, calls: np.ndarray) -> np.ndarray:
        """Judging whether a call matters takes a model's fit, so it is not done on every turn."""
        reviewed = np.array([self._dismissed_at.get(key, 0) for key in row_keys(calls)])
        return calls[self._trials.calls >= REVIEW_GROWTH * reviewed]

    def _that_matter(self, calls: np.ndarray) -> np.ndarray:
        """Builds all do, if a reliability is asked for. Of designs, the goal says which do."""
        if not len(calls):
            return calls
        is_build, designs = self._trials.is_build(calls), self._variation.designs(calls)
        order = np.flatnonzero(~is_build)
        order = order[self._goal.worth_running_again(designs[order])] if len(order) else order
        builds = np.flatnonzero(is_build & self._goal.job.problem.runs_builds)
        chosen = calls[np.append(order, builds)]
        for key in row_keys(calls[~among(calls, chosen)]):
            self._dismissed_at[key] = self._trials.calls
        return chosen

    def _isolated_first(self, crashed: np.ndarray) -> np.ndarray:
        if len(crashed) <= 1:
            return crashed
        calls, places = self._trials.rows(*CALLED), self._goal.learning.places
        nearest = cdist(places(crashed), places(calls)).argsort(1)[:, : 1 + NEIGHBOURS]
        crashes_nearby = among(calls, self._trials.rows(Source.FAILED))[nearest].sum(1)
        return crashed[crashes_nearby.argsort(kind="stable")]

    def _within_allowance(self, crashed: np.ndarray) -> np.ndarray:
        """Those whose cause may waste another call. A rerun that is under way counts as wasted."""
        trials, kept = self._trials, []
        still_failing = self._started[among(self._started, trials.rows(Source.FAILED))]
        wasted = Counter(map(self._cause, row_keys(still_failing)))
        by_chance = trials.chance_causes()
        for cause in map(self._cause, row_keys(crashed)):
            share = RERUNS.wasted_share_by_chance if cause in by_chance else RERUNS.wasted_share
            kept.append(wasted[cause] + 1 <= RERUNS.wasted_calls + share * trials.own_calls)
            wasted[cause] += 1
        return crashed[np.array(kept, dtype=bool)]

    def _crashes_to_rerun(self, pending: np.ndarray, is_last_chance: bool) -> np.ndarray:
        goal, crashed = self._goal, self._crashed(is_last_chance)
        crashed = crashed[~among(crashed, pending)]
        is_reopened = self._trials.states(crashed) == UNKNOWN  # chosen before, and not yet sent
        if is_reopened.any() or not len(crashed):
            return crashed[is_reopened]
        if not len(self._within_allowance(crashed)):
            return crashed[:0]
        crashed = self._of_viable_designs(crashed)
        if not is_last_chance:
            if goal.can_replace_designs:  # a new design costs no more, unless cases have passed
                answered = self._variation.designs(self._trials.rows(*ANSWERED))
                crashed = crashed[among(self._variation.designs(crashed), answered)]
            crashed = self._not_reviewed_lately(crashed)
        return self._within_allowance(self._isolated_first(self._that_matter(crashed)))

    def due(self, size: int, pending: np.ndarray, is_ending: bool = False) -> np.ndarray:
        """Up to `size` calls, which now count as unknown. `is_ending` says that the search would stop."""
        goal = self._goal
        # A laboratory tells a failed run again by itself.
        if not goal.job.oracle.checker or not goal.is_open_to_reruns():
            return pending[:0]
        is_last_chance = is_ending or goal.calls <= size
        crashed = self._crashes_to_rerun(pending, is_last_chance)[:size]
        new = crashed[self._trials.states(crashed) != UNKNOWN]
        self._started = np.concatenate([self._started, new])
        self._trials.reopen(new)
        if len(crashed):
            return crashed
        incomplete = self._trials.incomplete()
        incomplete = self._of_viable_designs(incomplete[~among(incomplete, pending)])
        return self._that_matter(self._not_reviewed_lately(incomplete))[
            : int(min(size, goal.missing()))
        ]

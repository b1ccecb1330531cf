"""Which calls a goal's designs take.

In most studies a design is one call. With cases, tolerances or noise, a round first follows up the designs
that the goal would list: in the cases that they lack, and by the calls that a `Criterion` wants. The goal's
new designs get what is left of the round.
"""

import numpy as np

from inbounds.asking.ending import Ending, Status
from inbounds.errors import InboundsError
from inbounds.search.goals.goal import Goal
from inbounds.search.proposals import Proposals, Request
from inbounds.search.robust.assessor import RobustAssessor, View
from inbounds.search.robust.cases import CasePlan
from inbounds.search.settings import CASES
from inbounds.trials.entries import INVALID, UNKNOWN, VALID, among

LEAST_ROUND = 3  # calls, of which a criterion may have all but a third


class Planner:
    """For designs that are one call each."""

    def __init__(self, goal: Goal) -> None:
        self.goal, self.job = goal, goal.job

    def round_size(self) -> int:
        return self.goal.round_size()

    def calls(self, request: Request) -> Proposals:
        return self.goal.propose(request)


class RobustPlanner(Planner):
    def __init__(self, goal: Goal, assessor: RobustAssessor) -> None:
        super().__init__(goal)
        self._assessor, self.variation = assessor, assessor.variation
        self._began, self._calls_before = self.job.clock.elapsed(), self.job.trials.own_calls

    def round_size(self) -> int:
        return max(self.goal.round_size(), LEAST_ROUND if self._assessor.criteria else 0)

    def _affordable(self) -> float:
        """The calls that the budget and the time allow, at the pace so far with thinking included."""
        job, seconds = self.job, self.goal.seconds
        most = min(self.goal.calls, job.oracle.affordable(seconds))
        if made := job.trials.own_calls - self._calls_before:
            most = min(most, seconds * made / (job.clock.elapsed() - self._began))
        return most

    def _spare(self, plan: CasePlan) -> float:
        """The calls that are left beside those for the leaders' cases, and for a leader that falls."""
        # A criterion may overturn a leader with any call, so a further design is kept in reserve.
        reserved_designs = CASES.spare + (1 if self._assessor.criteria else 0)
        reserve = reserved_designs * (len(self.variation.cases) - 1)
        return self._affordable() - plan.lacking - reserve

    def _can_wait(self, plan: CasePlan) -> bool:
        """Whether the leaders' safe cases may be put off, as a better design may come first.

        A criterion can overturn a leader with the last call, and the answer is then the best design
        before it that has run in every case. With few cases, keeping that one close costs little.
        """
        grid, count = self._assessor.assessed().grid, len(self.variation.cases)
        if self._assessor.criteria and 1 < count <= LEAST_ROUND:
            return False
        verified = np.flatnonzero(grid.verdicts == VALID)
        since = grid.runs[verified[-1] + 1 if len(verified) else 0 :].sum()
        wait = (
            max(CASES.wait * count, grid.runs.sum() / 2)
            if len(verified)
            else CASES.first_wait * count
        )
        return (
            self._spare(plan) >= 1
            and since < wait
            and self.goal.may_improve(self._assessor.provisional)
        )

    def _refuse_small_budget(self) -> None:
        grid, count = self._assessor.assessed().grid, len(self.variation.cases)
        needed = (grid.states == UNKNOWN).sum(1)[grid.verdicts != INVALID].min(initial=count)
        if count > 1 and not self.job.trials.own_calls and self.goal.calls < needed:
            raise InboundsError(
                f"A design takes {count:,} calls, one in each case, but the budget has "
                f"{self.goal.calls:,.0f}. Raise {self.job.budget.keyword}."
            )

    def _new_calls(self, request: Request, size: int) -> Proposals:
        """The goal's next designs, each in its riskiest case."""
        pending = request.pending[~self.job.trials.is_build(request.pending)]
        pending = self.variation.designs(pending)
        found = self.goal.propose(Request(size, pending, request.retries))
        is_new = ~among(found.rows, pending)
        if found.chances is not None:  # no more than should give the designs that are missing
            size = min(
                size, int(np.searchsorted(found.chances[is_new].cumsum(), self.goal.missing())) + 1
            )
        calls = self._assessor.case_plan(found.rows[is_new][:size]).calls[:, 0]
        return Proposals(calls, None, found.source, found.ending)

    def _for_criteria(self, leaders: np.ndarray, count: int) -> np.ndarray:
        """Up to `count` calls for the criteria: on designs that may yet lead, and on those that do."""
        designs, rows = (
            np.concatenate([self.goal.shortlist(self._assessor.view(View.OPEN)), leaders]),
            leaders[:0],
        )
        designs = designs[
            np.sort(np.unique(self._assessor.trials.grid.places(designs), return_index=True)[1])
        ]
        for criterion in self._assessor.criteria:
            if len(rows) < count:
                more = self.job.oracle.unasked(criterion.calls(designs, count - len(rows)))
                rows = np.concatenate([rows, more])
        return rows

    def _lacking_of_originals(self, pending: np.ndarray) -> np.ndarray:
        """A design to be mended is run in every case, to show its worst, if half the budget allows."""
        if (originals := self.job.problem.domain.originals) is None:
            return pending[:0]
        calls = self.job.oracle.unasked(self.variation.in_every_case(originals))
        calls = calls[~among(calls, pending)]
        is_affordable = len(calls) <= self._affordable() - self.job.budget.size / 2
        return calls if is_affordable and len(self.variation.cases) > 1 else calls[:0]

    def calls(self, request: Request) -> Proposals:
        self._refuse_small_budget()
        job, pending = self.job, request.pending
        slots = request.size + len(pending) if job.problem.is_ask_tell else job.oracle.slots
        if len(rows := self._lacking_of_originals(pending)):
            return Proposals(rows)
        leaders = self.goal.shortlist(self._assessor.provisional)
        plan = self._assessor.case_plan(leaders[self._assessor.trials.states(leaders) == UNKNOWN])
        can_wait = self._can_wait(plan)
        rows = plan.next(CASES.safe_risk if can_wait else 0, pending, slots)
        if len(rows) >= min(request.size, slots) or (plan.lacking and not can_wait):
            return Proposals(rows)

        most = int(min(request.size, max(1, self._spare(plan))))
        tests = self._for_criteria(leaders, max(1, 2 * most // 3) - len(rows))
        rows = np.concatenate([rows, tests[~among(tests, pending)]])
        size = most - len(rows)

        affordable = self._affordable()
        status = Status.TIME if affordable < self.goal.calls else Status.QUERIES
        new = Proposals(rows[:0], ending=Ending(status))
        if size > 0 and affordable >= len(self.variation.cases):
            rest = request._replace(pending=np.concatenate([pending, rows]))
            new = self._new_calls(rest, min(size, self.goal.round_size()) if slots == 1 else size)
        if new.ending and (len(rows) or plan.lacking):  # what is under way is finished first
            return Proposals(rows if len(rows) else plan.next(0, pending, slots))
        return new._replace(rows=np.concatenate([rows, new.rows]))


def planner_for(goal: Goal) -> Planner:
    if isinstance(goal.assessor, RobustAssessor) and not goal.proposes_calls:
        return RobustPlanner(goal, goal.assessor)
    return Planner(goal)

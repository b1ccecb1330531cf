"""The one place where an ending becomes a sentence."""

import numpy as np

from inbounds.asking.ending import Ending, Status
from inbounds.asking.job import Job
from inbounds.search.goal import Goal
from inbounds.search.obstacles import in_conflict, in_the_way

WORTH_A_CALL = 0.02  # the chance of passing from which more calls are advised
_RAN_OUT = {Status.QUERIES: "The query budget ran out", Status.TIME: "The time limit ran out"}


def _remedy(ending: Ending, job: Job) -> str:
    return (
        "a longer time_limit" if ending.status == Status.TIME else f"raising {job.budget.keyword}"
    )


def sentence(ending: Ending, job: Job) -> str:
    if ending.status == Status.WAITING:
        return "Run the batch that was asked for, and tell its results."
    if ending.cause or ending.status == Status.FOUND:
        return ending.cause
    if ending.status in _RAN_OUT:
        return f"{_RAN_OUT[ending.status]}; {_remedy(ending, job)} may help."
    return "There seem to be no other distinct rows."


def _with_no_design(ending: Ending, goal: Goal) -> str:
    if ending.status not in _RAN_OUT or ending.cause:
        return sentence(ending, goal.job)
    start, remedy = _RAN_OUT[ending.status], _remedy(ending, goal.job)
    if np.isnan(chance := goal.best_chance()):
        return f"{start}, with too few results to tell whether {remedy} would help."
    if chance >= WORTH_A_CALL:
        return f"{start}. The surrogate sees a chance, so {remedy} may help."
    return f"{start}. The surrogate sees no design that is likely to pass."


def advice(ending: Ending, goal: Goal, has_designs: bool) -> str:
    """For a search: why it ended, and what stands in the way."""
    if ending.status in (Status.FOUND, Status.WAITING):
        return sentence(ending, goal.job)
    if has_designs or len(goal.trials.passing()):
        return f"{sentence(ending, goal.job)} {in_the_way(goal.trials)}".strip()
    parts = _with_no_design(ending, goal), in_the_way(goal.trials), in_conflict(goal.trials)
    return " ".join(filter(None, parts))

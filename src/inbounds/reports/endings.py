"""The one place where an ending becomes a sentence."""

import numpy as np

from inbounds.asking.ending import Ending, Status
from inbounds.asking.job import Job
from inbounds.asking.problem import Problem
from inbounds.domain.linear import conflicting
from inbounds.search.goals.goal import Goal
from inbounds.search.obstacles import obstacles
from inbounds.trials.curves import note_on_undefined
from inbounds.trials.entries import ANSWERED, Source
from inbounds.trials.trials import Trials
from inbounds.wording import ALL_TRIED, WAITING, counted, failed_calls, most_broken

WORTH_A_CALL = 0.02  # the chance of passing from which more calls are advised
_RAN_OUT = {Status.QUERIES: "The query budget ran out", Status.TIME: "The time limit ran out"}


def _remedy(ending: Ending, job: Job) -> str:
    return (
        "a longer time_limit" if ending.status == Status.TIME else f"raising {job.budget.keyword}"
    )


def sentence(ending: Ending, job: Job) -> str:
    if ending.status == Status.WAITING:
        return WAITING
    if ending.cause or ending.status == Status.FOUND:
        return ending.cause
    if ending.status in _RAN_OUT:
        return f"{_RAN_OUT[ending.status]}; {_remedy(ending, job)} may help."
    return ALL_TRIED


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
    why = lacking_outputs(goal.job.trials) or in_conflict(goal.trials)
    parts = _with_no_design(ending, goal), in_the_way(goal.trials), why
    return " ".join(filter(None, parts))


def note_on_failures(trials: Trials, problem: Problem) -> str:
    """The study's failed calls by kind, and what can be done about them; "" if there are none."""
    calls = trials.rows(*ANSWERED)[: None if trials.specification.reductions else 0]
    undefined = note_on_undefined(trials.specification, calls, trials.stored(calls))
    note = f"{undefined} {failed_calls(trials.failure_counts(), trials.recovered)}".strip()
    if problem.checker and len(trials.rows(Source.FAILED)):
        return (
            f"{note} If the cause has passed, retry (inbounds retry) runs the failed calls again."
        )
    return note


def in_the_way(trials: Trials) -> str:
    listed = most_broken(obstacles(trials), len(trials.tried()[0]))
    return f"Most in the way: {listed}." if listed else ""


def lacking_outputs(trials: Trials) -> str:
    """For when nothing has passed: the stored calls that may yet, once they have every output."""
    if not len(calls := trials.incomplete()):
        return ""
    results = trials.results(calls).select(trials.specification.sources)
    names = ", ".join(np.array(results.names)[~results.measured.all(0)])
    lack = counted(
        len(calls),
        "stored result breaks no rule but lacks",
        "stored results break no rule but lack",
    )
    return f"{lack} {names}; a question with calls runs the best of them again."


def in_conflict(trials: Trials) -> str:
    """For when nothing has passed: some limits that no design met together, of which none can be spared."""
    tried = trials.tried()[0]
    broken = trials.broken(tried[~trials.results(tried).failed])

    def can_hold(texts: list[str]) -> bool:
        return not texts or not np.any([broken[text] for text in texts], axis=0).all()

    if not any(map(len, broken.values())) or can_hold(list(broken)):
        return ""
    texts = conflicting(list(broken), can_hold)
    where = " within the rules on columns" if trials.domain.rules else ""
    told = (
        f"has met {texts[0]}" if len(texts) == 1 else f"has met these together: {'; '.join(texts)}"
    )
    return f"No design{where} {told}. relax (inbounds relax) finds how far each limit must give."

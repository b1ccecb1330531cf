"""The one place where an ending becomes a sentence."""

from inbounds.asking.ending import Ending, Status
from inbounds.asking.job import Job
from inbounds.search.obstacles import in_the_way

_ADVICE = {
    Status.QUERIES: "The query budget ran out; raising {keyword} may help.",
    Status.TIME: "The time limit ran out; a longer time_limit would help.",
    Status.EXHAUSTED: "There seem to be no other distinct rows.",
}


def sentence(ending: Ending, job: Job) -> str:
    if ending.status == Status.WAITING:
        return "Run the batch that was asked for, and tell its results."
    if ending.status not in _ADVICE:
        return ending.cause
    advice = ending.cause or _ADVICE[ending.status].format(keyword=job.budget.keyword)
    return f"{advice} {in_the_way(job.trials)}".strip()

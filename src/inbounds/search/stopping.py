"""Why a search ends. A new rule is one function, and its place in `RULES`."""

from collections.abc import Callable

from inbounds.search.goal import Ending
from inbounds.search.situation import Situation

MOST_RETRIES = 3


def goal_met(now: Situation) -> Ending | None:
    return None if now.goal.missing() else Ending("found")


def goal_gives_up(now: Situation) -> Ending | None:
    return now.advised


def out_of_calls(now: Situation) -> Ending | None:
    if now.calls > 0:
        return None
    return Ending("queries", "The query budget ran out; a larger max_queries would help.")


def out_of_time(now: Situation) -> Ending | None:
    if now.seconds > 0 and now.job.oracle.affordable(now.seconds) >= 1:
        return None
    return Ending("time", "The time limit ran out; a longer time_limit would help.")


def out_of_designs(now: Situation) -> Ending | None:
    if now.retries <= MOST_RETRIES:
        return None
    return Ending("exhausted", "There seem to be no other distinct rows.")


# The first rule that gives an ending ends the search.
RULES: list[Callable[[Situation], Ending | None]] = [
    goal_met,
    goal_gives_up,
    out_of_calls,
    out_of_time,
    out_of_designs,
]
WAITING = Ending(
    "waiting", "It is waiting for results: run the batch that was asked for, and tell them."
)


def ending(now: Situation) -> Ending | None:
    return next(filter(None, (rule(now) for rule in RULES)), None)

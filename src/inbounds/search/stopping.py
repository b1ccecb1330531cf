"""Why a search ends. A new rule is one function, and its place in `RULES`."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from inbounds.search.goal import Ending, Goal
from inbounds.study.job import Job

MOST_RETRIES = 3


@dataclass
class Situation:
    """`retries` counts the proposals in a row that held nothing new; `advised` is the goal's own ending."""

    goal: Goal
    job: Job
    retries: int = 0
    advised: Ending | None = None

    @property
    def seconds(self) -> float:
        """Those left for calls."""
        clock = self.job.clock
        return clock.left() - self.goal.kept_time * clock.limit if clock.limited else math.inf

    @property
    def calls(self) -> float:
        """Those left to make."""
        return self.job.oracle.remaining - self.goal.reserve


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
    return Ending("exhausted", "The examples lead to no other distinct rows.")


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

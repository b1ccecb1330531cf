"""Why a search ends. A new rule is one function, and its place in `RULES`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from inbounds.search.goal import Goal
from inbounds.study.job import Job

KEPT_TIME = 0.15  # of the time limit, for the result
MOST_RETRIES = 3


class Ending(NamedTuple):
    """The result's `status`, and a sentence for the user."""

    status: str
    advice: str = ""


@dataclass
class Situation:
    """`retries` counts the proposals in a row that held nothing new; `hopeless` is the latest one's."""

    goal: Goal
    job: Job
    retries: int = 0
    hopeless: str = ""

    @property
    def seconds(self) -> float:
        """Those left for calls."""
        clock = self.job.clock
        return clock.left() - KEPT_TIME * clock.limit if clock.limited else math.inf


def goal_met(now: Situation) -> Ending | None:
    return None if now.goal.missing() else Ending("found")


def nothing_can_pass(now: Situation) -> Ending | None:
    return Ending("infeasible", now.hopeless) if now.hopeless else None


def out_of_calls(now: Situation) -> Ending | None:
    if now.job.oracle.remaining:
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
    nothing_can_pass,
    out_of_calls,
    out_of_time,
    out_of_designs,
]
WAITING = Ending(
    "waiting", "It is waiting for results: run the batch that was asked for, and tell them."
)


def ending(now: Situation) -> Ending | None:
    return next(filter(None, (rule(now) for rule in RULES)), None)

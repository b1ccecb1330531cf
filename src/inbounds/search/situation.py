"""Where a search stands, as its stopping rules and its schedule see it."""

import math
from dataclasses import dataclass

from inbounds.search.goal import Ending, Goal
from inbounds.study.job import Job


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

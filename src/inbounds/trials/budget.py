"""The budget: the one place that says how many calls a question may still make."""

import math
from dataclasses import dataclass

from inbounds.trials.ledger import Ledger


@dataclass
class Budget:
    """A question may make `size` calls, however often it is asked, and the folder may hold `cap`.

    `used` count as its own from the start. `kept_back` are for testing the check on a later day.
    """

    ledger: Ledger
    size: float = math.inf
    cap: float = math.inf
    used: int = 0
    kept_back: int = 0

    @property
    def _own_left(self) -> float:
        return self.size - self.used - self.ledger.own_calls

    @property
    def remaining(self) -> float:
        return max(0, min(self._own_left, self.cap - self.ledger.calls) - self.kept_back)

    @property
    def ceiling(self) -> float:
        """The number of calls in the folder at which this question must stop."""
        with self.ledger.lock:
            return self.ledger.calls + self.remaining

    @property
    def keyword(self) -> str:
        """The one that allows more calls."""
        return "max_queries" if self.cap - self.ledger.calls <= self._own_left else "calls"

    def allowing(self, count: int) -> str:
        """The setting under which `count` further calls can be made, as in "calls=31"."""
        spent = self.used + self.ledger.own_calls if self.keyword == "calls" else self.ledger.calls
        return f"{self.keyword}={spent + self.kept_back + count}"

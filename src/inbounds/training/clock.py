"""The time that a run has left."""

import math
import time

from inbounds.errors import InboundsError


class Clock:
    def __init__(self, limit: float | None) -> None:
        if limit is not None and not (isinstance(limit, int | float) and limit > 0):
            raise InboundsError(f"time_limit must be a positive number of seconds, not {limit!r}.")
        self.limit, self._start = limit or math.inf, time.monotonic()

    @property
    def limited(self) -> bool:
        return self.limit < math.inf

    def elapsed(self) -> float:
        return time.monotonic() - self._start

    def left(self) -> float:
        return self.limit - self.elapsed()

"""How many rows to send to a checker at once."""

import math

BATCH_SECONDS = 1.0  # about what a crash loses, and how far a deadline can be overrun
MAX_BATCH = 2_048


class Pace:
    """Batches start at one row, and grow until one takes about a second."""

    def __init__(self, timeout: float | None) -> None:
        self.batch, self.seconds_a_row, self.slowest = 1, 0.0, 0.0
        self._longest, self._quickest = (timeout or math.inf) / 2, math.inf
        self._rows, self._seconds = 0.0, 0.0

    def size(self, total: int, slots: int) -> int:
        """A batch size that shares `total` rows evenly among `slots`."""
        waves = math.ceil(total / (self.batch * slots))
        return math.ceil(total / max(1, waves * slots))

    def answered(self, rows: int, seconds: float, cap: float) -> None:
        # Recent calls count most: the first ones often include the checker's own start-up.
        self._rows, self._seconds = self._rows / 2 + rows, self._seconds / 2 + seconds
        self.seconds_a_row = self._seconds / self._rows
        self._quickest, self.slowest = min(self._quickest, seconds), max(self.slowest, seconds)
        # A program that is slow to start needs batches long enough to be worth starting it.
        aim = min(max(BATCH_SECONDS, 3 * self._quickest), self._longest)
        if 2 * rows >= self.batch or seconds > aim:
            self.batch = int(max(1, min(4 * rows, aim * rows / max(seconds, 1e-6), cap, MAX_BATCH)))

    def failed(self, rows: int) -> None:
        self.batch = max(1, rows // 2)

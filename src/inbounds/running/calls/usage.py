"""How a run's time divided between the check and inbounds."""

import time
from typing import NamedTuple

from inbounds.wording import in_words


class TimeUse(NamedTuple):
    """In seconds: the whole run, the part with any call in flight, and all calls' own time summed."""

    total: float
    checking: float
    in_calls: float
    workers: int
    cheap: float = 0.0  # the part with a cheap model running

    def __str__(self) -> str:
        ours = max(0.0, self.total - self.checking - self.cheap)
        text = (
            f"Of {in_words(self.total)}, the check was running for {in_words(self.checking)}, and "
            f"waited {in_words(ours)} for inbounds."
        )
        if self.workers > 1:
            busy = self.in_calls / self.workers / self.total
            text += f" Its {self.workers} workers were busy {100 * busy:.0f} % of the time."
        return text


class Stopwatch:
    def __init__(self) -> None:
        self.in_calls, self._checking = 0.0, 0.0
        self._since: float | None = None

    def set(self, running: bool) -> None:
        """Whether any call is in flight from now on."""
        self._checking, self._since = self.checking, time.monotonic() if running else None

    @property
    def checking(self) -> float:
        return self._checking + (0 if self._since is None else time.monotonic() - self._since)

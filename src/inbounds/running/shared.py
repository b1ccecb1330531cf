"""The oracle under `torchrun`."""

from typing import Any

import numpy as np

from inbounds.errors import OutOfQueries
from inbounds.running.oracle import Oracle
from inbounds.training.distributed import ProcessGroup
from inbounds.trials.ledger import MOST_CELLS


class SharedOracle(Oracle):
    """The oracle as training uses it: every process calls, and the leader alone goes through."""

    def __init__(self, group: ProcessGroup, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._group = group

    @property
    def window(self) -> int:
        """The newest rows that training has a use for. Narrow rows count as wide, for time's sake."""
        return MOST_CELLS // max(500, self.schema.no_values().shape[1])

    def judge_all(self, values: np.ndarray, reserve: int, seconds: float) -> np.ndarray:
        """Verdicts for each process's own `values`: all of them, or `OutOfQueries`."""
        parts = self._group.gather(values)
        rows = np.concatenate(parts)

        def judge_if_affordable() -> np.ndarray:
            self.trials.keep_newest(self.window)
            return self.judge(rows if len(rows) <= self.remaining - reserve else rows[:0], seconds)

        verdicts = self._group.on_leader(judge_if_affordable)
        if len(verdicts) < len(rows):
            raise OutOfQueries
        return np.split(verdicts, np.cumsum([len(part) for part in parts]))[self._group.rank]

    def pay(self, rows: int, reserve: int) -> None:
        """Count calls that each process makes itself, as when a distance gives gradients."""
        rows *= self._group.size
        if rows > self.spare(reserve):
            raise OutOfQueries
        self.trials.spend(rows)

    def spare(self, reserve: int) -> int:
        return int(self._group.on_leader(lambda: self.remaining - reserve))

    def latest(self, count: int) -> list[np.ndarray]:
        """The newest rows and their verdicts."""
        return self._group.on_leader(lambda: [each[-count:] for each in self.trials.entries()])

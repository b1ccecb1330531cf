"""The designs in a ledger that may be called verified."""

import numpy as np

from inbounds.checking.ledger.entries import Source, row_keys
from inbounds.data.rules.rules import all_hold
from inbounds.study.job import Job
from inbounds.study.learning import unasked


class Designs:
    """A design is new if it is neither an example nor a row that the user says is invalid."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._known = {*row_keys(job.problem.values), *row_keys(job.problem.invalid)}
        self._verified: tuple[int, np.ndarray] = -1, job.problem.values[:0]

    def _new(self, rows: np.ndarray) -> np.ndarray:
        return rows[np.array([key not in self._known for key in row_keys(rows)], dtype=bool)]

    def untried(self, rows: np.ndarray) -> np.ndarray:
        """The distinct, new `rows` that have not been asked about."""
        return unasked(self._new(rows), self._job)

    def verified(self) -> np.ndarray:
        """The new ones that have passed the real check and every rule, oldest first."""
        ledger, (seen, found) = self._job.oracle.ledger, self._verified
        if (size := len(ledger)) != seen:
            values, verdicts = ledger.entries(Source.ASKED, Source.UNGUIDED)
            found = self._new(values[verdicts & all_hold(self._job.problem.rules, values)])
            self._verified = size, found
        return found

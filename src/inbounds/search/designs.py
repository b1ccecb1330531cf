"""The designs in a ledger that may be called verified."""

import numpy as np

from inbounds.checking.ledger.entries import Source, among, row_keys
from inbounds.data.rules.rules import all_hold
from inbounds.study.job import Job
from inbounds.study.learning import unasked

LEAST_TRIED = 5  # examples
EXAMPLE_SHARE, MOST_SHARED = 0.1, 500  # or this share of up to so many calls


class Designs:
    """A design is new if it is neither an example nor a row that the user says is invalid."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._known = {*row_keys(job.problem.examples), *row_keys(job.problem.invalid)}
        self._verified: tuple[int, np.ndarray] = -1, job.problem.values[:0]

    def _new(self, rows: np.ndarray) -> np.ndarray:
        return rows[np.array([key not in self._known for key in row_keys(rows)], dtype=bool)]

    def untried(self, rows: np.ndarray) -> np.ndarray:
        """The distinct, new `rows` that have not been asked about."""
        return unasked(self._new(rows), self._job)

    def first_to_try(self, pending: np.ndarray) -> np.ndarray:
        """A `Space`'s examples that have no result yet, as many as the budget can spare."""
        problem, oracle = self._job.problem, self._job.oracle
        if not problem.region.axes or len(problem.stored.columns):
            return problem.examples[:0]
        examples = problem.examples[all_hold(problem.rules, problem.examples)]
        count = max(LEAST_TRIED, int(EXAMPLE_SHARE * min(oracle.budget, MOST_SHARED)))
        examples = examples[:count]
        return unasked(examples[~among(examples, pending)], self._job)

    def passing(self) -> np.ndarray:
        """The rows in the region that have passed the real check and every rule, oldest first."""
        problem = self._job.problem
        values, verdicts = self._job.oracle.ledger.entries(Source.ASKED, Source.UNGUIDED)
        return values[verdicts & all_hold(problem.rules, values) & problem.region.holds(values)]

    def verified(self) -> np.ndarray:
        """The `passing` ones that are new."""
        ledger, (seen, found) = self._job.oracle.ledger, self._verified
        if (size := len(ledger)) != seen:
            found = self._new(self.passing())
            self._verified = size, found
        return found

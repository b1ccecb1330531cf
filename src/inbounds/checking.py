"""What `check` does and returns."""

import numpy as np
import pandas as pd

from inbounds.asking.ending import Ending, Status
from inbounds.asking.job import Job
from inbounds.errors import warn
from inbounds.reports.endings import sentence
from inbounds.running.oracle import Waiting
from inbounds.trials.entries import UNKNOWN
from inbounds.trials.history import judged_table


def check_designs(values: np.ndarray, labels: pd.Index, job: Job) -> pd.DataFrame:
    domain, trials, status = job.problem.domain, job.trials, Status.FOUND
    if len(refused := np.flatnonzero(~domain.allows(values))):
        warn(
            f"{len(refused):,} of the designs are not allowed today, and were not run. Design "
            f"{labels[refused[0]]}: {'; '.join(domain.objections(values[refused[0]]))}."
        )
    try:
        left = job.oracle.states(values, job.clock.left()) == UNKNOWN
        if left.any():
            status = Status.TIME if job.budget.remaining else Status.QUERIES
            warn(f"{left.sum():,} of the designs were not run. {sentence(Ending(status), job)}")
    except Waiting as waiting:
        assert job.exchange
        job.exchange.requests.extend_batch(waiting.rows)
        job.hand_out(waiting.rows)
        status = Status.WAITING
    trials.end(status)
    return judged_table(trials, values, trials.results(values)).set_axis(labels)

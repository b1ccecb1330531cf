"""The one search loop: propose, call, learn. Every call is a candidate and evidence at once."""

import numpy as np

from inbounds.checking.ledger.entries import UNKNOWN
from inbounds.checking.oracle import Waiting
from inbounds.data.rules.rules import all_hold
from inbounds.search.goal import Goal, Proposals
from inbounds.search.stopping import WAITING, Ending, Situation, ending
from inbounds.study.diagnosis import refuse_reversed
from inbounds.study.job import Job
from inbounds.study.learning import LEAST_ROUND, whole_batches

GROWTH = 0.3  # a batch is this share of the calls so far, so that the surrogate keeps up


def _check_sense(job: Job) -> None:
    """A new yes/no checker is shown a few examples first, in case its sense is reversed."""
    oracle = job.oracle
    if oracle.checker and not oracle.specification and not oracle.ledger.calls:
        examples = np.random.default_rng(job.seed).permutation(job.problem.values)
        examples = examples[oracle.ledger.states(examples) == UNKNOWN]
        if len(examples := examples[all_hold(oracle.rules, examples)]):
            refuse_reversed(examples, job)


def _enough(proposals: Proposals, missing: float, job: Job) -> int:
    """How many of them should give the `missing` designs."""
    if job.problem.elsewhere:  # another batch costs a round trip, so this one has a margin
        missing += 2 * missing**0.5
    count = int(np.searchsorted(np.cumsum(proposals.chances), missing)) + 1
    return -(-count // job.oracle.slots) * job.oracle.slots


def _take_turn(now: Situation) -> None:
    goal, job = now.goal, now.job
    least = 2 * LEAST_ROUND if job.problem.specification else LEAST_ROUND
    size = whole_batches(max(least, int(GROWTH * goal.learning.answers)), job)
    proposals, before = goal.propose(size, now.retries), job.oracle.ledger.calls
    if proposals.hopeless:
        now.hopeless = proposals.hopeless
        return
    rows = proposals.rows[: min(size, _enough(proposals, goal.missing(), job))]
    job.oracle.states(rows, now.seconds, proposals.source)
    now.retries = 0 if job.oracle.ledger.calls > before else now.retries + 1
    job.say(f"{goal.progress()} in {job.oracle.ledger.calls:,} calls.")


def search(goal: Goal, job: Job) -> Ending:
    now = Situation(goal, job)
    try:
        _check_sense(job)
        while not (end := ending(now)):
            _take_turn(now)
        if goal.missing():
            job.wait_for_rows_out()
    except Waiting as waiting:
        job.hand_out(waiting.rows)
        return WAITING
    return end

"""The questions about the user's own designs: `check`, `retry` and `reliability`."""

import numpy as np
import pandas as pd

from inbounds.asking.ending import Ending, Status
from inbounds.asking.examples import encoding_for
from inbounds.asking.job import Job
from inbounds.domain.rules.rules import all_hold
from inbounds.errors import InboundsError, warn
from inbounds.reports.cheap import cheap_verdicts
from inbounds.reports.endings import note_on_failures, sentence
from inbounds.reports.status import as_text
from inbounds.running.oracle import Waiting
from inbounds.search.goals.assurance import ReliabilityRefinement, Verification, estimates
from inbounds.search.goals.goal import Goal
from inbounds.search.loop import search_for_designs
from inbounds.search.models.learning import Learning, hand_out
from inbounds.search.robust.assessor import RobustAssessor, View
from inbounds.trials.curves import note_on_undefined
from inbounds.trials.entries import INVALID, UNKNOWN, Source, among, beside, row_keys
from inbounds.trials.history import judged_table, latest_failures
from inbounds.wording import counted

USUAL_CALLS = 30  # that are advised for estimating a reliability


def _designs_table(values: np.ndarray, job: Job) -> pd.DataFrame:
    if not job.problem.is_robust:
        return judged_table(job.trials, values, job.trials.results(values))
    trials = RobustAssessor(Learning.eager(job, encoding_for(job)), job).view(View.KNOWN)
    table = judged_table(trials, values, trials.results(values))
    circumstances = table.columns[list(job.problem.variation.columns)]
    return beside(
        table.drop(columns=[*circumstances, "build"], errors="ignore"), trials.figures(values)
    )


def _run_calls(calls: np.ndarray, job: Job) -> np.ndarray:
    """Their states. A call that crashes is run once more, since the crash may have been chance."""
    trials = job.trials
    job.oracle.states(calls, job.clock.left())
    crashed = trials.rows(Source.FAILED)
    crashed = crashed[among(crashed, calls) & trials.may_call(crashed)]
    if job.problem.checker:
        if not job.oracle.waits:  # or each pass of cron would run it again
            crashed = crashed[[len(trials.failures_of(key)) == 1 for key in row_keys(crashed)]]
        job.oracle.ask(crashed[~among(crashed, job.problem.invalid)], job.clock.left())
    return np.where(trials.may_call(calls), trials.states(calls), INVALID)


def check_designs(values: np.ndarray, labels: pd.Index, job: Job) -> pd.DataFrame:
    domain, trials, status = job.problem.domain, job.trials, Status.FOUND
    if len(refused := np.flatnonzero(~domain.allows(values))):
        warn(
            f"{counted(len(refused), 'design is', 'designs are')} not allowed today, and not run. Design "
            f"{labels[refused[0]]}: {'; '.join(domain.objections(values[refused[0]]))}."
        )
    calls = domain.variation.in_every_case(values)
    try:
        states = _run_calls(calls, job)
        if (left := (states == UNKNOWN).reshape(len(values), -1).any(1)).any():
            status = Status.TIME if job.budget.remaining else Status.QUERIES
            were = counted(left.sum(), "design was", "designs were")
            warn(f"{were} not run. {sentence(Ending(status), job)}")
    except Waiting as waiting:
        assert job.exchange
        job.exchange.requests.extend_batch(waiting.rows)
        hand_out(waiting.rows, job, Learning.eager(job, encoding_for(job)))
        status = Status.WAITING
    trials.end(status)
    job.remark(note_on_failures(trials, job.problem))
    if undefined := note_on_undefined(trials.specification, calls, trials.stored(calls)):
        warn(undefined)
    by_design = np.array(latest_failures(trials, calls), dtype=object).reshape(len(values), -1)
    failures = pd.DataFrame({"failure": [next(filter(None, each), None) for each in by_design]})
    table = _designs_table(values, job)
    return (beside(table, failures) if failures.failure.notna().any() else table).set_axis(labels)


def retry_calls(job: Job) -> pd.DataFrame:
    """Run each failed call that is allowed today once more, crashes before NaNs."""
    trials, calls = job.trials, job.trials.failed_rows()
    calls = calls[trials.may_call(calls) & ~among(calls, job.problem.invalid)]
    calls = calls[(~among(calls, trials.rows(Source.FAILED))).argsort(kind="stable")]
    sent, status = trials.sent_by_question(), Status.FOUND  # before it was interrupted
    calls = np.concatenate([sent, new := calls[~among(calls, sent)]])
    job.oracle.ask(np.concatenate([sent[among(sent, job.oracle.pending)], new]), job.clock.left())
    if (left := int((~among(new, trials.sent_by_question())).sum())) > 0:
        status = Status.TIME if job.budget.remaining else Status.QUERIES
        were = counted(left, "failed call was", "failed calls were")
        warn(f"{were} not run again. {sentence(Ending(status), job)}")
    trials.end(status)
    failures = pd.DataFrame({"failure": latest_failures(trials, calls)}, dtype=object)
    return beside(judged_table(trials, calls, trials.results(calls)), failures)


def _run(goal: Goal, designs: np.ndarray, labels: pd.Index) -> None:
    domain = goal.job.problem.domain
    for i in np.flatnonzero(~all_hold(domain.rules, designs))[:1]:
        raise InboundsError(
            f"Design {labels[i]} is not allowed today, so no build of it can be run: "
            f"{'; '.join(domain.objections(designs[i]))}."
        )
    ending = search_for_designs(goal)
    if ending.status == Status.WAITING or 0 < goal.missing() < np.inf:
        warn(f"Some builds have not been run. {sentence(ending, goal.job)}")
    goal.job.remark(note_on_failures(goal.job.trials, goal.job.problem))
    goal.job.remark(as_text(cheap_verdicts(goal.learning.guide, goal.job)))
    goal.job.trials.end(Status.WAITING if ending.status == Status.WAITING else Status.FOUND)


def verify_builds(designs: np.ndarray, labels: pd.Index, count: int, job: Job) -> pd.DataFrame:
    _run(goal := Verification(designs, count, encoding_for(job), job), designs, labels)
    return goal.counts()


def narrow_reliability(designs: np.ndarray, labels: pd.Index, job: Job) -> None:
    _run(ReliabilityRefinement(designs, encoding_for(job), job), designs, labels)


def reliability_table(designs: np.ndarray, counts: pd.DataFrame | None, job: Job) -> pd.DataFrame:
    """Where there is no surrogate of outputs, the estimate is that of any real builds."""
    table = estimates(designs, encoding_for(job), job)
    if counts is not None:
        return table.fillna(counts[["estimate", "low", "high"]]).join(
            counts[["builds", "passed", "bound"]]
        )
    if table.estimate.isna().all() and not job.problem.is_ask_tell:
        remedy = f"calls={max(USUAL_CALLS, 2 * (job.problem.question.calls or 0))}"
        if not job.problem.has_outputs:
            remedy = "verify=100, as the check says only yes or no"
        raise InboundsError(f"There is too little to estimate a reliability from. Give {remedy}.")
    return table

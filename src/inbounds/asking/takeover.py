"""Before a question uses stored results: testing that today's check still gives them."""

import math
from typing import TYPE_CHECKING

import numpy as np

from inbounds.asking.problem import Problem
from inbounds.asking.question import SEARCHES
from inbounds.asking.store import Opened, Store
from inbounds.domain.catalogue import redescribed
from inbounds.domain.schema import Schema
from inbounds.errors import OtherChecker, warn
from inbounds.running.identity.recheck import recheck, recheck_size, recheckable_rows, thorough_size
from inbounds.trials.entries import among
from inbounds.trials.manifest import Manifest
from inbounds.wording import VOUCH, counted

if TYPE_CHECKING:
    from inbounds.asking.job import Job

RESUMES = 2  # calls are kept back to test the checker on so many resumptions
LEAST_RECHECK_BUDGET = 200  # the recheck is sized as for a budget of at least so many calls
RECHECK_SHARE = 4  # of a budget that the user gave, one call in so many may go on the recheck


def _of_changed_parts(rows: np.ndarray, problem: Problem, before: Manifest | None) -> np.ndarray:
    """The `rows` whose part a catalogue now describes in another way, if there are any; or else all."""
    changed = np.zeros(len(rows), dtype=bool)
    for old in (
        Schema.from_json(before.latest["schema"]).columns if before and before.latest else ()
    ):
        if old.described:
            column = problem.schema.columns[i := problem.schema.index(old.name)]
            changed |= np.isin(rows[:, i], redescribed(column, old))
    return rows[changed] if changed.any() else rows


def _thoroughly(job: "Job", store: Store, rows: np.ndarray, cause: str, may_vouch: bool) -> None:
    """There is a `cause` for doubt, so every case and level is tested, or no result is used."""
    problem, count = job.problem, thorough_size(job.oracle, rows)
    store.forget_tests()
    if problem.variation.noisy or count > job.budget.remaining:
        if may_vouch and problem.valid and problem.valid.same_as_before:
            return
        test = "" if problem.variation.noisy else f"Allow {counted(count, 'call')} to test them. "
        raise OtherChecker(
            f"{store.title} may hold the results of another checker: {cause}. {test}"
            f"{VOUCH if may_vouch else 'Or use another folder.'}"
        )
    count = max(count, min(_usual_count(job), len(rows)))
    store.trusted = recheck(job.oracle, rows, count, store.title, job.remark, f" ({cause})")
    store.trusted |= _needed_outputs(job)
    job.remark(
        f"Though {cause}, {counted(count, 'stored result')} came out the same when run again."
    )


def _for_check(job: "Job", store: Store, rows: np.ndarray, designs: np.ndarray) -> None:
    """`check` reports the stored results of its own designs alone, so it tests those."""
    calls = job.problem.variation.in_every_case(designs)
    rows, spare = rows[among(rows, calls)], job.budget.remaining - len(job.trials.unknown(calls))
    count = min(thorough_size(job.oracle, rows), spare) if len(rows) else 0
    if count > 0:
        recheck(job.oracle, rows, int(count), store.title, job.remark)
        store.mark_as_own(job.trials, rows)


def _usual_count(job: "Job") -> int:
    """A question with a small budget may still rest on the whole folder. It keeps one call for itself."""
    budget, oracle = job.budget, job.oracle
    if job.problem.question.calls is None:
        size = min(budget.size, budget.cap)
        count = recheck_size(size if size < math.inf else LEAST_RECHECK_BUDGET, oracle)
        return int(min(max(1, count), budget.remaining))
    count = recheck_size(max(LEAST_RECHECK_BUDGET, budget.size), oracle)
    return int(min(max(1, min(count, budget.remaining // RECHECK_SHARE)), budget.remaining - 1))


def _for_search(job: "Job", store: Store, rows: np.ndarray) -> None:
    if (count := _usual_count(job)) > 0:
        store.trusted |= recheck(
            job.oracle, rows, count, store.title, job.remark
        ) | _needed_outputs(job)
        return
    (warn if job.problem.question.calls is None else job.remark)(
        "No call is left to test that the checker still gives the stored answers, so the "
        f"result rests on its fingerprint alone. Raising {job.budget.keyword} allows that test."
    )


def _needed_outputs(job: "Job") -> set[str]:
    """The outputs that today's question rests on."""
    specification = job.problem.specification
    return set(specification.wanted or [specification.answers])


def confirm_check(job: "Job", store: Store, opened: Opened) -> None:
    """Raise `OtherChecker` if the folder's answers are not this check's."""
    problem, question, budget = job.problem, job.problem.question, job.budget
    if not problem.checker or question.verb == "tell":
        return
    rows = recheckable_rows(job.trials, problem.invalid, with_builds=problem.runs_builds)
    if problem.checker.same_as_before:  # a format that is new would run other designs than these
        rows = rows[among(rows, job.oracle.rounding.designs(rows))]
    if opened.changed_files and len(rows):
        cause = f"{opened.changed_files[0]}, which the check may read, has changed"
        _thoroughly(job, store, rows, cause, may_vouch=not opened.was_refused)
    elif opened.was_refused and len(rows) and not problem.variation.noisy:
        _thoroughly(job, store, rows, "the last question found another answer", may_vouch=False)
    elif problem.variation.noisy or question.verb == "retry":
        # Noisy answers never repeat, and retry reports no stored answer.
        return
    elif not _needed_outputs(job) <= store.trusted and len(
        rows := store.inherited(job.trials, rows)
    ):
        if question.designs is not None:
            _for_check(job, store, rows, question.designs)
        else:
            _for_search(job, store, _of_changed_parts(rows, problem, opened.before))
    if (
        question.verb in (*SEARCHES, "relax")
        and question.calls is None
        and problem.description.run_dir
    ):
        budget.kept_back = RESUMES * recheck_size(min(budget.size, budget.cap), job.oracle)

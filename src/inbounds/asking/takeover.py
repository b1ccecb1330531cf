"""Before a question uses stored results: testing that today's check still gives them."""

import math
from dataclasses import dataclass

import numpy as np

from inbounds.asking.problem import Problem
from inbounds.asking.store import Opened, Store
from inbounds.domain.catalogue import redescribed
from inbounds.domain.schema import Schema
from inbounds.errors import OtherChecker, warn
from inbounds.running.identity.recheck import (
    Say,
    answered_rows,
    recheck,
    recheck_size,
    recheckable_rows,
    thorough_size,
)
from inbounds.running.oracle import Oracle
from inbounds.trials.entries import among
from inbounds.wording import START_ANEW, VOUCH, counted

RESUMES = 2  # calls are kept back to test the checker on so many resumptions
LEAST_RECHECK_BUDGET = 200  # the recheck is sized as for a budget of at least so many calls
RECHECK_SHARE = 4  # of a budget that the user gave, one call in so many may go on the recheck


@dataclass(frozen=True)
class Takeover:
    """One question's taking over of the folder that it has `opened`."""

    problem: Problem
    oracle: Oracle
    store: Store
    opened: Opened
    say: Say

    @property
    def _needed_outputs(self) -> set[str]:
        specification = self.problem.specification
        return set(specification.sources or [specification.answers])

    def _recheck(self, rows: np.ndarray, count: float, cause: str = "") -> set[str]:
        """Returns the outputs that agree."""
        agreed = recheck(self.oracle, rows, int(count), self.store.title, self.say, cause)
        return agreed | self._needed_outputs

    def _usual_count(self) -> float:
        """A question with a small budget may still rest on the whole folder. It keeps one call for itself."""
        budget, remaining = self.oracle.budget, self.oracle.remaining_rechecks
        if self.problem.question.calls is None:
            size = min(budget.size, budget.cap)
            count = recheck_size(size if size < math.inf else LEAST_RECHECK_BUDGET, self.oracle)
            return min(max(1, count), remaining)
        count = recheck_size(max(LEAST_RECHECK_BUDGET, budget.size), self.oracle)
        return min(max(1, min(count, remaining // RECHECK_SHARE)), remaining - 1)

    def _thoroughly(self, rows: np.ndarray, cause: str) -> None:
        """There is a `cause` for doubt, so every case and level is tested, or no result is used."""
        count, noisy = thorough_size(self.oracle, rows), self.problem.variation.noisy
        may_vouch = not self.opened.was_refused or noisy
        self.store.forget_tests()
        if noisy or count > self.oracle.remaining_rechecks:
            if may_vouch and self.problem.valid and self.problem.valid.same_as_before:
                return
            test = "" if noisy else f"To test them, give {self.oracle.budget.allowing(count)}. "
            raise OtherChecker(
                f"{self.store.title} may hold the results of another checker: {cause}. {test}"
                f"{VOUCH if may_vouch else START_ANEW}"
            )
        count = int(max(count, min(self._usual_count(), len(rows))))
        self.store.trusted = self._recheck(rows, count, f" ({cause})")
        self.say(
            f"Though {cause}, {counted(count, 'stored result')} came out the same when run again."
        )

    def _for_check(self, rows: np.ndarray, designs: np.ndarray) -> None:
        """`check` reports the stored results of its own designs alone, so it tests those."""
        trials, calls = self.oracle.trials, self.problem.variation.in_every_case(designs)
        rows, spare = (
            rows[among(rows, calls)],
            self.oracle.remaining_rechecks - len(trials.unknown(calls)),
        )
        if len(rows) and spare > 0:
            self._recheck(rows, min(thorough_size(self.oracle, rows), spare))
            self.store.mark_as_own(trials, rows)

    def _of_changed_parts(self, rows: np.ndarray) -> np.ndarray:
        """The `rows` whose part a catalogue now describes in another way, if there are any; or else all."""
        schema, latest = self.problem.schema, self.opened.before and self.opened.before.latest
        changed = np.zeros(len(rows), dtype=bool)
        for old in Schema.from_json(latest["schema"]).columns if latest else ():
            if old.described:
                i = schema.index(old.name)
                changed |= np.isin(rows[:, i], redescribed(schema.columns[i], old))
        return rows[changed] if changed.any() else rows

    def _for_search(self, rows: np.ndarray) -> None:
        if (count := self._usual_count()) > 0:
            self.store.trusted |= self._recheck(self._of_changed_parts(rows), count)
            return
        (warn if self.problem.question.calls is None else self.say)(
            "No call is left to test that the checker still gives the stored answers, so the "
            f"result rests on its fingerprint alone. Raising {self.oracle.budget.keyword} allows that test."
        )

    def confirm_check(self) -> None:
        """Raise `OtherChecker` if the folder's answers are not this check's."""
        problem, question, oracle = self.problem, self.problem.question, self.oracle
        if not problem.checker or (
            question.verb == "tell" and not oracle.trials.file.codebook.change
        ):
            return
        rows = recheckable_rows(oracle.trials, problem.invalid, with_builds=problem.runs_builds)
        if not len(rows) and self.opened.doubt and oracle.trials.file.codebook.change:
            # A `was` outside the new range leaves no stored call allowed, and must still be tested.
            rows = answered_rows(oracle.trials, problem.invalid)
        if (
            problem.checker.same_as_before
        ):  # skip the rows that today's formats would round to others
            rows = rows[among(rows, oracle.rounding.designs(rows))]
        if len(rows) and self.opened.doubt:
            self._thoroughly(rows, self.opened.doubt)
        elif problem.variation.noisy:  # whose answers never repeat
            return
        elif len(rows) and self.opened.was_refused:
            self._thoroughly(rows, "the last question found another answer")
        elif oracle.continues_jobs and (oracle.trials.own_calls or question.designs is None):
            self.store.trusted |= self._needed_outputs  # as if the study had never been stopped
        elif question.verb != "retry" and not self._needed_outputs <= self.store.trusted:
            rows = self.store.inherited(oracle.trials, rows)
            if question.designs is not None:
                self._for_check(rows, question.designs)
            elif len(rows):
                self._for_search(rows)
        if question.learns_designs and question.calls is None and problem.description.run_dir:
            budget = oracle.budget
            budget.kept_back = RESUMES * recheck_size(min(budget.size, budget.cap), oracle)

"""What `relax` asks of each limit, and the table that it makes of the answers.

A rule may hold several bounds, as `99 <= hz <= 101` does. Only one of them moves. The design that proves
the new value keeps the rule's other parts, and every other rule, in every case.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inbounds.asking.ending import Ending, Status
from inbounds.asking.job import Job, read_only_job
from inbounds.asking.problem import Problem
from inbounds.asking.store import Store
from inbounds.domain.rules.bounds import Bound, bounds, conjuncts
from inbounds.domain.rules.rules import Aim, CurveAsNumber, Formula, Rule
from inbounds.errors import Contradiction, InboundsError, warn
from inbounds.reports.cheap import cheap_verdicts
from inbounds.reports.endings import note_on_failures
from inbounds.reports.scene import with_results
from inbounds.reports.status import as_text
from inbounds.reports.views import save_relaxed
from inbounds.search.robust.assessor import assessor_of
from inbounds.trials.curves import tightest_place
from inbounds.trials.entries import beside
from inbounds.trials.specification import with_outputs
from inbounds.wording import counted

CALLS_PER_LIMIT = 20
NO_OUTPUT = "_nothing"
NO_LIMIT = f"{NO_OUTPUT} <= 1"

Approach = Callable[[Problem, int], Ending]  # runs one search, with so many calls


def unchecked(problem: Problem) -> dict[str, Any]:
    """The keywords of a study for rules on columns alone: its simulator is free, and passes all."""
    rules = [*(rule.text for rule in problem.rules), NO_LIMIT]
    varying = {"cases": problem.description.cases, "uncertain": problem.description.uncertain}
    return {"simulate": lambda rows: {NO_OUTPUT: np.zeros(len(rows))}, "rules": rules} | varying


def _excess(bound: Bound) -> str:
    """A formula for how far a design is beyond the bound."""
    quantity = bound.quantity if bound.quantity.isidentifier() else f"({bound.quantity})"
    if bound.sign < 0:
        return f"{bound.value!r} - {quantity}"
    return f"{quantity} {'+' if bound.value < 0 else '-'} {abs(bound.value)!r}"


class _Proof(NamedTuple):
    """A verified design with its outputs, and the value that each waived bound needs for it."""

    row: pd.DataFrame
    limits: dict[Bound, float]
    places: dict[Bound, str]  # on the axis, for a bound on a curve

    @property
    def worst(self) -> Bound:
        """The bound that must move by the largest share of its value."""
        return max(self.limits, key=self.move)

    def move(self, bound: Bound) -> float:
        return abs(self.limits[bound] - bound.value) / (abs(bound.value) or 1)


def _needed_limit(bound: Bound, cells: np.ndarray, job: Job) -> float:
    """The value nearest to today's at which all the rows `cells`, of columns and outputs, keep `bound`."""
    quantities = Formula(bound.quantity, with_outputs(job.trials.schema, job.trials.number_names))(
        cells
    )
    worst = float(bound.sign * (bound.sign * quantities).max())
    if bound.is_strict:
        worst = float(np.nextafter(worst, bound.sign * np.inf))
    return worst if bound.sign * worst > bound.sign * bound.value else bound.value


def _best_proof(waived: Sequence[Bound], job: Job) -> _Proof | None:
    trials = assessor_of(job).trials
    designs = trials.passing()
    excesses = trials.costs(designs)[:, 0]
    if np.isnan(excesses).all():
        return None
    design = designs[[np.nanargmin(excesses)]]
    calls = job.problem.variation.in_every_case(design)
    cells = np.hstack(
        [calls, trials.results_by_case(design).select(job.trials.number_names).outputs]
    )
    limits = {bound: _needed_limit(bound, cells, job) for bound in waived}
    stored = job.trials.stored(calls)
    places = {
        each: tightest_place(each.quantity, trials.specification, calls, stored) for each in waived
    }
    return _Proof(with_results(design, trials), limits, places)


class _Relaxation:
    """The searches for one rule."""

    def __init__(self, rule: Rule, whole: Problem, store: Store, rules: int) -> None:
        """It is one of so many `rules`, which share any `cheap_calls`."""
        self._rule, self._whole, self._store = rule, whole, store
        self._parts = {text: bounds(type(rule)(text, rule.schema)) for text in conjuncts(rule)}
        self._bounds = [bound for each in self._parts.values() for bound in each]
        searches, cheap_calls = rules * min(2, len(self._bounds)), whole.question.cheap_calls
        self._cheap_calls = cheap_calls and cheap_calls // searches

    def _problem(self, waived: Sequence[Bound]) -> Problem | None:
        """To come as near to the `waived` bounds as all else allows. None if that leaves no design."""
        excesses = list(map(_excess, waived))
        question = replace(
            self._whole.question,
            words=f"relax: {self._rule.text}",
            aims=[Aim(excesses[0] if len(excesses) == 1 else f"max({', '.join(excesses)})", 1)],
            stop_at=[0.0],
            waived=self._rule.text,
            still_kept=[text for text, own in self._parts.items() if not set(own) & set(waived)],
            # The search for one bound is a question of its own, with its own count of calls.
            details=excesses if len(waived) < len(self._bounds) else None,
            cheap_calls=self._cheap_calls,
            tell=None,
            correct=False,
        )
        try:
            problem = Problem.read(self._whole.description, question, self._store.manifest())
            return problem if len((problem := problem.to_search()).values) else None
        except Contradiction:
            return None

    def _proof(self, waived: Sequence[Bound]) -> _Proof | None:
        if not (problem := self._problem(waived)):
            return None
        with read_only_job(problem, self._store) as job:
            return _best_proof(waived, job)

    def search(self, approach: Approach, calls: int) -> bool:
        """First for all the bounds together, and then for the worst alone. False if it must wait."""

        def waits(waived: Sequence[Bound], calls: int) -> bool:
            problem = self._problem(waived)
            return problem is not None and approach(problem, calls).status == Status.WAITING

        cases = len(self._whole.variation.cases)
        kept_back = calls // 2 if len(self._bounds) > 1 and calls // 2 >= cases else 0
        if waits(self._bounds, calls - kept_back):
            return False
        if not kept_back:
            return True
        proof = self._proof(self._bounds)
        if proof and not proof.move(proof.worst):
            return True
        return not waits([proof.worst if proof else self._bounds[0]], kept_back)

    def row(self) -> pd.DataFrame:
        """Of the bounds that can be moved alone, the one that moves least."""
        proofs = list(filter(None, (self._proof([bound]) for bound in self._bounds)))
        if not proofs:
            return pd.DataFrame({"limit": [np.nan], "today": self._bounds[0].value})
        proof = min(proofs, key=lambda each: each.move(each.worst))
        own = pd.DataFrame({"limit": [proof.limits[proof.worst]], "today": proof.worst.value})
        place = proof.places[proof.worst]
        return beside(own.assign(at=place) if place else own, proof.row)


def relax(whole: Problem, store: Store, approach: Approach) -> pd.DataFrame:
    """Only a call shows which outputs are curves. If one is, the rules are read again as limits on curves."""
    _recognise_outputs(whole, store)
    try:
        return _relax(whole, store, approach)
    except CurveAsNumber:
        _recognise_outputs(whole, store)
        return _relax(whole, store, approach)


def _recognise_outputs(whole: Problem, store: Store) -> None:
    with store.read(whole) as trials:
        whole.specification.recognise(trials.names, trials.axes)


def _relax(whole: Problem, store: Store, approach: Approach) -> pd.DataFrame:
    """All the searches end before any answer is read."""
    rules = [rule for rule in [*whole.specification.rules, *whole.rules] if bounds(rule)]
    if not rules:
        raise InboundsError("No rule has a value to move. relax takes those like 'mass <= 5'.")
    relaxations, calls = (
        [_Relaxation(rule, whole, store, len(rules)) for rule in rules],
        whole.question.calls,
    )
    if (cases := len(whole.variation.cases)) > 1 and calls and calls < cases * len(rules):
        raise InboundsError(
            f"Each limit takes at least {counted(cases, 'call')}, one in each case. Raise calls."
        )
    for i, relaxation in enumerate(relaxations):
        share = CALLS_PER_LIMIT * cases if calls is None else (calls + i) // len(rules)
        if not relaxation.search(approach, share):
            warn(
                "relax is waiting. Run the batch that was asked for, tell its results, and ask again."
            )
            break
    table = pd.concat([relaxation.row() for relaxation in relaxations])
    table = table[sorted(table, key=lambda name: name not in ("limit", "today", "at"))]
    table = table.set_axis(pd.Index([rule.text for rule in rules], name="rule"))
    if store.path and store.path.exists():
        save_relaxed(table, list(dict.fromkeys(whole.description.rules)), store.path)
    with read_only_job(whole, store) as job:
        on_cheap = as_text(cheap_verdicts(assessor_of(job).learning.guide, job))
        notes = filter(None, [on_cheap, note_on_failures(job.trials, whole)])
    for note in notes if whole.description.progress else ():
        print(note, file=sys.stderr)
    return table

"""What `relax` asks of each limit, and the table that it makes of the answers."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from inbounds.asking.ending import Ending, Status
from inbounds.asking.job import Job, read_only_job
from inbounds.asking.problem import Problem
from inbounds.asking.question import Question
from inbounds.asking.store import Store
from inbounds.domain.rules.bounds import Bound, bounds
from inbounds.domain.rules.rules import Aim, Formula, Rule
from inbounds.errors import Contradiction, InboundsError, warn
from inbounds.reports.scene import with_results
from inbounds.reports.views import save_relaxed
from inbounds.search.robust.assessor import assessor_of
from inbounds.trials.entries import beside
from inbounds.trials.specification import with_outputs
from inbounds.wording import counted

CALLS_A_LIMIT = 20
NO_OUTPUT = "_nothing"
NO_LIMIT = f"{NO_OUTPUT} <= 1"


def unchecked(problem: Problem) -> dict[str, Any]:
    """The keywords of a study for rules on columns alone: its simulator is free, and passes all."""
    rules = [*(rule.text for rule in problem.rules), NO_LIMIT]
    varying = {"cases": problem.description.cases, "uncertain": problem.description.uncertain}
    return {"simulate": lambda rows: {NO_OUTPUT: np.zeros(len(rows))}, "rules": rules} | varying


def _excess(bound: Bound) -> str:
    quantity = bound.quantity if bound.quantity.isidentifier() else f"({bound.quantity})"
    return f"{quantity} - {bound.value!r}" if bound.sign > 0 else f"{bound.value!r} - {quantity}"


def _question_about(rule: Rule, asked: Question) -> Question:
    """To come as near to `rule` as the others allow. The aim is by how much it is broken."""
    parts = list(map(_excess, bounds(rule)))
    aim = Aim(parts[0] if len(parts) == 1 else f"max({', '.join(parts)})", 1)
    return replace(asked, words=f"relax: {rule.text}", aims=[aim], stop_at=[0.0], waived=rule.text)


def _no_design(rule: Rule) -> pd.DataFrame:
    return pd.DataFrame({"limit": [np.nan], "today": bounds(rule)[0].value})


def _nearest(rule: Rule, job: Job) -> pd.DataFrame:
    trials = assessor_of(job).trials
    designs, each = trials.passing(), bounds(rule)
    excesses = trials.costs(designs)[:, 0]
    if np.isnan(excesses).all():
        return _no_design(rule)
    design, schema = designs[[np.nanargmin(excesses)]], with_outputs(trials.schema, trials.names)
    cells = np.hstack([design, trials.results(design).outputs])
    worst = max(each, key=lambda bound: Formula(_excess(bound), schema)(cells)[0])
    limit = worst.value + worst.sign * max(0, np.nanmin(excesses))
    if len(job.problem.variation.cases) == 1 and limit != worst.value:  # exactly, with no rounding
        limit = Formula(worst.quantity, schema)(cells)[0]
    own = pd.DataFrame({"limit": [limit], "today": worst.value})
    return beside(own, with_results(design, trials))


def _problem_about(rule: Rule, whole: Problem, store: Store) -> Problem | None:
    """None if the other rules on columns leave no design either."""
    question = _question_about(rule, whole.question)
    try:
        problem = Problem.read(whole.description, question, store.manifest()).to_search()
        return problem if len(problem.values) else None
    except Contradiction:
        return None


def _row(rule: Rule, problem: Problem | None, store: Store) -> pd.DataFrame:
    if not problem:
        return _no_design(rule)
    with read_only_job(problem, store) as job:
        return _nearest(rule, job)


def relax(whole: Problem, store: Store, approach: Callable[[Problem, int], Ending]) -> pd.DataFrame:
    """`approach` runs one limit's search with so many calls. All end before any answer is read."""
    rules = [rule for rule in [*whole.specification.rules, *whole.rules] if bounds(rule)]
    if not rules:
        raise InboundsError("No rule has a value to move. relax takes those like 'mass <= 5'.")
    problems, calls = [_problem_about(rule, whole, store) for rule in rules], whole.question.calls
    if (cases := len(whole.variation.cases)) > 1 and calls and calls < cases * len(rules):
        raise InboundsError(
            f"Each limit takes at least {counted(cases, 'call')}, one in each case. Raise calls."
        )
    for i, problem in enumerate(problems):
        share = CALLS_A_LIMIT * cases if calls is None else (calls + i) // len(rules)
        if problem and approach(problem, share).status == Status.WAITING:
            warn(
                "relax is waiting. Run the batch that was asked for, tell its results, and ask again."
            )
            break
    table = pd.concat([_row(*each, store) for each in zip(rules, problems, strict=True)])
    table = table.set_axis(pd.Index([rule.text for rule in rules], name="rule"))
    if store.path and store.path.exists():
        save_relaxed(table, list(dict.fromkeys(whole.description.rules)), store.path)
    return table

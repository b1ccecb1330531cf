"""What `relax` asks of each limit, and the table that it makes of the answers."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from inbounds.asking.examples import encoding_for
from inbounds.asking.job import Job, reading
from inbounds.asking.problem import Problem
from inbounds.asking.question import Question
from inbounds.asking.store import Store
from inbounds.domain.rules.bounds import Bound, bounds
from inbounds.domain.rules.rules import Aim, Formula, Rule
from inbounds.errors import Contradiction
from inbounds.reports.scene import with_results
from inbounds.search.learning import Learning
from inbounds.search.robust.assessor import assessor_for
from inbounds.trials.specification import with_outputs

CALLS_A_LIMIT = 20
NO_OUTPUT = "_nothing"
NO_LIMIT = f"{NO_OUTPUT} <= 1"


def unchecked(problem: Problem) -> dict[str, Any]:
    """The keywords of a study for rules on columns alone: its simulator is free, and passes all."""
    rules = [*(rule.text for rule in problem.rules), NO_LIMIT]
    return {"simulate": lambda rows: {NO_OUTPUT: np.zeros(len(rows))}, "rules": rules}


def shares_of(calls: int | None, limits: int) -> list[int]:
    return [CALLS_A_LIMIT if calls is None else (calls + i) // limits for i in range(limits)]


def limits_of(problem: Problem) -> list[Rule]:
    """The rules that have a value to move."""
    return [rule for rule in [*problem.specification.rules, *problem.rules] if bounds(rule)]


def _excess(bound: Bound) -> str:
    return f"{bound.sign} * (({bound.quantity}) - ({bound.value!r}))"


def question_about(rule: Rule, asked: Question) -> Question:
    """To come as near to `rule` as the others allow. The aim is by how much it is broken."""
    parts = list(map(_excess, bounds(rule)))
    aim = Aim(parts[0] if len(parts) == 1 else f"max({', '.join(parts)})", 1)
    return replace(asked, words=f"relax: {rule.text}", aims=[aim], stop_at=[0.0], waived=rule.text)


def _no_design(rule: Rule) -> pd.DataFrame:
    return pd.DataFrame({"limit": [np.nan], "today": bounds(rule)[0].value})


def _nearest(rule: Rule, job: Job) -> pd.DataFrame:
    trials = assessor_for(Learning.eager(job, encoding_for(job)), job).trials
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
    return own.join(with_results(design, trials), rsuffix="_")


def relaxed_row(store: Store, rule: Rule, problem: Problem) -> pd.DataFrame:
    """The `problem` is that of the `question_about` the rule."""
    try:
        with reading(problem.to_search(), store) as job:
            row = _nearest(rule, job)
    except Contradiction:
        row = _no_design(rule)
    return row.set_axis(pd.Index([rule.text], name="rule"))

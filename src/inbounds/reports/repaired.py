"""What `repair` returns."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from inbounds.asking.ending import Ending, Status
from inbounds.domain.schema import Schema
from inbounds.reports.found import Found, MakeModel, gather
from inbounds.reports.scene import cells_of, nearest_first, table_of, transposed, with_results
from inbounds.search.goals.nearness import Nearness
from inbounds.trials.entries import UNKNOWN, beside, unused_name
from inbounds.trials.numbering import NUMBER
from inbounds.trials.trials import Trials
from inbounds.wording import counted, shown

MOST_TOLD, MOST_CHANGES_TOLD = 10, 6
LIKELY = 0.3  # the chance of passing at which freeing a kept column is said to help


@dataclass(frozen=True)
class Repaired(Found):
    """The designs that pass now, under the index that they came with. `wanted` were given.

    Attributes:
        distances: How far each moved; 0 for one that passed as it was.
        changes: One line for each changed cell: `design`, `column`, `before` and `after`.
        broke: For every design that was given, the rules that it broke.
        before: The outputs of every design that was given; None with a yes/no checker.
        misses: For each design that could not be mended, the nearest miss with its outputs.
        in_the_way: For each of those, the rules and kept columns that stand in the way.
    """

    distances: pd.Series = field(repr=False)
    changes: pd.DataFrame = field(repr=False)
    broke: pd.Series = field(repr=False)
    before: pd.DataFrame | None = field(repr=False)
    in_the_way: pd.Series = field(repr=False)
    _stories: list[str] = field(repr=False)

    title = "The mended designs"

    def _table(self) -> pd.DataFrame:
        """The designs with their outputs, after each one's place among those that were given."""
        table = super()._table()
        own = pd.DataFrame({"design": table.index, "distance": self.distances.to_numpy()})
        joined = beside(table.reset_index(drop=True), own).set_axis(table.index)
        *names, design, distance = joined.columns
        return joined[[design, *names, distance]]

    def to_dict(self) -> dict[str, Any]:
        own = {"distances": cells_of(self.distances), "designs": self._stories}
        return super().to_dict() | own

    def _progress(self) -> str:
        wanted = counted(self.wanted, "design passes", "designs pass")
        return f"{len(self.rows):,} of {wanted} after {self._cost}"

    def _findings(self) -> list[tuple[str, str, str]]:
        grade = "good" if len(self.rows) == self.wanted else "fair" if len(self.rows) else "poor"
        return [
            (
                grade,
                self._heading(),
                f"{self._meaning} {self._ending}".strip() if len(self.rows) else self._ending,
            )
        ]

    def __str__(self) -> str:
        more = ["The page and `changes` have the others."] if len(self._stories) > MOST_TOLD else []
        return "\n".join([super().__str__(), *self._stories[:MOST_TOLD], *more])

    def _tables(self) -> dict[str, list[list[str]]]:
        misses = self.misses.head(MOST_TOLD)
        return {
            "What changed": [[""], *([story] for story in self._stories)],
            "The nearest miss of each design that was not mended": transposed(
                misses, self._scene["limits"], list(misses.index)
            ),
        }


def _broken(rows: np.ndarray, trials: Trials) -> list[list[str]]:
    """For each row, the rules that it is known to break."""
    variation = trials.domain.variation
    calls, shape = variation.in_every_case(rows), (len(rows), len(variation.cases))
    broken: dict[str, Any] = {
        rule.text: np.any(~rule(calls).reshape(shape), axis=1) for rule in trials.domain.rules
    }
    broken |= trials.failures(rows)
    return [[text for text, mask in broken.items() if mask[i]] for i in range(len(rows))]


def _nearest_miss(i: int, goal: Nearness) -> np.ndarray:
    tried = goal.allowed(i, goal.trials.tried()[0])
    return nearest_first(tried, goal.assessor)[0] if len(tried) else goal.originals[i]


def _kept_in_the_way(i: int, goal: Nearness) -> list[str]:
    """Those that, freed one at a time, would give the design a fair chance by the surrogate."""
    found = []
    for column in goal.kept if not goal.job.problem.has_check or goal.is_guided() else ():
        around = goal.neighbourhood(i, [other for other in goal.kept if other != column])
        changes = goal.changes(i, around, np.inf)
        is_moved = goal.metric.changes(goal.originals[i], changes.rows)[:, column] > 0
        if (np.exp(changes.log_chances[is_moved]) > LIKELY).any():
            found.append(f"keeping {goal.trials.schema.names[column]}")
    return found


def _changes(
    goal: Nearness, mended: dict[int, np.ndarray], labels: pd.Index, schema: Schema
) -> pd.DataFrame:
    lines = []
    for i, row in mended.items():
        pair = schema.frame(np.stack([goal.originals[i], row]))
        for j in np.flatnonzero(goal.metric.changes(goal.originals[i], row)):
            lines.append([labels[i], schema.names[j], *pair.iloc[:, j].tolist(), i])
    return pd.DataFrame(
        lines, columns=["design", "column", "before", "after", "place"], dtype=object
    )


def _story(
    label: Any, broke: list[str], changes: pd.DataFrame, in_the_way: list[str] | None
) -> str:
    start = f"Design {label} failed {'; '.join(broke)}." if broke else f"Design {label}:"
    if in_the_way is not None:
        return f"{start} Not mended." + (
            f" In the way: {'; '.join(in_the_way)}." if in_the_way else ""
        )
    told = [f"{c.column} {shown(c.before)} → {shown(c.after)}" for c in changes.itertuples()]
    more = [f"and {len(told) - MOST_CHANGES_TOLD} more"] if len(told) > MOST_CHANGES_TOLD else []
    return f"{start} {', '.join(told[:MOST_CHANGES_TOLD] + more) or 'It passes as it is'}."


def _ending(ending: Ending, is_complete: bool, goal: Nearness) -> Ending:
    if not is_complete and ending.status == Status.FOUND:
        cause = "For the others, no change within the ranges seems able to pass."
        return Ending(Status.EXHAUSTED, cause)
    if not is_complete or ending.status == Status.WAITING:
        return ending
    if ending.status in (Status.FOUND, Status.EXHAUSTED):
        return Ending(Status.FOUND)
    if untried := len(goal.trials.unknown(goal.originals)):
        limit = goal.job.budget.keyword if ending.status == Status.QUERIES else "time_limit"
        were = counted(untried, "was", "were")
        cause = f"{were} not run, and may pass unchanged; raising {limit} would tell."
        return Ending(ending.status, cause)
    return Ending(Status.FOUND, "It was stopped early, and more calls may find smaller changes.")


def _note_on_partly_run(goal: Nearness) -> str:
    variation, calls = goal.job.problem.variation, goal.job.trials
    is_run = calls.states(variation.in_every_case(goal.originals)) != UNKNOWN
    is_run = is_run.reshape(len(goal.originals), -1)
    if not (count := int((is_run.any(1) & ~is_run.all(1)).sum())):
        return ""
    return (
        f"To save calls, {counted(count, 'of the given designs was', 'of the given designs were')} "
        "run in only some cases, and may do worse than `before` shows. check runs every case."
    )


def report_repairs(labels: pd.Index, goal: Nearness, ending: Ending, model: MakeModel) -> Repaired:
    """`labels` are the index of the user's designs."""
    trials, originals, passing = goal.trials, goal.originals, goal.passing()
    nearest = [goal.nearest(i, passing) for i in range(len(originals))]
    mended = {i: rows[0] for i, rows in enumerate(nearest) if len(rows)}
    places, left = list(mended), [i for i in range(len(originals)) if i not in mended]
    designs, misses = (
        np.array(rows).reshape(-1, originals.shape[1])
        for rows in (list(mended.values()), [_nearest_miss(i, goal) for i in left])
    )
    ending = _ending(ending, not left, goal)
    in_the_way = dict(zip(left, _broken(misses, trials), strict=True))
    for i in left if ending.status not in (Status.WAITING, Status.TIME) else ():
        in_the_way[i] += _kept_in_the_way(i, goal)
    broke, changes = _broken(originals, trials), _changes(goal, mended, labels, trials.schema)
    stories = [
        _story(label, broke[i], changes[changes.place == i], in_the_way.get(i))
        for i, label in enumerate(labels)
    ]
    goal.job.remark(_note_on_partly_run(goal))
    found = gather(designs, len(originals), ending, goal, model)
    distances = pd.Series(
        goal.metric.distance(originals[places], designs), labels[places], name="distance"
    )
    distance, number = (unused_name(name, found._scene["designs"]) for name in ("distance", NUMBER))
    own = {
        "designs": {distance: cells_of(distances), number: found.numbers.tolist()}
        | found._scene["designs"],
        "opens": "side-by-side",
        "figures": [distance, number, *found._scene["figures"]],
        "keys": list(map(str, places)),
        "before": table_of(originals[places], trials),
        "labels": list(map(str, labels[places])),
    }
    before = (
        None if found.outputs is None else trials.results(originals).select(list(found.outputs))
    )

    if not goal.job.problem.has_check:
        found = replace(
            found, _meaning="Each keeps the rules on columns; there was no check to run."
        )

    def labelled(table: Any, at: list[int]) -> Any:
        return table.set_axis(labels[at]) if isinstance(table, pd.DataFrame) else table

    found = replace(
        found,
        rows=labelled(found.rows, places),
        outputs=labelled(found.outputs, places),
        curves=found.curves.labelled(labels[places]),
        assessment=labelled(found.assessment, places),
        misses=labelled(with_results(misses, trials), left),
        _frame=labelled(found._frame, places),
        _scene=found._scene | own,
    )
    return Repaired(
        **vars(found),
        distances=distances,
        changes=changes.drop(columns="place"),
        broke=pd.Series(broke, labels, dtype=object),
        before=before and before.frame().set_axis(labels),
        in_the_way=pd.Series(list(in_the_way.values()), labels[left], dtype=object),
        _stories=stories,
    )

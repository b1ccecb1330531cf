"""What `optimize` returns."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from inbounds.asking.ending import Ending, Status
from inbounds.domain.rules.rules import Aim
from inbounds.reports.assessed import assessed
from inbounds.reports.binding import binding, tightest_places
from inbounds.reports.found import Found, MakeModel, gather
from inbounds.reports.scene import best_against_calls, cells_of
from inbounds.search.front import finite, unbeaten
from inbounds.search.goals.improvement import Improvement
from inbounds.search.goals.survey import Survey
from inbounds.wording import ALL_TRIED, IF_NOISY, counted

LATE = 0.25  # the last share of the calls
NOISY = 0.03  # of an aim's spread
MOST_NAMED = 8


@dataclass(frozen=True)
class Best(Found):
    """The verified designs, best first; or, with several aims, those that no other beats in all.

    Attributes:
        aims: Each aim's value for each design.
        binding: The limits and bounds that the best design touches, or much of the front.
        improving: Whether the last quarter of this question's calls still brought gains.
        settled: Whether a local model finds no gain near the best design. False means "not known",
            as it always is for a front, a table or a yes/no check.
    """

    aims: pd.DataFrame = field(repr=False)
    binding: list[str]
    improving: bool
    settled: bool = False
    _places: dict[str, str] = field(default_factory=dict, repr=False)  # where curves are tightest

    title = "The best designs"

    def _table(self) -> pd.DataFrame:
        table = super()._table()
        return table.join(self.aims.drop(columns=table.columns, errors="ignore"))

    @property
    def _falls_short(self) -> bool:
        return not len(self.rows) and self.status != Status.WAITING

    def to_dict(self) -> dict[str, Any]:
        aims = self.aims if self._is_front else self.aims.head(1)
        own = {
            "aims": [dict(zip(aims, cells_of(row), strict=True)) for _, row in aims.iterrows()],
            "binding": self.binding,
            "improving": self.improving,
            "settled": self.settled,
        }
        return super().to_dict() | own

    @property
    def _is_front(self) -> bool:
        return len(self.aims.columns) > 1

    def _progress(self) -> str:
        if not len(self.aims):
            return f"No design passed in {self._cost}"
        if self._is_front:
            return f"Found {counted(len(self.aims), 'design')} on the front in {self._cost}"
        return f"Reached {self.aims.columns[0]} = {self.aims.iloc[0, 0]:.6g} in {self._cost}"

    def _findings(self) -> list[tuple[str, str, str]]:
        if not len(self.aims):
            return [("poor", self._heading(), self._ending)]
        which = f" The best is design {self.numbers[0]}." if not self._is_front else ""
        passed = f"{self._meaning}{which} {self._ending}".strip()
        verdicts = [("good", self._heading(), passed)]
        if not self._is_front and (text := assessed(self.assessment.iloc[0], self.aims.columns[0])):
            verdicts.append(("none", "The best design", text))
        if elsewhere := [
            f"{k} at {place}" for k, place in self._places.items() if k not in self.binding
        ]:
            verdicts.append(
                ("none", "Where its curves are tightest", f"{'; '.join(elsewhere[:MOST_NAMED])}.")
            )
        if self.binding:
            more = (
                f"; and {len(self.binding) - MOST_NAMED} more"
                if len(self.binding) > MOST_NAMED
                else ""
            )
            who = "Much of the front" if self._is_front else "The best design"
            named = (
                f"{each}, at {self._places[each]}" if each in self._places else each
                for each in self.binding[:MOST_NAMED]
            )
            text = f"{who} touches {'; '.join(named)}{more}."
            verdicts.append(
                ("none", "Held back by its limits", f"{text} Loosening those may help.")
            )
        leading = self.aims if self._is_front else self.aims.head(1)
        if (
            self.status == Status.WAITING
            or not self.spent
            or np.isinf(leading).any(axis=None)
            or ALL_TRIED in self._ending
        ):
            return verdicts
        if self.settled:
            text = "A model of the calls near the best design finds no gain. One may still lie far away."
            return [*verdicts, ("good", "Settled", text)]
        if self.improving:
            text = "The last quarter of the calls brought gains, so more may too."
            return [*verdicts, ("fair", "Still improving", text)]
        text = f"More calls may or may not find a better {'front' if self._is_front else 'design'}."
        return [*verdicts, ("fair", "Not known to have settled", text)]


def _notes_on_noise(survey: Survey, costs: np.ndarray, aim: Aim) -> Iterator[str]:
    """The luckiest of many noisy results is better than its design deserves."""
    if survey.noisy_limits:
        yield (
            f"Like designs differ in {', '.join(survey.noisy_limits)}, so the best design may have "
            f"passed by chance, and fail when it is run again. {IF_NOISY}"
        )
    if not survey.expected or not np.isfinite(draws := survey.expected.costs[0, :, 0]).all():
        return
    low, usual, high = np.quantile(draws, [0.16, 0.5, 0.84])
    if (noise := (high - low) / 2) > NOISY * finite(costs).std() > 0:
        yield (
            f"Like designs differ in {aim.text} by about {noise:.2g}, so the best value may be "
            f"flattered by chance: expect about {aim.sign * usual:.4g} of the first design. {IF_NOISY}"
        )


def _is_improving(goal: Improvement) -> bool:
    standing, own = goal.standing(), len(goal.trials.own())
    has_gained = standing.has_passed[: len(standing.values) - standing.calls_since_gain - 1].any()
    return bool(
        has_gained
        and standing.calls_since_gain < LATE * own
        and not goal.has_lost_patience(standing)
    )


def _notes_on_examples(goal: Improvement, costs: np.ndarray) -> list[str]:
    earlier = goal.earlier()[1]
    count = int((unbeaten(np.concatenate([costs, earlier])) >= len(costs)).sum())
    note = (
        f"By their earlier results, no design here beats {count:,} of the examples. "
        "An example is listed only once it has been checked in this run."
    )
    return [note] if count else []


def report_best(goal: Improvement, ending: Ending, model: MakeModel) -> Best:
    job, trials, aims = goal.job, goal.trials, goal.specification.aims
    (values, costs), is_front = goal.verified(), len(aims) > 1
    listed = unbeaten(costs) if is_front else costs[:, 0].argsort(kind="stable")
    designs = values[listed]
    survey = Survey(None)
    if (
        len(designs)
        and not is_front
        and ending.status != Status.WAITING
        and np.isfinite(costs.min())
    ):
        survey = goal.survey(designs[0])
        job.remark(*_notes_on_noise(survey, costs, aims[0]))
    job.remark(*_notes_on_examples(goal, costs))
    if (
        ending.status == Status.QUERIES
        and not len(trials.own())
        and trials.calls >= job.budget.cap > 0
    ):
        job.remark("The run folder's earlier calls count towards max_queries, so none was left.")
    if job.problem.question.stop_at and goal.missing() and ending.status != Status.WAITING:
        job.remark("No design is as good as stop_at asks.")
    # Running out is how an optimiser's search should end.
    if len(designs) and ending.status in (Status.QUERIES, Status.EXHAUSTED):
        is_all = ending.status == Status.EXHAUSTED
        ending = Ending(Status.FOUND, ALL_TRIED * is_all)
    elif ending == Ending(Status.FOUND) and job.problem.question.stop_at:
        ending = Ending(Status.FOUND, "The search stopped, as a design is good enough.")

    found = gather(designs, len(designs), ending, goal, model)
    progress = best_against_calls(trials)
    return Best(
        **vars(replace(found, _scene=found._scene | progress)),
        aims=pd.DataFrame(
            costs[listed] * [aim.sign for aim in aims], columns=[aim.text for aim in aims]
        ),
        binding=binding(designs if is_front else designs[:1], trials, goal.learning.places),
        improving=_is_improving(goal),
        settled=survey.has_settled,
        _places=tightest_places(designs[: not is_front], trials),
    )

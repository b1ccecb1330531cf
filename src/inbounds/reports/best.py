"""What `optimize` returns."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from inbounds.asking.ending import Ending, Status
from inbounds.domain.rules.rules import Aim
from inbounds.reports.binding import binding
from inbounds.reports.found import Found, Later, calls_when_found, gather
from inbounds.reports.scene import cells_of, progress_of
from inbounds.search.front import Rays, finite, unbeaten
from inbounds.search.improvement import Improvement
from inbounds.trials.entries import row_keys

LATE = 0.75  # of the calls: gains after these show that the search had not settled
LEAST_GAIN = 0.005  # of the best value, or of a front's volume
NOISY = 0.03  # of an aim's spread
MOST_NAMED = 8


@dataclass(frozen=True)
class Best(Found):
    """The verified designs, best first; or, with several aims, those that no other beats in all.

    Attributes:
        aims: Each aim's value for each design.
        binding: The limits and bounds that the best design touches, or much of the front.
        improving: Whether the last quarter of this question's calls still brought gains.
    """

    aims: pd.DataFrame = field(repr=False)
    binding: list[str]
    improving: bool

    title = "The best designs"

    def table(self) -> pd.DataFrame:
        """The designs with their outputs and aims."""
        table = super().table()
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
        }
        return super().to_dict() | own

    @property
    def _is_front(self) -> bool:
        return len(self.aims.columns) > 1

    def _progress(self) -> str:
        if not len(self.aims):
            return f"No design passed in {self._cost}"
        if self._is_front:
            return f"Found {len(self.aims):,} designs on the front in {self._cost}"
        return f"Reached {self.aims.columns[0]} = {self.aims.iloc[0, 0]:.6g} in {self._cost}"

    def _verdicts(self) -> list[tuple[str, str, str]]:
        if not len(self.aims):
            return [("poor", self._heading(), self._ending)]
        passed = f"Each design passed the real check. {self._ending}".strip()
        verdicts = [("good", self._heading(), passed)]
        if self.binding:
            more = f"; and {len(self.binding) - MOST_NAMED} more" * (len(self.binding) > MOST_NAMED)
            text = f"It touches {'; '.join(self.binding[:MOST_NAMED])}{more}. Loosening those may help."
            verdicts.append(("none", "Held back by its limits", text))
        if self.status == Status.WAITING or not self.spent or np.isinf(self.aims).any(axis=None):
            return verdicts
        if self.improving:
            text = "The last quarter of the calls brought gains, so more should too."
            return [*verdicts, ("fair", "Still improving", text)]
        text = "The last quarter of the calls brought little. That is no proof of an optimum."
        return [*verdicts, ("good", "Settled", text)]


def _progress(costs: np.ndarray, calls: np.ndarray, total: int, aims: list[Aim]) -> dict[str, Any]:
    if not len(costs):
        return {"progress": None}
    best, quantity = aims[0].sign * np.minimum.accumulate(costs[:, 0]), aims[0].text
    if len(aims) > 1:
        rays, quantity = Rays.around(costs, 0), "share of the final front's volume"
        reach = np.maximum.accumulate([rays.reach(row[None]) for row in costs])
        best = (reach ** len(aims)).mean(1) / rays.volume(costs)
    return progress_of(
        "The best against calls", {"best": ([*calls, total], [*best, best[-1]])}, quantity
    )


def _is_improving(values: np.ndarray, costs: np.ndarray, own: np.ndarray) -> bool:
    """`own` are the designs that this question paid for, oldest first."""
    late = set(row_keys(own[int(LATE * len(own)) :]))
    if not len(early := costs[[key not in late for key in row_keys(values)]]):
        return bool(len(costs))
    if costs.shape[1] == 1:
        size = max(abs(costs.min()), 0.1 * (np.median(early) - costs.min()))
        return bool(early.min() - costs.min() > LEAST_GAIN * size)
    rays = Rays.around(costs, 0)
    return rays.volume(early) < (1 - LEAST_GAIN) * rays.volume(costs)


def _notes_on_noise(goal: Improvement, first: np.ndarray) -> list[str]:
    """The luckiest of many noisy results is better than its design deserves."""
    predictor, notes = goal.learning.predictor(), []
    for place, belief in predictor.posterior(first).aims().items() if predictor else ():
        if belief.noise > NOISY:
            value, above = (belief.unwarp(belief.mean + rise).item() for rise in (0, belief.noise))
            notes.append(
                f"Like designs differ in {goal.specification.aims[place].text} by about "
                f"{above - value:.2g}. If that is noise, the best value is flattered by chance: "
                f"expect about {value:.4g} of the first design."
            )
    return notes


def _notes_on_examples(goal: Improvement, costs: np.ndarray) -> list[str]:
    earlier = goal.earlier()[1]
    count = int((unbeaten(np.concatenate([costs, earlier])) >= len(costs)).sum())
    note = (
        f"By their earlier results, {count:,} of the examples are beaten by no design here. "
        "They are not listed, since they were not checked in this run."
    )
    return [note] if count else []


def report_best(goal: Improvement, ending: Ending, model: Later) -> Best:
    job, trials, aims = goal.job, goal.trials, goal.specification.aims
    (values, costs), is_front = goal.verified(), len(aims) > 1
    listed = unbeaten(costs) if is_front else costs[:, 0].argsort(kind="stable")
    designs = values[listed]
    if len(designs) and ending.status != Status.WAITING and np.isfinite(costs[listed[0]]).all():
        job.remark(*_notes_on_noise(goal, designs[0]))
    job.remark(*_notes_on_examples(goal, costs))
    if (
        ending.status == Status.QUERIES
        and not len(trials.own())
        and trials.calls >= job.budget.cap > 0
    ):
        job.remark("The run folder's earlier calls count towards max_queries, so none was left.")
    # Running out is how an optimiser's search should end.
    if len(designs) and ending.status in (Status.QUERIES, Status.EXHAUSTED):
        is_all = ending.status == Status.EXHAUSTED
        ending = Ending(Status.FOUND, "There seem to be no other distinct rows." * is_all)

    found = gather(designs, len(designs), ending, goal, model)
    progress = _progress(finite(costs), calls_when_found(values, trials), trials.calls, aims)
    return Best(
        **vars(replace(found, _scene=found._scene | progress)),
        aims=pd.DataFrame(
            costs[listed] * [aim.sign for aim in aims], columns=[aim.text for aim in aims]
        ),
        binding=binding(designs if is_front else designs[:1], trials, goal.learning.places),
        improving=_is_improving(values, finite(costs), trials.own()),
    )

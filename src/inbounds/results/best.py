"""What `optimize` returns."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from inbounds.data.rules.rules import Aim
from inbounds.fitting.methods.method import Method
from inbounds.results.binding import binding
from inbounds.results.found import Found, calls_when_found, gather
from inbounds.results.later_model import Ingredients
from inbounds.results.scene import progress_of
from inbounds.search.front import Rays, unbeaten
from inbounds.search.goal import Ending
from inbounds.search.improvement import Improvement
from inbounds.search.promise import Promise
from inbounds.study.learning import Learning
from inbounds.study.plain_flow import PlainFlow
from inbounds.surrogates.outputs.surrogate import OutputSurrogate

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
        improving: Whether the last quarter of the calls still brought gains.
    """

    aims: pd.DataFrame = field(repr=False)
    binding: list[str]
    improving: bool

    title, _verb = "The best designs", "optimize"

    def table(self) -> pd.DataFrame:
        """The designs with their outputs and aims."""
        table = super().table()
        return table.join(self.aims.drop(columns=table.columns, errors="ignore"))

    def shortfall(self) -> str:
        return f"{self._heading()}. {self._ending}"

    def to_dict(self) -> dict[str, Any]:
        aims = self.aims if self._is_front else self.aims.head(1)
        own = {
            "aims": aims.to_dict("records"),
            "binding": self.binding,
            "improving": self.improving,
        }
        return super().to_dict() | own

    @property
    def _is_front(self) -> bool:
        return len(self.aims.columns) > 1

    def _heading(self) -> str:
        if not len(self.aims):
            return f"No design passed in {self.queries:,} calls"
        if self._is_front:
            return f"Found {len(self.aims):,} designs on the front in {self.queries:,} calls"
        return (
            f"Reached {self.aims.columns[0]} = {self.aims.iloc[0, 0]:.6g} in {self.queries:,} calls"
        )

    def _verdicts(self) -> list[tuple[str, str, str]]:
        if not len(self.aims):
            return [("poor", self._heading(), self._ending)]
        passed = f"Each design passed the real check. {self._ending}".strip()
        verdicts = [("good", self._heading(), passed)]
        if self.binding:
            more = f"; and {len(self.binding) - MOST_NAMED} more" * (len(self.binding) > MOST_NAMED)
            text = f"It touches {'; '.join(self.binding[:MOST_NAMED])}{more}. Loosening those may help."
            verdicts.append(("none", "Held back by its limits", text))
        if self.improving:
            text = (
                "The last quarter of the calls brought gains, so a larger max_queries should too."
            )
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


def _is_improving(costs: np.ndarray, calls: np.ndarray, queries: int) -> bool:
    if not len(early := costs[calls <= LATE * queries]):
        return bool(len(costs))
    if costs.shape[1] == 1:
        size = max(abs(costs.min()), 0.1 * (np.median(early) - costs.min()))
        return bool(early.min() - costs.min() > LEAST_GAIN * size)
    rays = Rays.around(costs, 0)
    return rays.volume(early) < (1 - LEAST_GAIN) * rays.volume(costs)


def _notes_on_noise(goal: Improvement, first: np.ndarray) -> list[str]:
    """The luckiest of many noisy results is better than its design deserves."""
    sampler, notes = goal.learning.sampler(goal.job.effort.care), []
    if not isinstance(surrogate := sampler.surrogate, OutputSurrogate):
        return []
    expected = Promise(sampler, goal.aims).outlook(first).mean[0]
    for aim, k, mean in zip(goal.aims.aims, surrogate.limits.aims, expected, strict=True):
        if k is not None and (noise := surrogate.process.noise[k].sqrt().item()) > NOISY:
            value, above = surrogate.unwarped(
                k, aim.sign * mean + torch.tensor([0, noise])
            ).tolist()
            notes.append(
                f"Like designs differ in {aim.text} by about {above - value:.2g}. If that is noise, "
                f"the best value is flattered by chance: expect about {value:.4g} of the first design."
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


def gather_best(goal: Improvement, end: Ending, flow: PlainFlow, plan: Method) -> Best:
    job, (values, costs) = goal.job, goal.verified()
    is_front, ledger = costs.shape[1] > 1, job.oracle.ledger
    listed = unbeaten(costs) if is_front else costs[:, 0].argsort(kind="stable")
    designs, calls = values[listed], calls_when_found(values, ledger)
    # Running out is how an optimiser's search should end.
    if len(designs) and end.status in ("queries", "exhausted"):
        end = Ending("found", end.advice if end.status == "exhausted" else "")
    if len(designs) and end.status != "waiting":
        job.remark(*_notes_on_noise(goal, designs[:1]))
    job.remark(*_notes_on_examples(goal, costs))
    if end.status != "waiting" and ledger.calls > plan.budget:
        job.remark("The run folder's earlier calls count towards max_queries, so none was left.")
    learning = Learning(flow.sampler, flow.training[:0], job)  # the model knows nothing of aims
    parts = Ingredients(flow, learning, plan, end.status, bool(len(designs)), job)
    found = gather(designs, len(designs), end, None, goal.learning.latest, parts)
    texts, signs = zip(*goal.aims.aims, strict=True)
    aims = pd.DataFrame(costs * signs, columns=texts)
    scene = found._scene | _progress(costs, calls, ledger.calls, goal.aims.aims)
    return Best(
        **vars(replace(found, _scene=scene)),
        aims=aims.iloc[listed].reset_index(drop=True),
        binding=binding(designs if is_front else designs[:1], job),
        improving=_is_improving(costs, calls, ledger.calls),
    )

"""A local model's posterior at some calls: their outputs, and their probability of keeping each rule."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from inbounds.asking.job import Job
from inbounds.domain.encodings.encoding import Encoding
from inbounds.search.models.local_learning import ROBUST_ROWS, LocalLearning
from inbounds.search.models.local_model import SOLVER_FAILS, LocalModel
from inbounds.surrogates.outputs.limits import Limit, Part
from inbounds.trials.entries import CALLED


def models_for(
    designs: np.ndarray, encoding: Encoding, job: Job
) -> Iterator[tuple[np.ndarray, LocalModel]]:
    """Parts of `designs`, by their indices, each with a model. They follow from the trials alone."""
    learning = LocalLearning(encoding, job.trials, job.problem)
    parts = len(job.trials.rows(*CALLED)) / ROBUST_ROWS
    for places in np.array_split(np.arange(len(designs)), max(1, math.ceil(parts))):
        if len(places) and (model := learning.around(designs[places])):
            yield places, model


@dataclass(frozen=True)
class CallPosterior:
    """`mean` and `std` are those of the warped quantities, (k, n); or of `samples`, (k, draws, n).

    `events` say, for each member of an ensemble, at which calls a quantity is its placeholder or, under
    the key `SOLVER_FAILS`, the solver fails: (members, n). An event that has not been seen has no entry.
    """

    model: LocalModel
    calls: np.ndarray
    mean: np.ndarray
    std: np.ndarray | None
    events: dict[int, np.ndarray]

    @classmethod
    def of(cls, model: LocalModel, calls: np.ndarray, inflation: float = 1.0) -> "CallPosterior":
        """The `inflation` of the standard deviations stands for the uncertainty of the hyperparameters."""
        events = {k: region(model.inputs(calls)) for k, region in model.regions.items()}
        mean, std = model.posterior(calls)
        return cls(model, calls, mean, inflation * std, events)

    def samples(self, errors: np.ndarray) -> "CallPosterior":
        """With no uncertainty left, for each draw of the quantities' standard normal `errors` (k, draws).

        One error serves all the calls, as suits the builds of one design. That errs on the wide side.
        """
        assert self.std is not None
        return replace(
            self, mean=self.mean[:, None] + self.std[:, None] * errors[..., None], std=None
        )

    def _event_chance(self, key: int) -> np.ndarray:
        """(n,), over the whole ensemble; or, for `samples`, (draws, n) by one member each."""
        if key not in self.events:
            return np.zeros(len(self.calls))
        members = self.events[key]
        if self.std is not None:
            return members.mean(0)
        return members[np.arange(self.mean.shape[1]) % len(members)].astype(float)

    def chance(self, limit: Limit) -> Tensor:
        """That one limit holds. `Limits.chance` joins these by the rules' `and` and `or`."""
        model, k = self.model, limit.quantity

        def below(bound: float) -> np.ndarray | float:
            if math.isinf(bound):
                return float(bound > 0)
            gap = model.warped(k, bound) - self.mean[k]
            return (gap > 0).astype(np.float32) if self.std is None else ndtr(gap / self.std[k])

        inside = sum(below(high) - below(low) for low, high in limit.intervals(model.whole[k]))
        if (special := model.placeholders[k]) is not None:
            is_special = self._event_chance(k)
            inside = is_special * float(limit.holds(special)) + (1 - is_special) * inside
        return torch.as_tensor(inside)

    def holds(self, part: Part) -> np.ndarray:
        chance = self.model.limits.chance(part, torch.tensor(self.calls), self)
        return chance.expand(self.mean.shape[1:]).numpy()

    @property
    def solved_chance(self) -> np.ndarray:
        return 1 - self._event_chance(SOLVER_FAILS)

    def passes(self) -> np.ndarray:
        """The probability that the solver works and every limit holds."""
        return self.holds(self.model.limits.all_rules) * self.solved_chance

    def outputs(self) -> np.ndarray:
        """(n, names): the posterior medians."""
        found = self.model.unwarped(self.mean).T
        for k, special in enumerate(self.model.placeholders):
            if special is not None:
                found[self._event_chance(k) > 1 / 2, k] = special
        return found[:, : len(self.model.limits.names)]

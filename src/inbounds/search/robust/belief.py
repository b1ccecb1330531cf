"""What a local model believes of some calls: their outputs, and their chance to meet each rule."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from inbounds.asking.job import Job
from inbounds.domain.encodings.encoding import Encoding
from inbounds.search.local_learning import ROBUST_ROWS, LocalLearning
from inbounds.search.local_model import SOLVER_FAILS, LocalModel
from inbounds.surrogates.outputs.limits import Limit, Part
from inbounds.trials.entries import CALLED


def models_for(
    designs: np.ndarray, encoding: Encoding, job: Job
) -> Iterator[tuple[np.ndarray, LocalModel]]:
    """Parts of `designs`, by their places, each with a model. They follow from the trials alone."""
    learning, parts = LocalLearning(encoding, job), len(job.trials.rows(*CALLED)) / ROBUST_ROWS
    for places in np.array_split(np.arange(len(designs)), max(1, math.ceil(parts))):
        if len(places) and (model := learning.around(designs[places])):
            yield places, model


@dataclass(frozen=True)
class Belief:
    """`mean` and `deviation` are those of the bent quantities, (k, ..., n).

    `events` say, for each member of an ensemble, at which calls a quantity is its placeholder or, under
    the key `SOLVER_FAILS`, the solver fails: (members, n). An event that has not been seen has no entry.
    """

    model: LocalModel
    calls: np.ndarray
    mean: Tensor
    deviation: Tensor | None
    events: dict[int, np.ndarray]

    @classmethod
    def of(cls, model: LocalModel, calls: np.ndarray, doubt: float = 1.0) -> "Belief":
        """With `doubt` times the model's deviations, which leave out that of its hyperparameters."""
        events = {k: region(model.inputs(calls).numpy()) for k, region in model.regions.items()}
        mean, deviation = model.posterior(calls)
        return cls(model, calls, mean, doubt * deviation, events)

    def given(self, errors: Tensor) -> "Belief":
        """With no doubt left, for each draw of the quantities' `errors` (k, draws), in deviations.

        One error serves all the calls, as suits the builds of one design. That errs on the wide side.
        """
        assert self.deviation is not None
        mean = torch.addcmul(self.mean[:, None], self.deviation[:, None], errors[..., None])
        return replace(self, mean=mean, deviation=None)

    def _event_chance(self, key: int) -> np.ndarray:
        """(n,), over the whole ensemble; or, once errors are `given`, (draws, n) by one member each."""
        if key not in self.events:
            return np.zeros(len(self.calls))
        members = self.events[key]
        if self.deviation is not None:
            return members.mean(0)
        return members[np.arange(self.mean.shape[1]) % len(members)].astype(float)

    def chance(self, limit: Limit) -> Tensor:
        model, k = self.model, limit.quantity

        def below(edge: float) -> Tensor | float:
            if math.isinf(edge):
                return float(edge > 0)
            if self.deviation is None:
                return (self.mean[k] < model.bent(k, edge)).float()
            return torch.special.ndtr((model.bent(k, edge) - self.mean[k]) / self.deviation[k])

        inside = torch.zeros(())
        for low, high in limit.intervals(model.whole[k]):
            inside = inside + below(high) - below(low)
        if (special := model.placeholders[k]) is None:
            return inside
        is_special = torch.tensor(self._event_chance(k))
        return is_special * float(limit.holds(special)) + (1 - is_special) * inside

    def holds(self, part: Part) -> np.ndarray:
        chance = self.model.limits.chance(part, torch.tensor(self.calls), self)
        return chance.expand_as(self.mean[0]).numpy()

    @property
    def solved_chance(self) -> np.ndarray:
        return 1 - self._event_chance(SOLVER_FAILS)

    def passes(self) -> np.ndarray:
        """The chance that the solver works and every limit holds."""
        return self.holds(self.model.limits.all_rules) * self.solved_chance

    def outputs(self) -> np.ndarray:
        """(n, names)."""
        found = self.model.unbent(self.mean).T.numpy()
        for k, special in enumerate(self.model.placeholders):
            if special is not None:
                found[self._event_chance(k) > 1 / 2, k] = special
        return found[:, : len(self.model.limits.names)]

"""What a local model believes of some calls: their outputs, and their chance to meet each rule."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from inbounds.asking.job import Job
from inbounds.domain.encodings.encoding import Encoding
from inbounds.search.local_learning import ROBUST_ROWS, LocalLearning
from inbounds.search.local_model import LocalModel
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

    A call shares a solver's failure, or a placeholder, with the `nearest` one that is known.
    """

    model: LocalModel
    calls: np.ndarray
    mean: Tensor
    deviation: Tensor | None
    nearest: np.ndarray

    @classmethod
    def of(cls, model: LocalModel, calls: np.ndarray, doubt: float = 1.0) -> "Belief":
        """With `doubt` times the model's deviations, which leave out that of its hyperparameters."""
        nearest = np.zeros(len(calls), dtype=int)
        if model.is_placeholder.any() or model.has_failed.any():
            nearest = cdist(*map(model.encoding.places, (calls, model.rows))).argmin(1)
        mean, deviation = model.posterior(calls)
        return cls(model, calls, mean, doubt * deviation, nearest)

    def given(self, errors: Tensor) -> "Belief":
        """With no doubt left, for each draw of the quantities' `errors` (k, draws), in deviations.

        One error serves all the calls, as suits the builds of one design. That errs on the wide side.
        """
        assert self.deviation is not None
        mean = torch.addcmul(self.mean[:, None], self.deviation[:, None], errors[..., None])
        return replace(self, mean=mean, deviation=None)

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
        is_special = torch.tensor(model.is_placeholder[k, self.nearest])
        return torch.where(is_special, float(limit.holds(special)), inside)

    def holds(self, part: Part) -> np.ndarray:
        chance = self.model.limits.chance(part, torch.tensor(self.calls), self)
        return chance.expand_as(self.mean[0]).numpy()

    @property
    def is_solved(self) -> np.ndarray:
        return ~self.model.has_failed[self.nearest]

    def passes(self) -> np.ndarray:
        """The chance that the solver works and every limit holds."""
        return self.holds(self.model.limits.all_rules) * self.is_solved

    def outputs(self) -> np.ndarray:
        """(n, names)."""
        found = self.model.unbent(self.mean).T.numpy()
        special = np.array(self.model.placeholders, dtype=float)
        found = np.where(self.model.is_placeholder[:, self.nearest].T, special, found)
        return found[:, : len(self.model.limits.names)]

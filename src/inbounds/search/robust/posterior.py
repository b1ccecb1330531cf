"""A local model's posterior at some calls: their outputs, and their probability of keeping each rule."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from inbounds.search.models.local_learning import LocalLearning
from inbounds.search.models.local_model import SOLVER_FAILS, LocalModel
from inbounds.search.settings import LOCAL
from inbounds.surrogates.gp.process import Posterior
from inbounds.surrogates.outputs.limits import Forecasted, Limit, Part

RANK = 32  # of the covariance of joint samples; see `Posterior.errors`


def models_for(
    designs: np.ndarray, learning: LocalLearning
) -> Iterator[tuple[np.ndarray, LocalModel]]:
    """Parts of `designs`, by their indices, each with a model that a new `learning` fits."""
    parts = max(1, math.ceil(learning.calls / LOCAL.robust_rows))
    for places in np.array_split(np.arange(len(designs)), parts):
        if len(places) and (model := learning.around(designs[places])):
            yield places, model


@dataclass(frozen=True)
class CallPosterior:
    """Its standard deviations are the `posterior`'s times `inflation`, for uncertain hyperparameters.

    With `draws` (k, draws, n) of the warped quantities, each probability is 0 or 1, for each draw.
    `events` say, for each member of an ensemble, at which calls a quantity is its placeholder or, under
    the key `SOLVER_FAILS`, the solver fails: (members, n). An event that has not been seen has no entry.
    """

    model: LocalModel
    calls: np.ndarray
    posterior: Posterior
    inflation: float
    events: dict[int, np.ndarray]
    draws: np.ndarray | None = None

    @classmethod
    def of(cls, model: LocalModel, calls: np.ndarray, inflation: float = 1.0) -> "CallPosterior":
        t = model.inputs(calls)
        events = {k: region(t) for k, region in model.regions.items()}
        return cls(model, calls, model.process.posterior(t), inflation, events)

    def sampled(self, count: int, seed: int) -> "CallPosterior":
        """With `count` joint samples, in antithetic pairs."""
        mean = self.posterior.mean
        normals = np.random.default_rng(seed).normal(size=(len(mean), count // 2, 1 + RANK))
        errors = self.inflation * self.posterior.errors(normals)
        return replace(self, draws=mean[:, None] + np.hstack([errors, -errors]))

    def _event_chance(self, key: int) -> np.ndarray:
        """(n,), over the whole ensemble; or, with `draws`, (draws, n) by one member each."""
        members = self.events.get(key, np.zeros((1, len(self.calls))))
        if self.draws is None:
            return members.mean(0)
        return members[np.arange(self.draws.shape[1]) % len(members)].astype(float)

    def chance(self, limit: Limit) -> Tensor:
        """That one limit holds. `Limits.chance` joins these by the rules' `and` and `or`."""
        model, k = self.model, limit.quantity
        middle = self.posterior.mean[k] if self.draws is None else self.draws[k]
        std = self.inflation * self.posterior.std[k].clip(1e-150)
        quantity = Forecasted(
            lambda bound: torch.tensor((model.warped(k, bound) - middle) / std),
            torch.special.ndtr if self.draws is None else lambda score: (score > 0).double(),
            model.whole[k],
            model.placeholders[k],
            torch.tensor(self._event_chance(k)),
        )
        return limit.chance(quantity)

    def holds(self, part: Part) -> np.ndarray:
        chance = self.model.limits.chance(part, torch.tensor(self.calls), self)
        return chance.expand(self.solved_chance.shape).numpy()

    @property
    def solved_chance(self) -> np.ndarray:
        return 1 - self._event_chance(SOLVER_FAILS)

    def passes(self) -> np.ndarray:
        """The probability that the solver works and every limit holds."""
        return self.holds(self.model.limits.all_rules) * self.solved_chance

    def outputs(self) -> np.ndarray:
        """(n, names): the posterior medians."""
        found = self.model.unwarped(self.posterior.mean).T
        for k, special in enumerate(self.model.placeholders):
            if special is not None:
                found[self._event_chance(k) > 1 / 2, k] = special
        return found[:, : len(self.model.limits.names)]

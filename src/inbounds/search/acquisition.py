"""Constrained expected improvement: P(the design passes) · E[max(0, best cost − its cost)].

    n, draws, aims   designs, posterior samples, objectives

Only outputs are learned. An aim is computed from draws of them, so a kink such as that of
`abs(viscosity - 55)` is exact, and a placeholder counts as the value that it is.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from inbounds.search.front import Rays
from inbounds.surrogates.outputs.surrogate import TAIL
from inbounds.surrogates.predictor import Predictor
from inbounds.surrogates.surrogate import Posterior
from inbounds.trials.entries import Results
from inbounds.trials.specification import Specification

DRAWS = 24
LIKELY = 1.5  # the logit from which a limit probably holds
SHARPNESS = 1e-5  # the least width of the softplus, in a ray's unit
FAR = 1e9  # in a ray's unit
CELLS = 400_000  # of designs, draws and rays in one pass, to stay in the cache


class Forecast(NamedTuple):
    """Of n designs: the log chance of passing (n,), and equally likely `costs` (n, draws, aims)."""

    log_chance: np.ndarray
    costs: np.ndarray

    @property
    def median_costs(self) -> np.ndarray:
        """(n, aims)."""
        return np.sort(self.costs, axis=1)[:, self.costs.shape[1] // 2]


@cache
def even_shares(count: int, draws: int = DRAWS) -> Tensor:
    """(count, draws): a fixed Latin hypercube of uniform numbers."""
    shares = np.tile((np.arange(draws) + 0.5) / draws, (count, 1))
    return torch.tensor(np.random.default_rng(0).permuted(shares, axis=1))


def costs_of(specification: Specification, values: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """(n, draws, aims), if the wanted `outputs` were (n, draws, names). An undefined cost is infinite."""
    count, draws, width = outputs.shape
    flat = outputs.reshape(count * draws, width)
    results = Results(specification.names[:width], flat, ~np.isnan(flat))
    costs = specification.costs(values.repeat(draws, 0), results)
    return np.where(np.isnan(costs), np.inf, costs).reshape(count, draws, len(specification.aims))


@dataclass(frozen=True)
class Forecaster:
    """What the surrogate of all calls expects of designs."""

    predictor: Predictor
    specification: Specification

    def score(self, values: np.ndarray) -> np.ndarray:
        """The logit of passing."""
        return self.predictor.score(values)

    def limit_logits(self, values: np.ndarray) -> np.ndarray:
        return self.predictor.each(values, lambda posterior: posterior.limit_logits())

    def likely_slacks(self, values: np.ndarray) -> np.ndarray:
        return self.limit_logits(values) - LIKELY

    def forecast(self, values: np.ndarray) -> Forecast:
        def read(posterior: Posterior) -> Tensor:
            draws = posterior.draws(even_shares)
            log_chance = posterior.log_chance[:, None, None].expand(-1, draws.shape[1], 1)
            return torch.cat([log_chance, draws], 2)

        found = self.predictor.each(values, read)
        return Forecast(found[:, 0, 0], costs_of(self.specification, values, found[..., 1:]))


class Target(NamedTuple):
    """The costs to beat, which are the `front` (m, aims), and the `rays` along which it is measured."""

    rays: Rays
    front: np.ndarray


class Acquisition(ABC):
    """A function of posterior samples, which both the trust region and the global search maximise."""

    @abstractmethod
    def log_gain(self, costs: np.ndarray, target: Target) -> np.ndarray:
        """(n,): what each design is worth if it passes, from its sampled `costs` (n, draws, aims)."""

    def log_worth(
        self, found: Forecast, target: Target | None, chance_power: float = 1.0
    ) -> np.ndarray:
        """Until a design has passed there is no `target`, and passing is all that counts."""
        log_chance = np.nan_to_num(found.log_chance, nan=-FAR, neginf=-FAR)
        if not target:
            return log_chance
        return chance_power * log_chance + self.log_gain(found.costs, target)


class ExpectedImprovement(Acquisition):
    """With several aims, the expected gain in hypervolume, by random scalarisations (see `front`)."""

    def log_gain(self, costs: np.ndarray, target: Target) -> np.ndarray:
        parts = 1 + costs[..., 0].size * len(target.rays.directions) // CELLS
        return np.concatenate([self._of(part, target) for part in np.array_split(costs, parts)])

    def _of(self, costs: np.ndarray, target: Target) -> np.ndarray:
        (corner, directions), reach = target.rays, target.rays.reach(target.front)
        by_aim = (corner - costs).clip(-1e300, 1e300).transpose(2, 0, 1)[..., None]
        along_rays = (by_aim / directions.T[:, None, None]).min(0)  # (n, draws, rays)
        lead = torch.tensor((along_rays - reach).clip(-FAR, FAR))
        # max(0, lead) is smoothed to w·softplus(lead / w), so that a design with no improving sample is
        # still ranked. The width w is a quarter of the gap between the best and the third best sample.
        best = lead.topk(min(3, lead.shape[1]), 1).values
        is_defined = best[:, -1:] > -FAR  # an undefined cost must not widen it
        width = (is_defined * (best[:, :1] - best[:, -1:]) / 4).clamp(min=SHARPNESS)
        lead = lead / width
        lead = torch.where(lead < 0, TAIL * (lead / TAIL).asinh(), lead)  # for heavy tails
        gains = (width * F.softplus(lead)).mean(1).numpy()
        # To first order, a gain along a ray adds gain · reach^(aims − 1) to the hypervolume.
        return np.log(gains @ reach.clip(SHARPNESS) ** (len(corner) - 1) + 1e-300)

"""What a design promises an optimiser: its chance of passing, times its expected improvement.

An error of the surrogate is logistic in the middle, so a warped cost with a `mean` and a `scale`
is expected to beat a target by scale · softplus((target − mean) / scale).
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from inbounds.checking.ledger.entries import Results
from inbounds.checking.specification import Specification
from inbounds.generator.sampler import Sampler
from inbounds.search.front import Rays
from inbounds.surrogates.outputs.surrogate import TAIL, OutputSurrogate

SHARPNESS = 1e-4  # of a ray's unit: the scale of a cost that is known exactly
LEAST_CHANCE = 1e-300
SLOPE_STEP = 1e-3


class Outlook(NamedTuple):
    """Of n designs: the log chance of passing, and each aim's `mean` and `scale`, (n, aims).

    Those two are warped, as the surrogate learns them, and turned so that less is better.
    """

    log_chance: np.ndarray
    mean: np.ndarray
    scale: np.ndarray


def _log_softplus(x: Tensor) -> Tensor:
    return F.softplus(x).clamp(min=LEAST_CHANCE).log()


class Promise:
    """An aim of columns alone is computed, not learned, and is not warped."""

    def __init__(self, sampler: Sampler, aims: Specification) -> None:
        self._sampler, self._aims = sampler, aims
        self._signs = [aim.sign for aim in aims.aims]
        surrogate = sampler.surrogate
        self._outputs = surrogate if isinstance(surrogate, OutputSurrogate) else None
        quantities = self._outputs.limits.aims if self._outputs else []
        self._learned = {j: k for j, k in enumerate(quantities) if k is not None}

    def _forecast(self, values: Tensor, features: Tensor) -> Tensor:
        """(n, 1 + 2·learned): the log chance of passing, and each learned aim's mean and scale."""
        assert self._sampler.surrogate
        if not self._outputs:
            return F.logsigmoid(self._sampler.surrogate.score(values, features))[:, None]
        forecast, limits = self._outputs.forecast(features), self._outputs.limits
        chance = limits.chance(limits.whole, values, forecast) * forecast.solved
        at = list(self._learned.values())
        log_chance = chance.clamp(min=LEAST_CHANCE).log()
        return torch.cat([log_chance[None], forecast.mean[at], forecast.scale[at]]).T

    def outlook(self, values: np.ndarray) -> Outlook:
        found, learned = self._sampler.in_chunks(values, self._forecast), list(self._learned)
        mean = np.zeros((len(values), len(self._signs)))
        if len(learned) < len(self._signs):
            nothing = Results([], values[:, :0], values[:, :0] > 0)
            mean = np.nan_to_num(self._aims.costs(values, nothing), nan=np.inf, posinf=np.inf)
        scale = np.zeros_like(mean)
        mean[:, learned] = found[:, 1 : 1 + len(learned)] * np.array(self._signs)[learned]
        scale[:, learned] = found[:, 1 + len(learned) :]
        return Outlook(found[:, 0], mean, scale)

    def _warped(self, costs: np.ndarray) -> np.ndarray:
        warped = torch.tensor(costs)
        for j, k in self._learned.items():
            assert self._outputs
            warped[:, j] = self._signs[j] * self._outputs.warped(k, self._signs[j] * warped[:, j])
        return warped.numpy()

    def costs(self, warped: np.ndarray) -> np.ndarray:
        """In the aims' own units."""
        costs = torch.tensor(warped)
        for j, k in self._learned.items():
            assert self._outputs
            costs[:, j] = self._signs[j] * self._outputs.unwarped(k, self._signs[j] * costs[:, j])
        return costs.numpy()

    def log_gain(self, outlook: Outlook, rays: Rays, front: np.ndarray) -> np.ndarray:
        """The logarithm of the volume that each design should add to the costs `front`, if it passes."""
        targets = self._warped(rays.targets(front))
        slopes = (self.costs(targets + SLOPE_STEP) - self.costs(targets)) / SLOPE_STEP
        unit = np.linalg.norm(rays.directions, axis=0)
        scale = np.where(outlook.scale > 0, outlook.scale, SHARPNESS * unit)[:, None]
        lead = torch.tensor((targets - outlook.mean[:, None]) / scale)
        lead = torch.where(lead < 0, TAIL * (lead / TAIL).asinh(), lead)  # the errors' heavy tail
        along = _log_softplus(lead) + torch.tensor(
            np.log(scale * slopes.clip(LEAST_CHANCE) / rays.directions)
        )
        widths = (targets.shape[1] - 1) * np.log(rays.reach(front).clip(SHARPNESS))
        return (along.amin(2) + torch.tensor(widths)).logsumexp(1).numpy()

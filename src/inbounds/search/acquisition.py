"""What a design is worth to an optimiser: its chance of passing, times its expected improvement.

An error of the surrogate is logistic in the middle, so a warped cost with a `mean` and a `scale`
is expected to beat a target by scale · softplus((target − mean) / scale).
"""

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

SHARPNESS = 1e-4  # of a ray's unit: the scale of a cost that is known exactly
LEAST_CHANCE = 1e-300
SLOPE_STEP = 1e-3


class Forecast(NamedTuple):
    """Of n designs: the log chance of passing, and each aim's `mean` and `scale`, (n, aims).

    Those two are warped, as the surrogate learns them, and turned so that less is better.
    """

    log_chance: np.ndarray
    mean: np.ndarray
    scale: np.ndarray


def _stacked(posterior: Posterior) -> Tensor:
    aims = posterior.aims().values()
    parts = [posterior.log_chance, *(aim.mean for aim in aims), *(aim.scale for aim in aims)]
    return torch.stack(parts, 1)


class ExpectedImprovement:
    """An aim of columns alone is computed, not learned, and is not warped. `like` is any design."""

    def __init__(
        self, predictor: Predictor, specification: Specification, like: np.ndarray
    ) -> None:
        self._predictor, self._specification = predictor, specification
        self._signs = [aim.sign for aim in specification.aims]
        self._learned = predictor.posterior(like).aims()

    def forecast(self, values: np.ndarray) -> Forecast:
        found, learned = self._predictor.each(values, _stacked), list(self._learned)
        mean = np.zeros((len(values), len(self._signs)))
        if len(learned) < len(self._signs):
            nothing = Results([], values[:, :0], values[:, :0] > 0)
            mean = np.nan_to_num(
                self._specification.costs(values, nothing), nan=np.inf, posinf=np.inf
            )
        scale = np.zeros_like(mean)
        mean[:, learned] = found[:, 1 : 1 + len(learned)] * np.array(self._signs)[learned]
        scale[:, learned] = found[:, 1 + len(learned) :]
        return Forecast(found[:, 0], mean, scale)

    def _warped(self, costs: np.ndarray) -> np.ndarray:
        warped = torch.tensor(costs)
        for j, aim in self._learned.items():
            warped[:, j] = self._signs[j] * aim.warp(self._signs[j] * warped[:, j])
        return warped.numpy()

    def costs(self, warped: np.ndarray) -> np.ndarray:
        """In the aims' own units."""
        costs = torch.tensor(warped)
        for j, aim in self._learned.items():
            costs[:, j] = self._signs[j] * aim.unwarp(self._signs[j] * costs[:, j])
        return costs.numpy()

    def log_gain(self, forecast: Forecast, rays: Rays, front: np.ndarray) -> np.ndarray:
        """The logarithm of the volume that each design should add to the costs `front`, if it passes."""
        targets = self._warped(rays.targets(front))
        slopes = (self.costs(targets + SLOPE_STEP) - self.costs(targets)) / SLOPE_STEP
        unit = np.linalg.norm(rays.directions, axis=0)
        scale = np.where(forecast.scale > 0, forecast.scale, SHARPNESS * unit)[:, None]
        lead = torch.tensor((targets - forecast.mean[:, None]) / scale)
        lead = torch.where(lead < 0, TAIL * (lead / TAIL).asinh(), lead)  # the errors' heavy tail
        along = F.softplus(lead).clamp(min=LEAST_CHANCE).log() + torch.tensor(
            np.log(scale * slopes.clip(LEAST_CHANCE) / rays.directions)
        )
        widths = (targets.shape[1] - 1) * np.log(rays.reach(front).clip(SHARPNESS))
        return (along.amin(2) + torch.tensor(widths)).logsumexp(1).numpy()

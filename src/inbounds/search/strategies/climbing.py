"""Looking for the designs of greatest weight among those that some map makes of noise.

Particles take Metropolis steps in the noise z, towards exp(−‖z‖²/2) · weight^power, as the
power rises. The first factor, and a ball that z may not leave, keep designs plausible. Most
steps follow the difference of two particles, which lies along any ridge that they share.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.special import chdtri, log_expit
from torch import Tensor

from inbounds.search.acquisition import Forecaster
from inbounds.search.settings import SWARM
from inbounds.search.strategies.prior import NoiseMap, Prior, Tempering, weighed

MOST_POOLS = 20


class Climber:
    def __init__(
        self,
        noise_map: NoiseMap,
        log_weight: Callable[[np.ndarray], np.ndarray],
        tempering: Tempering,
        seed: int,
    ) -> None:
        self._map, self._log_weight = noise_map, log_weight
        self._tempering, self._free = tempering, noise_map.free
        self._radius = float(chdtri(int(self._free.sum()), 1 - tempering.share)) ** 0.5
        self._generator = torch.Generator().manual_seed(seed)
        self._seen: list[tuple[np.ndarray, np.ndarray]] = []

    def _weigh(self, noise: Tensor, given: np.ndarray | None) -> Tensor:
        values, kept, log_weights = weighed(self._map, self._log_weight, noise, given)
        self._seen.append((values[kept], log_weights[kept]))
        return torch.tensor(log_weights)

    def _uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator)

    def _moved(self, noise: Tensor) -> Tensor:
        """A step of any size from small to large, in all dimensions or in a few."""
        count, size = noise.shape
        one, other = (noise[torch.randperm(count, generator=self._generator)] for _ in range(2))
        along_ridge = (one - other) * 10 ** -self._uniform(count, 1)
        anywhere = torch.randn(noise.shape, generator=self._generator) * 10 ** (
            0.3 - 2.5 * self._uniform(count, 1)
        )
        in_few = self._uniform(count, size) < size ** -self._uniform(count, 1)
        return noise + torch.where(
            self._uniform(count, 1) < SWARM.difference_share, along_ridge, anywhere * in_few
        )

    def _start(self, near: np.ndarray) -> tuple[Tensor, np.ndarray | None, Tensor]:
        """Half of the particles start beside the designs `near`, and half at the best of fresh draws."""
        count = SWARM.climbers // 2 if len(near) else 0
        for _ in range(MOST_POOLS):
            noise, given = self._map.fresh(SWARM.starts, self._generator)
            if count:
                again = self._map.to_noise(np.resize(near, (count, near.shape[1])), self._generator)
                noise = self._confined(noise, torch.cat([self._moved(again), noise[count:]]))
            if (log_weights := self._weigh(noise, given)).isfinite().any():
                break
        is_near = (torch.arange(SWARM.starts) < count) & log_weights.isfinite()
        chosen = torch.where(is_near, torch.inf, log_weights).argsort()[-SWARM.climbers :]
        return noise[chosen], None if given is None else given[chosen], log_weights[chosen]

    def _confined(self, noise: Tensor, moved: Tensor) -> Tensor:
        """`moved`, drawn back into the ball, and with the given columns as they are in `noise`."""
        shrink = (self._radius / (moved * self._free).norm(dim=1, keepdim=True)).clamp(max=1)
        return torch.where(self._free, moved * shrink, noise)

    def climb(self, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every design that was looked at, with its log weight."""
        noise, given, log_weights = self._start(near)
        for step, power in enumerate(np.geomspace(1, self._tempering.power, SWARM.steps), 1):
            moved = self._confined(noise, self._moved(noise))
            tried = self._weigh(moved, given)
            gain = power * (tried - log_weights) - (moved.square() - noise.square()).sum(1) / 2
            taken = self._uniform(len(noise)).log() < gain
            noise[taken], log_weights[taken] = moved[taken], tried[taken]
            if step % SWARM.cull_every == 0:
                order = log_weights.argsort(descending=True)
                kept = torch.cat([order[: -SWARM.climbers // 4], order[: SWARM.climbers // 4]])
                noise, log_weights = noise[kept], log_weights[kept]
                given = None if given is None else given[kept]
        values, weights = zip(*self._seen, strict=True)
        return np.concatenate(values), np.concatenate(weights)


def best_chance(prior: Prior, forecaster: Forecaster | None, seed: int) -> float:
    """Of passing, for any design of the `prior`; NaN with no surrogate."""
    if not forecaster:
        return np.nan
    climber = Climber(prior, lambda rows: log_expit(forecaster.score(rows)), prior.tempering, seed)
    return float(np.exp(climber.climb(prior.domain.schema.no_values())[1].max(initial=-np.inf)))

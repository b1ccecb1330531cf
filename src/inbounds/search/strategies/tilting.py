"""Draws from a prior, tilted by a weight, even where few of its samples have any.

    target   p(x)·w(x), where p is the prior's distribution and the weight w is at most 1
    z        the noise that the prior takes to x
    β        how far the weight is phased in: particles follow p(x)·w(x)^β

If a pool of plain samples holds enough weight, it is thinned. Otherwise this is sequential Monte
Carlo: β rises from 0 to 1 in stages, each stage resamples the particles, and Metropolis moves
z ← √(1 − s²)·z + s·ε, which leave the noise's own distribution alone, spread them again.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp
from torch import Tensor

from inbounds.search.settings import SWARM
from inbounds.search.strategies.prior import PATIENCE, NoiseMap, none_allowed, weighed

LogWeight = Callable[[np.ndarray], np.ndarray]

BATCH = 1_024
LEAST_POOL = 2_000  # enough to see that the whole pool would hold too little weight
MOST_STAGES, FIRST_STEP = 12, 0.4
ACCEPTED = 0.35  # the share of moves that the step size is steered to


class Particles(NamedTuple):
    """`given` are the conditions that they were drawn for, if the model has any."""

    noise: Tensor
    given: np.ndarray | None
    values: np.ndarray
    log_weights: np.ndarray

    def at(self, rows: np.ndarray) -> "Particles":
        given = None if self.given is None else self.given[rows]
        return Particles(self.noise[rows], given, self.values[rows], self.log_weights[rows])


class Tilted(NamedTuple):
    """`stages` are each stage's rise of β and the particles' log weights before it."""

    values: np.ndarray
    log_weights: np.ndarray
    stages: list[tuple[float, np.ndarray]]

    def log_mean(self, power: float = 1.0) -> float:
        """Of the weight to a `power` up to 1, over the plain flow's samples that keep the rules."""
        total = 0.0
        for rise, log_weights in self.stages:
            step = min(rise, power)
            total, power = total + _log_mean(step * log_weights), power - step
        return total


def _log_mean(log_weights: np.ndarray) -> float:
    return float(logsumexp(log_weights) - np.log(len(log_weights)))


def _bearable_rise(log_weights: np.ndarray, most: float) -> float:
    """A rise of β, up to `most`, that leaves a third of the particles effective."""
    rise = most
    while _effective(rise * log_weights) < min(len(log_weights), SWARM.samplers) / 3:
        rise *= 0.8
    return rise


def _effective(log_weights: np.ndarray) -> float:
    """The effective sample size."""
    return float(np.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights)))


class TiltedSampler:
    def __init__(self, prior: NoiseMap, log_weight: LogWeight, seed: int) -> None:
        self._prior, self._log_weight = prior, log_weight
        self._generator = torch.Generator().manual_seed(seed)
        self._rng = np.random.default_rng(seed)

    def _at(self, noise: Tensor, given: np.ndarray | None) -> Particles:
        values, _, log_weights = weighed(self._prior, self._log_weight, noise, given)
        return Particles(noise, given, values, log_weights)

    def _pool(self, count: int) -> Particles:
        """Enough samples for thinning to leave `count`, unless that would take too many."""
        parts, weight, rows = list[Particles](), 0.0, 0
        most = max(SWARM.pool, 4 * count)
        while weight < count and rows < most:
            part = self._at(*self._prior.fresh(BATCH, self._generator))
            parts.append(part.at(np.isfinite(part.log_weights)))
            weight, rows = weight + np.exp(part.log_weights).sum(), rows + len(parts[-1].values)
            falls_short = rows >= LEAST_POOL and weight * most / rows < count / 2
            if falls_short or len(parts) >= 4 * PATIENCE:
                break
        if not rows:
            raise none_allowed(len(parts) * BATCH)
        noise, given, values, log_weights = zip(*parts, strict=True)
        held = None if given[0] is None else np.concatenate(given)
        return Particles(
            torch.cat(noise), held, np.concatenate(values), np.concatenate(log_weights)
        )

    def _move(self, now: Particles, beta: float, step: float) -> float:
        """One Metropolis move of each particle, in place. Returns the next step size."""
        fresh = torch.randn(now.noise.shape, generator=self._generator)
        noise = (1 - step**2) ** 0.5 * now.noise + step * fresh
        tried = self._at(torch.where(self._prior.free, noise, now.noise), now.given)
        taken = np.log(self._rng.random(len(noise))) < beta * (tried.log_weights - now.log_weights)
        now.noise[taken], now.values[taken] = tried.noise[taken], tried.values[taken]
        now.log_weights[taken] = tried.log_weights[taken]
        return float(np.clip(step * np.exp(taken.mean() - ACCEPTED), 0.02, 1))

    def _resampled(self, now: Particles, logits: np.ndarray, size: int) -> Particles:
        """Systematic resampling: evenly spaced places along the summed weights."""
        places = (np.arange(size) + self._rng.random()) / size
        summed = np.cumsum(np.exp(logits - logsumexp(logits)))
        return now.at(np.searchsorted(summed, places).clip(max=len(logits) - 1))

    def _thinned(self, pool: Particles, count: int) -> Tilted:
        """A weighted sample without replacement, by Gumbel noise on the log weights."""
        chosen = (pool.log_weights + self._rng.gumbel(size=len(pool.values))).argsort()[-count:]
        kept = pool.at(self._rng.permutation(chosen))
        return Tilted(kept.values, kept.log_weights, [(1.0, pool.log_weights)])

    def _annealed(self, now: Particles, count: int) -> Tilted:
        size, beta, step, stages = max(count, SWARM.samplers), 0.0, FIRST_STEP, []
        for stage in range(1, MOST_STAGES + 1):
            rise = 1 - beta if stage == MOST_STAGES else _bearable_rise(now.log_weights, 1 - beta)
            beta, logits = beta + rise, rise * now.log_weights
            stages.append((rise, now.log_weights))
            now, is_last = self._resampled(now, logits, size), math.isclose(beta, 1)
            for _ in range(SWARM.last_moves if is_last else SWARM.moves):
                step = self._move(now, beta, step)
            if is_last:
                break
        kept = now.at(self._rng.permutation(size)[:count])
        return Tilted(kept.values, kept.log_weights, stages)

    def draw(self, count: int) -> Tilted:
        """`count` rows in random order. A few may be alike."""
        pool = self._pool(count)
        if _effective(pool.log_weights) >= 1.5 * count or np.exp(pool.log_weights).sum() >= count:
            return self._thinned(pool, count)
        return self._annealed(pool, count)

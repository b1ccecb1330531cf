"""Draws from the plain flow, tilted by a weight, even where few of its samples have any.

The target is p(x)·w(x), with p the flow's distribution and w at most 1. When thinning a pool of
samples leaves too few, particles move through the flow's noise instead: the weight is phased in
step by step, each step resamples them, and Metropolis moves z ← √(1 − s²)·z + s·ε spread them again.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp
from torch import Tensor

from inbounds.errors import SamplingError
from inbounds.generator.sampler import PATIENCE, Sampler

LogWeight = Callable[[np.ndarray], np.ndarray]

BATCH, POOL = 1_024, 8_000
PARTICLES = 300  # at least, or their spread would be that of a few ancestors
MOVES, LAST_MOVES = 4, 12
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
    """`log_mean` is that of the weight over all of the plain flow's samples that keep the rules."""

    values: np.ndarray
    log_weights: np.ndarray
    log_mean: float


def _effective(log_weights: np.ndarray) -> float:
    return float(np.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights)))


class Proposer:
    def __init__(self, sampler: Sampler, log_weight: LogWeight, seed: int) -> None:
        self._sampler, self._log_weight = sampler, log_weight
        self._generator, self._rng = (
            torch.Generator().manual_seed(seed),
            np.random.default_rng(seed),
        )

    def _at(self, noise: Tensor, given: np.ndarray | None) -> Particles:
        values = self._sampler.from_noise(noise, given)
        kept, log_weights = self._sampler.admitted(values), np.full(len(values), -np.inf)
        if kept.any():
            log_weights[kept] = self._log_weight(values[kept])
        return Particles(noise, given, values, log_weights)

    def _pool(self, count: int) -> Particles:
        """Enough samples for thinning to leave `count`, unless that would take too many."""
        sampler, parts, weight, rows = self._sampler, list[Particles](), 0.0, 0
        while weight < count and rows < max(POOL, 4 * count):
            given = sampler.pick(sampler.conditions, self._generator, BATCH)
            part = self._at(sampler.noise(BATCH, self._generator, given), given)
            parts.append(part.at(np.isfinite(part.log_weights)))
            weight, rows = weight + np.exp(part.log_weights).sum(), rows + len(parts[-1].values)
            if len(parts) >= 4 * PATIENCE:
                break
        if not rows:
            raise SamplingError(
                f"None of {len(parts) * BATCH:,} designs like the examples keeps the rules on "
                "columns. Loosen those, or give examples nearer to them."
            )
        noise, given, values, log_weights = zip(*parts, strict=True)
        held = None if given[0] is None else np.concatenate(given)
        return Particles(
            torch.cat(noise), held, np.concatenate(values), np.concatenate(log_weights)
        )

    def _move(self, now: Particles, heat: float, step: float) -> tuple[Particles, float]:
        fresh, free = (
            torch.randn(now.noise.shape, generator=self._generator),
            self._sampler.encoding.free,
        )
        noise = (1 - step**2) ** 0.5 * now.noise + step * fresh
        tried = self._at(noise if free is None else torch.where(free, noise, now.noise), now.given)
        taken = np.log(self._rng.random(len(noise))) < heat * (tried.log_weights - now.log_weights)
        now.noise[taken], now.values[taken] = tried.noise[taken], tried.values[taken]
        now.log_weights[taken] = tried.log_weights[taken]
        return now, float(np.clip(step * np.exp(taken.mean() - ACCEPTED), 0.02, 1))

    def draw(self, count: int) -> Tilted:
        """`count` rows in random order. A few may be alike."""
        now, size = self._pool(count), max(count, PARTICLES)
        if _effective(now.log_weights) >= 1.5 * count or np.exp(now.log_weights).sum() >= count:
            chosen = (now.log_weights + self._rng.gumbel(size=len(now.values))).argsort()[-count:]
            log_mean = logsumexp(now.log_weights) - np.log(len(now.values))
            return Tilted(*now.at(self._rng.permutation(chosen))[2:], log_mean)
        heat, step, log_mean = 0.0, 0.4, 0.0
        for stage in range(12):
            rise = 1 - heat
            while stage < 11 and _effective(rise * now.log_weights) < min(
                len(now.values) / 3, PARTICLES / 3
            ):
                rise *= 0.8
            logits, heat = rise * now.log_weights, heat + rise
            log_mean += logsumexp(logits) - np.log(len(logits))
            places = (np.arange(size) + self._rng.random()) / size
            now = now.at(
                np.searchsorted(np.cumsum(np.exp(logits - logsumexp(logits))), places).clip(
                    max=len(logits) - 1
                )
            )
            for _ in range(MOVES if heat < 1 - 1e-9 else LAST_MOVES):
                now, step = self._move(now, heat, step)
            if heat >= 1 - 1e-9:
                break
        return Tilted(*now.at(self._rng.permutation(size)[:count])[2:], log_mean)

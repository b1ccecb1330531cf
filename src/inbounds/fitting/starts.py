"""The states at t₀ that the late flow is trained from."""

import math

import numpy as np
import torch
from torch import Tensor

from inbounds.generator.sampler import Sampler
from inbounds.training.run import Run, seed_for


class Starts:
    """Stage one is frozen, so its states are computed once and used again and again.

    Most starts end well inside the set and teach nothing. So half of each batch comes from starts
    that have failed before, and `correction` scales λ to make up for that.
    """

    def __init__(self, sampler: Sampler, sources: np.ndarray | None, run: Run) -> None:
        self._sampler, self._sources, self._run = sampler, sources, run
        self._states = torch.zeros(0, *sampler.encoding.shape, device=sampler.device)
        self._generator = torch.Generator().manual_seed(seed_for(run.seed, "starts", run.team.rank))
        self.latest_sources = sampler.schema.no_values()  # when editing
        self._seen = self._hard = torch.zeros(0, dtype=torch.bool)
        self._latest, self.correction = torch.zeros(0, dtype=torch.long), 1.0

    def grow(self, count: int, seconds: float) -> None:
        sampler, clock, parts = self._sampler, self._run.clock, [self._states]
        stop_at = clock.elapsed() + seconds
        for _ in range(0 if self._sources is not None else math.ceil(count / sampler.chunk)):
            rows = sampler.pick(sampler.conditions, self._generator)
            parts.append(sampler.start(sampler.chunk, self._generator, rows)[0])
            if clock.elapsed() > stop_at:
                break
        self._states = torch.cat(parts)
        new = torch.zeros(len(self._states) - len(self._seen), dtype=torch.bool)
        self._seen, self._hard = torch.cat([self._seen, new]), torch.cat([self._hard, new])

    def draw(self, count: int) -> Tensor:
        if self._sources is not None:  # an edit's start costs nothing
            self.latest_sources = self._sources[torch.randint(len(self._sources), (count,)).numpy()]
            return self._sampler.start(count, torch.default_generator, self.latest_sources)[0]
        self._latest, hard = torch.randint(len(self._states), (count,)), self._hard.nonzero()[:, 0]
        if repeats := min(count // 2, len(hard)):
            self._latest[:repeats] = hard[torch.randint(len(hard), (repeats,))]
            share, mixed = len(hard) / int(self._seen.sum()), repeats / count
            self.correction = share / (mixed + (1 - mixed) * share)
        return self._states[self._latest]

    def report(self, failed: Tensor) -> None:
        """Which of the latest starts ended outside the set."""
        if self._sources is None:
            self._seen[self._latest] = True
            self._hard[self._latest[failed.cpu()]] = True

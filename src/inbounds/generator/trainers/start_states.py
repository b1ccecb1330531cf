"""The states that a network is fine-tuned from."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from inbounds.generator.sampler import Sampler
from inbounds.training.run import Run


class StartStates:
    """What comes before is frozen, so its states are computed once and used again and again.

    Most starts end well inside the set and teach nothing. So half of each batch comes from starts
    that have failed before, and `correction` scales λ to make up for that.
    """

    def __init__(self, sampler: Sampler, run: Run) -> None:
        self._run = run
        self._states = torch.zeros(0, *sampler.encoding.shape, device=sampler.device)
        self._generator = torch.Generator().manual_seed(run.own_seed("starts"))
        self._seen = self._hard = torch.zeros(0, dtype=torch.bool)
        self._latest, self.correction = torch.zeros(0, dtype=torch.long), 1.0

    @torch.no_grad()
    def grow(
        self,
        sampler: Sampler,
        count: int,
        seconds: float,
        carry: Callable[[Tensor], Tensor] = torch.clone,
    ) -> None:
        """Add about `count` states: those of `sampler` at t₀, taken further by `carry`."""
        clock, parts = self._run.clock, [self._states]
        stop_at = clock.elapsed() + seconds
        for _ in range(math.ceil(count / sampler.chunk)):
            rows = sampler.pick(sampler.conditions, self._generator)
            parts.append(carry(sampler.start(sampler.chunk, self._generator, rows)[0]))
            if clock.elapsed() > stop_at:
                break
        self._states = torch.cat(parts)
        new = torch.zeros(len(self._states) - len(self._seen), dtype=torch.bool)
        self._seen, self._hard = torch.cat([self._seen, new]), torch.cat([self._hard, new])

    def draw(self, count: int) -> Tensor:
        self._latest, hard = torch.randint(len(self._states), (count,)), self._hard.nonzero()[:, 0]
        if repeats := min(count // 2, len(hard)):
            self._latest[:repeats] = hard[torch.randint(len(hard), (repeats,))]
            share, mixed = len(hard) / int(self._seen.sum()), repeats / count
            self.correction = share / (mixed + (1 - mixed) * share)
        return self._states[self._latest]

    def report(self, failed: Tensor) -> None:
        """Which of the latest starts ended outside the set."""
        self._seen[self._latest] = True
        self._hard[self._latest[failed.cpu()]] = True

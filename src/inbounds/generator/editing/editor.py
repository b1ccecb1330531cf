"""The sampler of an editing model."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from inbounds.errors import InboundsError
from inbounds.generator.sampler import Drawn, Sampler


class Editor(Sampler):
    """Starts at t₀ from a noised copy of a source row, instead of from noise at 0."""

    needs_sources = True

    def start(
        self, n: int, generator: torch.Generator, rows: np.ndarray | None
    ) -> tuple[Tensor, None]:
        noise = torch.randn(n, *self.encoding.shape, generator=generator)
        known = self.encoding.encode(torch.tensor(rows), generator)
        noise, free = noise.lerp(known, self.flow.t0), self.encoding.free
        return (noise if free is None else torch.where(free, noise, known)).to(self.device), None

    def stream(self, *arguments: Any, **options: Any) -> Iterator[np.ndarray]:
        raise InboundsError(
            "This model edits inputs instead of making new ones. In Python, use its edit()."
        )

    def edit(self, sources: np.ndarray, seed: int, plain: bool = False) -> np.ndarray:
        if not len(sources):
            return sources
        generator = torch.Generator().manual_seed(seed)
        parts = np.array_split(sources, math.ceil(len(sources) / self.chunk))
        return np.concatenate([self.generate(generator, part, plain) for part in parts])

    def change(self, sources: np.ndarray, edits: np.ndarray) -> float:
        """The mean ℓ₂ distance; standardised pixels span 2, and are counted as spanning 1."""
        moved = np.linalg.norm(self.standardised(edits) - self.standardised(sources), axis=1)
        return float(moved.mean()) / self.medium.span

    def draw_beside(self, real: np.ndarray, n: int, seed: int) -> Drawn:
        edits, plain = (self.edit(real[:n], seed, each) for each in (False, True))
        change = self.change(real[:n], edits)
        note = f"The edits differ from their inputs by a mean ℓ₂ of {change:.3g}."
        return Drawn(real, edits, plain, [note])

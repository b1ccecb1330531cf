"""Encodings between values (see `schema`) and model space, where the flow lives."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from inbounds.domain.schema import Schema


class Encoding(nn.Module, ABC):
    """Works on the CPU. States are float32 of shape (n, *shape); values are (n, columns).

    `free` masks the dimensions that the flow moves, and is None when it moves them all. `layout`
    and the state dict together restore an encoding.
    """

    shape: tuple[int, ...]
    free: Tensor | None = None
    groups: Sequence[int] = ()  # the sizes of the one-hot codes, which come last
    ill_conditioned: bool = False  # whether it was fitted to many rows of closely related columns
    piles_on_bounds: bool = False  # whether many designs lie exactly on the end of a range
    layout: dict[str, Any]

    @abstractmethod
    def encode(self, values: Tensor, generator: torch.Generator) -> Tensor: ...

    @abstractmethod
    def decode(self, x: Tensor, given: Tensor | None = None) -> Tensor:
        """Exactly the values that the user gets, with straight-through gradients."""

    @abstractmethod
    def standardised(self, values: Tensor) -> Tensor:
        """(n, k) float32 in which distances between rows are meaningful."""

    @abstractmethod
    def features(self, values: Tensor) -> Tensor:
        """What a surrogate sees."""

    def log_units(self) -> np.ndarray:
        """For each number whose second feature is its logarithm: the logarithm's change per unit. Else 0."""
        return np.zeros(0)

    @property
    def movable(self) -> Tensor:
        """`free`, as a mask even when all is free."""
        return torch.ones(self.shape, dtype=torch.bool) if self.free is None else self.free

    def places(self, values: np.ndarray) -> np.ndarray:
        return self.standardised(torch.tensor(values)).numpy()

    def in_range(self, values: Tensor) -> Tensor:
        return torch.ones_like(values[:, 0], dtype=torch.bool)

    def confined(self, x: Tensor) -> Tensor:
        """The nearest states at which `decode` has a gradient."""
        return x


class PixelEncoding(Encoding):
    """Images: the observed range maps to [-1, 1]. With `scaled` off, pixels are left as they are."""

    def __init__(self, schema: Schema, layout: dict[str, Any]) -> None:
        super().__init__()
        self.shape, self.layout, self.dtype = schema.shape, layout, getattr(torch, schema.dtype)
        self.low, self.high = layout["low"], layout["high"]

    def _scale(self, values: Tensor) -> Tensor:
        return (values.float() - self.low) * (2 / (self.high - self.low)) - 1

    def encode(self, values: Tensor, generator: torch.Generator) -> Tensor:
        return (self._scale(values) if self.layout["scaled"] else values.float()).view(
            -1, *self.shape
        )

    def decode(self, x: Tensor, given: Tensor | None = None) -> Tensor:
        smooth = x.flatten(1)
        if self.layout["scaled"]:
            smooth = (self.low + (smooth + 1) * (self.high - self.low) / 2).clamp(
                self.low, self.high
            )
        exact = smooth.detach()
        exact = exact.to(self.dtype).float() if self.dtype.is_floating_point else exact.round()
        return exact + (smooth - smooth.detach())

    def confined(self, x: Tensor) -> Tensor:
        return x.clamp(-0.9999, 0.9999) if self.layout["scaled"] else x

    def standardised(self, values: Tensor) -> Tensor:
        return self._scale(values)

    def features(self, values: Tensor) -> Tensor:
        return self._scale(values).view(-1, *self.shape)


class LabelledEncoding(Encoding):
    """For editing: states are flattened, and carry their source's label in a last, fixed place."""

    def __init__(self, inner: Encoding) -> None:
        super().__init__()
        self.inner, self.layout = inner, inner.layout
        self.shape = (int(np.prod(inner.shape)) + 1,)
        self.free = torch.arange(self.shape[0]) < self.shape[0] - 1

    def encode(self, values: Tensor, generator: torch.Generator) -> Tensor:
        return torch.cat(
            [self.inner.encode(values[:, :-1], generator).flatten(1), values[:, -1:].float()], 1
        )

    def decode(self, x: Tensor, given: Tensor | None = None) -> Tensor:
        values = self.inner.decode(x[:, :-1].reshape(-1, *self.inner.shape))
        return torch.cat([values, x[:, -1:].detach().round().to(values.dtype)], 1)

    def in_range(self, values: Tensor) -> Tensor:
        return self.inner.in_range(values[:, :-1])

    def confined(self, x: Tensor) -> Tensor:
        return torch.cat([self.inner.confined(x[:, :-1]), x[:, -1:]], 1)

    def standardised(self, values: Tensor) -> Tensor:
        return self.inner.standardised(values[:, :-1])

    def features(self, values: Tensor) -> Tensor:
        return torch.cat(
            [self.inner.features(values[:, :-1]).flatten(1), values[:, -1:].float()], 1
        )


def within(tensors: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}

"""Sets whose shape is known. Each gives membership, distance and projection.

Pass `known.contains` as `valid`, or `known.distance` as `distance`. Points are arrays, tensors or
DataFrames of shape (n, d). A tensor gives a tensor back, and anything else a NumPy array.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from inbounds.domain.schema import TABLE_AXES
from inbounds.errors import InboundsError


def _tensor(values: Any, ndim: int) -> Tensor:
    return torch.from_numpy(np.array(values, dtype=float, ndmin=ndim))


def _slack(x: Tensor) -> float:
    """Projections aim this far inside, so that rounding cannot leave a point outside."""
    return 16 * torch.finfo(x.dtype).eps


class KnownSet(ABC):
    """A closed set in `size` dimensions; `size` is None when any number will do."""

    size: int | None = None

    def contains(self, points: Any) -> Any:
        """Whether each point is in the set, shape (n,)."""
        return self._apply(self._contains, points)

    def distance(self, points: Any) -> Any:
        """The Euclidean distance to the set, shape (n,): 0 inside, and differentiable."""
        return self._apply(self._distance, points)

    def project(self, points: Any) -> Any:
        """The nearest point of the set, shape (n, d)."""
        return self._apply(self._project, points)

    def _apply(self, function: Callable[[Tensor], Tensor], points: Any) -> Any:
        x = points if isinstance(points, Tensor) else _tensor(points, 1)
        if x.ndim != TABLE_AXES or self.size not in (None, x.shape[1]):
            raise InboundsError(
                f"This set takes points of shape (n, {self.size or 'd'}), not {tuple(x.shape)}."
            )
        result = function(x if x.is_floating_point() else x.double())
        return result if isinstance(points, Tensor) else result.numpy()

    def _contains(self, x: Tensor) -> Tensor:
        return self._distance(x) <= 0

    def _distance(self, x: Tensor) -> Tensor:
        return (x - self._project(x.detach())).norm(dim=1)

    @abstractmethod
    def _project(self, x: Tensor) -> Tensor: ...


class Box(KnownSet):
    """low ≤ x ≤ high in every coordinate. A bound may be one number, or infinite."""

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low, self.high = _tensor(low, 1), _tensor(high, 1)
        sizes = {len(self.low), len(self.high)} - {1}
        if len(sizes) > 1 or not (self.low <= self.high).all():
            raise InboundsError("A box needs bounds of one length, with low <= high in each place.")
        self.size = min(sizes, default=None)

    def _project(self, x: Tensor) -> Tensor:
        return x.clamp(self.low.to(x), self.high.to(x))


class Ball(KnownSet):
    """‖x − centre‖ ≤ radius."""

    def __init__(self, centre: ArrayLike = 0.0, radius: float = 1.0) -> None:
        if not radius > 0:
            raise InboundsError(f"A ball needs a positive radius, not {radius}.")
        self.centre, self.radius = _tensor(centre, 1), radius
        self.size = len(self.centre) if len(self.centre) > 1 else None

    def _project(self, x: Tensor) -> Tensor:
        offset = x - self.centre.to(x)
        length = offset.norm(dim=1, keepdim=True)
        inner = self.radius - _slack(x) * (self.radius + self.centre.norm().item())
        return torch.where(length > self.radius, self.centre.to(x) + offset * inner / length, x)


class _Linear(KnownSet):
    def __init__(self, matrix: ArrayLike, offsets: ArrayLike) -> None:
        self.matrix, self.offsets = _tensor(matrix, 2), _tensor(offsets, 1)
        if self.offsets.shape != self.matrix.shape[:1] or not self.matrix.any(1).all():
            raise InboundsError("Give a (k, d) matrix with no row of zeros, and k offsets.")
        self.size = self.matrix.shape[1]

    def _excess(self, x: Tensor) -> Tensor:
        return x @ self.matrix.to(x).T - self.offsets.to(x)


class HalfSpaces(_Linear):
    """matrix @ x ≤ offsets in every row."""

    def _contains(self, x: Tensor) -> Tensor:
        return (self._excess(x) <= 0).all(1)

    def _project(self, x: Tensor) -> Tensor:
        # Hildreth's method: coordinate ascent on the dual, one half-space at a time.
        matrix, points = self.matrix.to(x), x
        offsets = self.offsets.to(x)[:, None] - 4 * _slack(x) * (1 + matrix.abs() @ x.abs().T)
        multipliers = [x.new_zeros(len(x)) for _ in matrix]
        for _ in range(2000):
            before = x
            for i, (normal, offset) in enumerate(zip(matrix, offsets, strict=True)):
                change = torch.maximum(
                    (x @ normal - offset) / normal.square().sum(), -multipliers[i]
                )
                multipliers[i] = multipliers[i] + change
                x = x - change[:, None] * normal
            if torch.allclose(x, before, rtol=_slack(x) / 8, atol=_slack(x) / 8):
                break
        return torch.where(self._contains(points)[:, None], points, x)


class Affine(_Linear):
    """matrix @ x = offsets. It has no interior, so points within `tolerance` count as inside."""

    def __init__(self, matrix: ArrayLike, offsets: ArrayLike, tolerance: float = 1e-6) -> None:
        super().__init__(matrix, offsets)
        self.tolerance, self._inverse = tolerance, torch.linalg.pinv(self.matrix)

    def _offset(self, x: Tensor) -> Tensor:
        return self._excess(x) @ self._inverse.to(x).T

    def _distance(self, x: Tensor) -> Tensor:
        return (self._offset(x).norm(dim=1) - self.tolerance).relu()

    def _project(self, x: Tensor) -> Tensor:
        return x - self._offset(x)


class Union(KnownSet):
    """The points that are in at least one of `parts`."""

    def __init__(self, *parts: KnownSet) -> None:
        sizes = {part.size for part in parts if part.size}
        if not parts or len(sizes) > 1:
            raise InboundsError("A union needs at least one set, and all of one dimension.")
        self.parts, self.size = parts, min(sizes, default=None)

    def _contains(self, x: Tensor) -> Tensor:
        return torch.stack([part._contains(x) for part in self.parts]).any(0)

    def _distance(self, x: Tensor) -> Tensor:
        return torch.stack([part._distance(x) for part in self.parts]).min(0).values

    def _project(self, x: Tensor) -> Tensor:
        nearest = torch.stack([part._distance(x) for part in self.parts]).argmin(0)
        return torch.stack([part._project(x) for part in self.parts])[nearest, torch.arange(len(x))]

"""The designs around one design, as a map from noise that takes 0 to that design itself."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from inbounds.domain.domain import Domain, SpaceDomain
from inbounds.domain.encodings.box import BoxEncoding
from inbounds.domain.encodings.encoding import Encoding
from inbounds.search.settings import REPAIR
from inbounds.search.strategies.metric import Metric

STILL = 0.3  # noise within this of 0 leaves its column exactly as it is
STRIDE = 0.1  # of a column's range, for each unit of noise beyond that
SWITCH = 2.0  # the noise at which a category changes
ROUNDING = 1e-5  # of a range: encoding and decoding moves a cell by less
BROKEN = 0.01  # of a range: a cell that they move by more breaks the table's structure


class Neighbourhood(ABC):
    """Columns that are `kept` never move."""

    def __init__(
        self,
        original: np.ndarray,
        kept: list[int],
        domain: Domain,
        encoding: Encoding,
        metric: Metric,
    ) -> None:
        self.original, self.metric, self.encoding = original, metric, encoding
        self.domain, self.bounds = domain.around(original[None], kept), domain.bounds
        self._kept, (low, high) = np.isin(np.arange(len(original)), kept), self.bounds
        self.free = torch.tensor(~self._kept & (high > low))
        self._start = np.where(
            np.isnan(original), metric.along(low, high, np.array([0.5]))[0], original
        )
        self._levels = np.array([max(1, len(column.levels)) for column in domain.schema.columns])

    @property
    def suits_particles(self) -> bool:
        return bool(
            (self.free.numpy() & ~self.metric.is_category).sum()
            <= REPAIR.most_columns_for_particles
        )

    def _moves(self, rows: np.ndarray) -> np.ndarray:
        return (self.metric.changes(self.original, rows) > 0) & ~self._kept

    @abstractmethod
    def tidied(self, rows: np.ndarray) -> np.ndarray:
        """Rows that could be designs. A cell that nothing moved is the original's, exactly."""

    def alternatives(self, row: np.ndarray) -> np.ndarray:
        return row[None][:0]

    def fresh(self, n: int, generator: torch.Generator) -> tuple[Tensor, None]:
        """Steps of every size, in few columns or in many."""
        size = len(self.original)
        sizes, shares = torch.rand(2, n, 1, generator=generator)
        is_moved = torch.rand(n, size, generator=generator) < size**-shares
        return torch.randn(n, size, generator=generator) * 8**sizes * is_moved * self.free, None

    def from_noise(self, noise: Tensor, rows: np.ndarray | None = None) -> np.ndarray:
        z = noise.double().numpy()
        numbers = self.metric.moved(self._start, np.sign(z) * (abs(z) - STILL).clip(min=0) * STRIDE)
        codes = (np.floor(self._start) + np.trunc(z / SWITCH)) % self._levels
        is_still = abs(z) < np.where(self.metric.is_category, SWITCH, STILL)
        moved = np.where(self.metric.is_category, codes, numbers)
        return self.tidied(np.where(is_still, self.original, moved))

    def to_noise(self, values: np.ndarray, generator: torch.Generator) -> Tensor:
        steps, apart = (
            np.nan_to_num(x) for x in (self.metric.steps(self._start, values), values - self._start)
        )
        z = np.where(
            self.metric.is_category,
            (apart + np.sign(apart) / 2) * SWITCH,
            np.sign(steps) * STILL + steps / STRIDE,
        )
        return torch.tensor(z).float() * self.free

    def admitted(self, values: np.ndarray) -> np.ndarray:
        return self.domain.allows(values)


class _InSpace(Neighbourhood):
    encoding: BoxEncoding

    def tidied(self, rows: np.ndarray) -> np.ndarray:
        is_moved = self._moves(rows)
        return self.encoding.tidied(np.where(is_moved, rows, self.original), is_moved)

    def alternatives(self, row: np.ndarray) -> np.ndarray:
        return self.encoding.alternatives(row)


class _InTable(Neighbourhood):
    """Rows pass through the table's encoding, so its structure holds."""

    def _through_encoding(self, rows: np.ndarray) -> np.ndarray:
        states = self.encoding.encode(torch.tensor(rows), torch.Generator().manual_seed(0))
        is_held = np.isin(np.arange(rows.shape[1]), self.encoding.layout["conditions"])
        return self.encoding.decode(states, torch.tensor(np.where(is_held, rows, np.nan))).numpy()

    @cached_property
    def _settled(self) -> np.ndarray:
        return self._through_encoding(self.original[None])

    def tidied(self, rows: np.ndarray) -> np.ndarray:
        original, is_moved, (low, high) = self.original, self._moves(rows), self.bounds
        tidy = self._through_encoding(np.where(is_moved, rows.clip(low, high), original))
        follows = self.metric.changes(self._settled, tidy) > ROUNDING
        is_inside = (original >= low) & (original <= high)
        is_outside = (original < low) | (original > high)
        breaks_structure = is_inside & (self.metric.changes(original, self._settled) > BROKEN)
        return np.where(follows | breaks_structure | (is_moved & is_outside), tidy, original)

    def admitted(self, values: np.ndarray) -> np.ndarray:
        """A cell that is as it was may lie outside the ranges."""
        inside = np.where(self._moves(values), values, self._settled)
        return self.encoding.in_range(torch.tensor(inside)).numpy() & self.domain.allows(values)


def neighbourhood(
    original: np.ndarray, kept: list[int], domain: Domain, encoding: Encoding, metric: Metric
) -> Neighbourhood:
    if isinstance(domain, SpaceDomain):
        return _InSpace(original, kept, domain, encoding, metric)
    return _InTable(original, kept, domain, encoding, metric)

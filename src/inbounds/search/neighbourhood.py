"""The designs around one design, as a map from noise that takes 0 to that design itself."""

import numpy as np
import torch
from torch import Tensor

from inbounds.domain.domain import Domain
from inbounds.domain.encodings.encoding import Encoding
from inbounds.search.metric import Metric

STILL = 0.3  # noise within this of 0 leaves its column exactly as it is
STRIDE = 0.1  # of a column's range, for each unit of noise beyond that
SWITCH = 2.0  # the noise at which a category changes
ROUNDING = 1e-5  # of a range: encoding and decoding moves a cell by less
BROKEN = 0.01  # of a range: a cell that they move by more breaks the table's structure


class Neighbourhood:
    """Columns that are `kept` never move. Rows pass through the encoding, so its structure holds."""

    def __init__(
        self,
        original: np.ndarray,
        kept: list[int],
        domain: Domain,
        encoding: Encoding,
        metric: Metric,
    ) -> None:
        self.original, self.metric, self._encoding = original, metric, encoding
        self.domain, self.bounds = domain.around(original[None], kept), domain.bounds
        self._kept, (low, high) = np.isin(np.arange(len(original)), kept), self.bounds
        self.free, self._middle = torch.tensor(~self._kept & (high > low)), (low + high) / 2
        self._levels = np.array([max(1, len(column.levels)) for column in domain.schema.columns])
        self._held = np.isin(np.arange(len(original)), encoding.layout.get("conditions", []))
        self._settled = self._through_encoding(original[None])
        is_inside = (original >= low) & (original <= high)
        self._breaks_structure = is_inside & (metric.changes(original, self._settled) > BROKEN)

    def _through_encoding(self, rows: np.ndarray) -> np.ndarray:
        states = self._encoding.encode(torch.tensor(rows), torch.Generator().manual_seed(0))
        held = torch.tensor(np.where(self._held, rows, np.nan))
        return self._encoding.decode(states, held).numpy()

    def tidied(self, rows: np.ndarray) -> np.ndarray:
        """Rows that the table could hold. A cell that nothing moved is the original's, exactly."""
        is_moved = (self.metric.changes(self.original, rows) > 0) & ~self._kept
        tidy = self._through_encoding(np.where(is_moved, rows.clip(*self.bounds), self.original))
        follows = self.metric.changes(self._settled, tidy) > ROUNDING
        is_outside = (self.original < self.bounds[0]) | (self.original > self.bounds[1])
        return np.where(
            follows | self._breaks_structure | (is_moved & is_outside), tidy, self.original
        )

    def fresh(self, n: int, generator: torch.Generator) -> tuple[Tensor, None]:
        """Steps of every size, in few columns or in many."""
        size = len(self.original)
        sizes, shares = torch.rand(2, n, 1, generator=generator)
        is_moved = torch.rand(n, size, generator=generator) < size**-shares
        return torch.randn(n, size, generator=generator) * 8**sizes * is_moved * self.free, None

    def from_noise(self, noise: Tensor, rows: np.ndarray | None = None) -> np.ndarray:
        z = noise.double().numpy()
        steps = np.sign(z) * (abs(z) - STILL).clip(min=0) * STRIDE * self.metric.units
        start = np.where(np.isnan(self.original), self._middle, self.original)
        codes = (np.floor(start) + np.trunc(z / SWITCH)) % self._levels
        is_still = abs(z) < np.where(self.metric.is_category, SWITCH, STILL)
        moved = np.where(self.metric.is_category, codes, start + steps)
        return self.tidied(np.where(is_still, self.original, moved))

    def to_noise(self, values: np.ndarray, generator: torch.Generator) -> Tensor:
        apart = np.nan_to_num(values - self.original)
        z = np.sign(apart) * STILL + apart / self.metric.units / STRIDE
        codes = (apart + np.sign(apart) / 2) * SWITCH
        return torch.tensor(np.where(self.metric.is_category, codes, z)).float() * self.free

    def admitted(self, values: np.ndarray) -> np.ndarray:
        """A cell that is as it was may lie outside the ranges."""
        is_unchanged = self.metric.changes(self.original, values) == 0
        inside = np.where(is_unchanged, self._settled, values)
        in_range = self._encoding.in_range(torch.tensor(inside)).numpy()
        return in_range & self.domain.allows(values)

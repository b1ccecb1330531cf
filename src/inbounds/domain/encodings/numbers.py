"""The numeric columns of a table in model space: marginal maps, linear ties and rounding."""

import numpy as np
import torch
from torch import Tensor, nn

from inbounds.domain.columns import EXACT_INTEGERS, Column
from inbounds.domain.encodings.marginals import Marginals
from inbounds.domain.encodings.style import Style
from inbounds.domain.structure.relations import find_relations, grid_of, subsample

LEAST_WHITENED = 5  # columns; the flow finds the correlations of fewer by itself
MANY_ROWS = 10_000
THIN = 0.1  # the variance of a direction of z below which the flow blurs it


def _limits(column: Column, present: np.ndarray, confined: bool) -> tuple[float, float]:
    if confined:
        return present.min(), present.max()
    if column.type_name == "integer":
        limits = np.iinfo(column.dtype.lower().removesuffix("[pyarrow]"))
        return max(limits.min, -EXACT_INTEGERS), min(limits.max, EXACT_INTEGERS)
    return -np.inf, np.inf


def _whitening(z: Tensor, free: Tensor) -> dict[str, Tensor]:
    """A matrix that widens the thin directions of the `free` dimensions, and its inverse; if any are."""
    variances, axes = torch.linalg.eigh(z[:, free].T.cov())
    if variances[0] > THIN or len(z) < 10 * len(free):  # few rows make directions thin by chance
        return {}
    if len(z) >= MANY_ROWS:  # which teach those directions, and detail that turned axes would blur
        return {"thin": torch.ones(1)}
    matrix = torch.eye(z.shape[1], dtype=z.dtype)
    matrix[free[:, None], free] = axes / (variances.clamp(min=0) + THIN / 4).sqrt() @ axes.T
    return {"whitening": torch.stack([matrix, matrix.inverse()])}


class Numbers(nn.Module):
    """Between values (n, k) and z (n, size), both float64.

    Each column is `ties` · (the other columns) + a remainder. Only the remainders that vary, those
    in `learned`, take a dimension, so constants and exact relations hold by construction.
    """

    learned: Tensor  # (size,) column indices
    constants: Tensor  # (k,) the remainders that do not vary
    ties: Tensor  # (k, k)
    grids: Tensor  # (4, k) see `grid_of`
    whitening: Tensor | None  # (2, size, size) from the marginals' z to model space, and back
    single: Tensor  # (k,) stored as float32
    limits: Tensor  # (2, k)
    statistics: Tensor  # (4, k) mean, spread, median and inner spread

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        self.marginals = Marginals(tensors["marginals.anchors"])
        for name in ("learned", "constants", "ties", "grids", "single", "limits", "statistics"):
            self.register_buffer(name, tensors[name])
        self.register_buffer("whitening", tensors.get("whitening"))
        self.thin = "thin" in tensors  # of use in training alone, so it is not saved
        self.size, self.tied = len(self.learned), bool(self.ties.any())

    @classmethod
    def fit(
        cls, table: np.ndarray, columns: list[Column], keep: np.ndarray, style: Style
    ) -> "Numbers":
        """The mask `keep` marks columns that must not be derived from others."""
        count = len(columns)
        single = np.array([column.dtype.lower() == "float32" for column in columns], dtype=bool)
        grids, limits, statistics = np.zeros((4, count)), np.zeros((2, count)), np.ones((4, count))
        for i, column in enumerate(columns):
            present = _present(table[:, i])
            rounded = style.rescales or column.type_name != "number"
            grids[:, i] = grid_of(present, single[i]) if rounded else 0
            if column.kind != "number" and grids[0, i] == 1:  # whole days or minutes stay whole
                units = [
                    unit
                    for unit in (86_400, 3_600, 60)
                    if not (np.diff(np.unique(present)) % unit).any()
                ]
                grids[1, i] = max([grids[1, i], *units])
            limits[:, i] = _limits(column, present, style.confines)
            low, median, high = np.quantile(present, [0.1, 0.5, 0.9])
            spread = present.std() if np.ptp(present) else 1.0
            statistics[:, i] = present.mean(), spread, median, max(high - low, 0.3 * spread) / 2

        ties, exact = np.zeros((count, count)), set()
        if style.confines:
            some = subsample(table)
            usable = np.flatnonzero(~np.isnan(table).any(0) & (np.ptp(some, axis=0) > 0))
            steps = grids[1] / grids[0].clip(1)
            for tie in find_relations(
                some[:, usable], steps[usable], keep[usable], bool(single.any())
            ):
                ties[usable[tie.column], usable] = tie.weights
                exact |= {usable[tie.column]} if tie.exact else set()

        constants, remainders = np.zeros(count), {}
        for i in range(count):
            used = np.flatnonzero(ties[i])
            remainder = _present(table[:, i] - table[:, used] @ ties[i, used])
            if not style.rescales or (i not in exact and np.ptp(remainder)):
                remainders[i] = remainder
            else:
                constants[i] = np.median(remainder)
        arrays = {
            "learned": np.array(list(remainders), dtype=np.int64),
            "constants": constants,
            "ties": ties,
            "grids": grids,
            "single": single,
            "limits": limits,
            "statistics": statistics,
        }
        anchors = Marginals.fit(list(remainders.values()), style.anchors).anchors
        tensors = {"marginals.anchors": anchors} | {
            k: torch.from_numpy(v) for k, v in arrays.items()
        }
        whitened = np.array([style.whitens(each) for each in remainders.values()], dtype=bool)
        free = np.flatnonzero(~keep[list(remainders)] & whitened)
        if len(free) >= LEAST_WHITENED:
            z = cls(tensors).encode(
                torch.tensor(subsample(table)),
                torch.Generator().manual_seed(0),
            )
            tensors |= _whitening(z, torch.tensor(free))
        return cls(tensors)

    def _remainders(self, values: Tensor) -> Tensor:
        remainders = values - values.nan_to_num() @ self.ties.T if self.tied else values
        return remainders[:, self.learned]

    def encode(self, values: Tensor, generator: torch.Generator) -> Tensor:
        """An empty cell becomes noise: there is nothing to learn in its place."""
        remainders = self._remainders(values)
        draws = torch.rand(remainders.shape, generator=generator, dtype=torch.float64).clamp(1e-9)
        z = self.marginals.encode(remainders.nan_to_num(), draws)
        z = torch.where(remainders.isnan(), torch.special.ndtri(draws), z)
        return z if self.whitening is None else z @ self.whitening[0]

    def round(self, values: Tensor, at: int | slice = slice(None), steps: bool = True) -> Tensor:
        """Of all columns, or of the one `at`. Without `steps`, to the data's decimals alone."""
        scale, step, origin, error = self.grids[:, at].unbind()
        step = step if steps else step.clamp(max=1)
        on_grid = (origin + step * ((values * scale - origin) / step).round()) / scale
        values = torch.where((step > 0) & ((on_grid - values).abs() > error), on_grid, values)
        return torch.where(self.single[at], values.float().double(), values)

    def decode(self, z: Tensor, given: Tensor | None = None) -> Tensor:
        """Exactly what the user gets. Cells of `given` that are not NaN replace decoded ones.

        Gradients pass straight through the rounding and the flat parts of the maps.
        """
        z = z if self.whitening is None else z @ self.whitening[1]
        blank = self.constants.expand(z.shape[0], -1)
        at = self.learned.expand(z.shape[0], -1)
        remainders = blank.scatter(1, at, self.marginals.decode(z.detach()))
        values = torch.maximum(self.round(remainders), self.limits[0]).minimum(self.limits[1])
        if given is not None:
            values = torch.where(given.isnan(), values, given)
        if self.tied:  # derived from the rounded columns, so that a total still adds up
            derived = self.round(remainders + values @ self.ties.T)
            values = torch.where((self.ties != 0).any(1), derived, values)
        if z.requires_grad:
            nudge = (0 * blank).scatter(1, at, (z - z.detach()) * self.marginals.slope(z.detach()))
            values = values + nudge + nudge @ self.ties.T
        return values

    def in_range(self, values: Tensor) -> Tensor:
        """False for rows in which a derived column left the range seen in the data."""
        slack = 1e-9 * self.statistics[1]
        outside = (values < self.limits[0] - slack) | (values > self.limits[1] + slack)
        return ~(outside & (self.ties != 0).any(1)).any(1)

    def standardised(self, values: Tensor) -> Tensor:
        return ((values - self.statistics[0]) / self.statistics[1]).float().nan_to_num()

    def log_units(self) -> Tensor:
        """See `Encoding.log_units`."""
        _, _, median, inner = self.statistics.unbind()
        return (inner / median.abs().clamp(1e-300)).clamp(1e-6, 1) * (self.limits[0] > 0)

    def features(self, values: Tensor) -> Tensor:
        """Each column twice: as it is, where sums are linear, and on a scale where products are."""
        _, _, median, inner = self.statistics.unbind()
        positive = self.limits[0] > 0
        ratio = (values / torch.where(positive, median, 1)).nan_to_num(1).clamp(1e-9).float()
        logarithm = ratio.log() / self.log_units().clamp(1e-6).float()
        compressed = ((values - median) / inner).float().nan_to_num().asinh()
        parts = [self.standardised(values), torch.where(positive, logarithm, compressed)]
        if self.tied:  # a small remainder is invisible beside the columns that it lies between
            derived = (self.ties != 0).any(1)[self.learned]
            anchors = self.marginals.anchors[0]
            low, high = anchors[:, 0], anchors[:, -1]
            parts.append(
                (
                    derived * (4 * (self._remainders(values).nan_to_num() - low) / (high - low) - 2)
                ).float()
            )
        return torch.cat(parts, 1).clamp(-8, 8)


def _present(column: np.ndarray) -> np.ndarray:
    present = column[~np.isnan(column)]
    return present if len(present) else np.zeros(1)

"""A monotone map for each numeric column, between the user's values and a well-shaped z.

z is a blend of the value's Gaussian rank score and the standardised value. The rank part tames
skew, spreads repeated values over an interval and turns a hard bound into a tail. The linear part
keeps gaps between clusters open, which ranks alone would close.

The map is piecewise linear through at most a few hundred anchors. Anchor i is the value
`values[i]`, and owns the interval from `starts[i]` to `ends[i]`. Decoding stays within the observed
range, and jumps over gaps instead of filling them.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor, nn

QUANTILES = 96
# A column keeps to the values seen if so few of its rows have a value of their own.
MOST_LEVELS, UNSEEN = 500, 0.01
RANK_SHARE = 0.85
GAP_SHARE = 0.7
WIDE = 0.3  # standard deviations make a gap
CLUSTER = 50  # distinct values are enough to rank by themselves
# The share of its interval that a repeated value fills; the rest absorbs the flow's blur.
FILL = 0.5
FIELDS = ("values", "starts", "ends", "offsets", "rank_weights", "jumps")
CLUSTER_ROWS = 20  # on each side of a wide gap, for it to part clusters and not an outlier


def _gaps(column: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Between neighbouring `values`, in standard deviations, with outliers kept within reach."""
    return np.diff(3 * np.arcsinh((values - column.mean()) / column.std() / 3))


def blended_anchors(
    column: np.ndarray, most_levels: int = MOST_LEVELS, unseen: float = UNSEEN
) -> np.ndarray:
    values, counts = np.unique(column, return_counts=True)
    below = np.cumsum(counts) - counts
    low, high = (below + 0.5) / len(column), (below + counts - 0.5) / len(column)
    width = _gaps(column, values)

    repeated = counts >= max(4, len(column) / 200)
    beside_repeat = repeated[:-1] | repeated[1:]
    between_clusters = (width > WIDE) & (
        np.minimum(high[:-1], 1 - low[1:]) * len(column) >= CLUSTER_ROWS
    )
    levels = (counts == 1).sum() < unseen * len(column) and len(values) <= most_levels
    jumps = np.append(levels | beside_repeat | between_clusters, False)
    keep = jumps | np.roll(jumps, 1) | (counts >= max(2, len(column) / 200))
    marks = ndtr(np.linspace(ndtri(low[0]), ndtri(high[-1]), QUANTILES))
    keep[np.searchsorted(high, marks).clip(max=len(values) - 1)] = True
    keep[[0, -1]] = True

    stretch = np.where(between_clusters & ~beside_repeat, GAP_SHARE, 1 - RANK_SHARE)
    linear = np.append(0, np.cumsum(stretch * width))
    starts, ends = RANK_SHARE * ndtri(low) + linear, RANK_SHARE * ndtri(high) + linear
    middles = RANK_SHARE * ndtri((low + high) / 2) + linear
    mean = np.average(middles, weights=counts)
    scale = max(0.6, np.average((middles - mean) ** 2, weights=counts) ** 0.5)
    shifted = [(part - mean) / scale for part in (starts, ends, linear)]
    return np.stack([values, *shifted, np.full(len(values), RANK_SHARE / scale), jumps])[:, keep]


def cluster_lows(column: np.ndarray) -> np.ndarray:
    """The least value of each of the column's clusters."""
    values, firsts = np.unique(column), [0]
    for first in (np.flatnonzero(_gaps(column, values) > WIDE) + 1).tolist():
        firsts += [first] if min(first - firsts[-1], len(values) - first) >= CLUSTER else []
    return values[firsts]


def has_clusters(column: np.ndarray) -> bool:
    """They make a direction thin only by lying far apart, which the flow does not blur."""
    return len(cluster_lows(column)) > 1


def clustered_anchors(column: np.ndarray) -> np.ndarray:
    """Each cluster is ranked by itself, so that it has a tail on the side of a gap too.

    Ranked together, a cluster's sparse rim would take almost no room in z. The least push would
    then carry a sample across the rim and the gap, to a row that is valid and like no real one.
    """
    lows = cluster_lows(column)
    if len(lows) == 1:
        return blended_anchors(column)
    owner = np.searchsorted(lows, column, side="right") - 1
    parts = [blended_anchors(column[owner == i]) for i in range(len(lows))]
    # Each part is centred on 0 with a spread of about 1, and they are laid 1 apart.
    centres = np.cumsum([0, *(a[2, -1] + 1 - b[1, 0] for a, b in pairwise(parts))])
    mean, scale = centres[owner].mean(), (1 + centres[owner].var()) ** 0.5
    for part, centre in zip(parts, centres, strict=True):
        part[1:4] += centre - mean
        part[1:5] /= scale
        part[5, -1] = part is not parts[-1]
    return np.concatenate(parts, 1)


def standard_anchors(mean: float, scale: float) -> np.ndarray:
    z = np.array([-1024.0, 0.0, 1024.0])
    return np.stack([mean + scale * z, z, z, z, np.ones(3), np.zeros(3)])


def locate(edges: Tensor, points: Tensor) -> Tensor:
    """For each row, the index of the last of its sorted `edges` at or below each point."""
    if torch.compiler.is_exporting():  # ONNX has no sorted search
        found = (edges[:, None, :] <= points[:, :, None]).sum(2)
    else:
        found = torch.searchsorted(edges, points.contiguous(), right=True)
    return (found - 1).clamp(0, edges.shape[1] - 2)


class Marginals(nn.Module):
    """The maps of k columns. All methods take and give float64 of shape (n, k)."""

    anchors: Tensor  # (fields, k, anchors), each column padded with copies of its last anchor

    def __init__(self, anchors: Tensor) -> None:
        super().__init__()
        self.register_buffer("anchors", anchors)

    @classmethod
    def fit(
        cls, columns: list[np.ndarray], make: Callable[[np.ndarray], np.ndarray]
    ) -> "Marginals":
        """Each of `columns` has at least two distinct values and no NaN. `make` gives its anchors."""
        parts = [make(column) for column in columns]
        size = 1 + max((part.shape[1] for part in parts), default=1)
        anchors = np.zeros((len(FIELDS), len(parts), size))
        for i, part in enumerate(parts):
            anchors[:, i] = np.pad(part, [(0, 0), (0, size - part.shape[1])], mode="edge")
        return cls(torch.from_numpy(anchors))

    def encode(self, columns: Tensor, draws: Tensor) -> Tensor:
        """`draws`, uniform on [0, 1], place each repeated value within its interval."""
        at = locate(self.anchors[0], columns.T)
        value, start, end, offset, weight, _ = (field.gather(1, at) for field in self.anchors)
        next_value, next_start = (field.gather(1, at + 1) for field in self.anchors[:2])
        share = ((columns.T - value) / (next_value - value)).nan_to_num(0).clamp(0, 1)
        low, high = (torch.special.ndtr((edge - offset) / weight) for edge in (start, end))
        tied = offset + weight * torch.special.ndtri(
            torch.lerp(low, high, 0.5 + FILL * (draws.T - 0.5))
        )
        return torch.where(share == 0, tied, torch.lerp(end, next_start, share)).T

    def decode(self, z: Tensor) -> Tensor:
        values, starts, ends, _, _, jumps = self.anchors.unbind()
        at = locate(starts, z.T)
        value, next_value, end = values.gather(1, at), values.gather(1, at + 1), ends.gather(1, at)
        gap = starts.gather(1, at + 1) - end
        share = torch.where(gap > 0, (z.T - end) / gap, 0).clamp(0, 1)
        share = torch.where(jumps.gather(1, at) > 0, share.round(), share)
        return torch.where(share == 1, next_value, value + share * (next_value - value)).T

    def slope(self, z: Tensor) -> Tensor:
        """A smoothed derivative of `decode`, which itself is flat on every repeated value."""
        return (self.decode(z + 0.25) - self.decode(z - 0.25)) / 0.5

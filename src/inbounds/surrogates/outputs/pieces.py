"""Learning a curve: its greatest value as the greatest of a few *pieces*, each of them smooth in the design.

max(stress) has a kink wherever another place takes the lead, and says nothing of the places that are about
to. So the points are divided into pieces, and each piece's own maximum is a quantity with a Gaussian process.
A limit on the whole is then a limit on each. A least value is treated alike, with its sign turned.

    n, m       calls, and bins of the axis. A curve of few points has a bin for each
    heights    (n, m) the greatest value in each bin, so that no spike is lost

There are two ways to divide the points, and the one that predicts left-out calls better is used:

    by place   bins that rise and fall together over the calls form a piece. It suits a stress field
    by peak    each local maximum is a piece, wherever it lies. It suits a resonance, whose peak moves
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.spatial.distance import cdist

from inbounds.domain.rules.reductions import CallOutputs, Reduction, Undefined
from inbounds.trials.entries import Results
from inbounds.trials.specification import Specification


@dataclass(slots=True)
class PieceSettings:
    most_bins: int = 512
    most_pieces: int = 48  # of one curve
    pieces_per_column: float = 1.5  # if that is more: each column can make one more limit bind
    alike: float = 1e-3  # 1 − the correlation of two bins that need no pieces of their own
    related: float = 0.1  # the same, of a bin that may join another's piece
    most_peaks: int = 4
    peak_advantage: float = 0.7  # the error by peak, over that by place, below which peaks are used


PIECES = PieceSettings()


class Division(Protocol):
    def pieces(self, heights: np.ndarray) -> np.ndarray:
        """(n, pieces)."""

    @property
    def keys(self) -> list[list[Hashable]]:
        """For each piece, what it is made of. The first stands for it."""


class ByPlace(NamedTuple):
    """`members` are the bins of each piece."""

    members: list[np.ndarray]

    @classmethod
    def of(cls, heights: np.ndarray, most: int) -> "ByPlace":
        """Greedy k-centre clustering by correlation, weighted towards the bins that may take the lead."""
        spreads = heights.std(0)
        varies = spreads > 1e-9 * abs(heights).max(0)
        shapes = (heights - heights.mean(0)) / np.where(varies, spreads, np.inf)
        # How far each bin lies below the lowest maximum of any call, in its own standard deviations
        lag = (heights.max(1).min() - heights.mean(0)) / np.where(varies, spreads, 1)
        weights, leaders = varies / (1 + lag.clip(0)) ** 2, list[int]()
        apart, owners = np.full(len(spreads), 2.0), np.full(len(spreads), -1)
        preference = 1 + 1e-6 * heights.mean(0).argsort().argsort()  # of equals, the highest
        while len(leaders) < most and (weights * apart).max() > PIECES.alike:
            leaders.append(int((weights * apart.clip(max=1) * preference).argmax()))
            own = 1 - shapes[:, leaders[-1]] @ shapes / len(shapes)
            owners[own < apart], apart = len(leaders) - 1, np.minimum(apart, own)
        owners[(apart > PIECES.related) | ~varies] = -1
        members = [
            np.append(leader, np.flatnonzero(owners == i)) for i, leader in enumerate(leaders)
        ]
        rest = (np.flatnonzero((owners < 0) & (varies == kind)) for kind in (True, False))
        return cls(members + [each for each in rest if len(each)])

    def pieces(self, heights: np.ndarray) -> np.ndarray:
        return np.column_stack([heights[:, each].max(1) for each in self.members])

    @property
    def keys(self) -> list[list[Hashable]]:
        return [each.tolist() for each in self.members]


def _peak_heights(heights: np.ndarray) -> np.ndarray:
    """−∞ but at the local maxima between the two ends."""
    inner = heights[:, 1:-1]
    return np.where((inner > heights[:, :-2]) & (inner >= heights[:, 2:]), inner, -np.inf)


class ByPeak(NamedTuple):
    """The two ends, and the highest `peaks` in the order of the axis."""

    peaks: int

    @classmethod
    def of(cls, heights: np.ndarray) -> "ByPeak":
        fewest = np.isfinite(_peak_heights(heights)).sum(1).min()
        return cls(int(np.clip(fewest, 1, PIECES.most_peaks)))

    def pieces(self, heights: np.ndarray) -> np.ndarray:
        peaks = _peak_heights(heights)
        highest = np.sort((-peaks).argsort(1)[:, : self.peaks], axis=1)
        found = np.take_along_axis(peaks, highest, 1)
        # A peak that has left the window is last seen at its end.
        found = np.where(np.isfinite(found), found, heights.max(1, keepdims=True))
        return np.column_stack([found, heights[:, [0, -1]]])

    @property
    def keys(self) -> list[list[Hashable]]:
        return [[("peak", i)] for i in [*range(self.peaks), "first", "last"]]


def _left_out_error(pieces: np.ndarray, coordinates: np.ndarray) -> float:
    """Of the greatest piece, by kernel ridge regression of each; over the lower half of the calls."""
    x = (
        (coordinates - coordinates.mean(0))
        / (coordinates.std(0) + 1e-12)
        / coordinates.shape[1] ** 0.5
    )
    kernel = 10 + x @ x.T + 0.1 * np.exp(-cdist(x, x, "sqeuclidean") / 4) + 1e-4 * np.eye(len(x))
    inverse, y = np.linalg.inv(kernel), np.log(pieces) if (pieces > 0).all() else pieces
    predicted = y - inverse @ (y - y.mean(0)) / inverse.diagonal()[:, None]
    top = y.max(1)
    errors = abs(predicted.max(1) - top)[top <= np.median(top)]
    return float(errors.mean() / (top.std() + 1e-300))


def _division(heights: np.ndarray, coordinates: np.ndarray) -> Division:
    columns = coordinates.shape[1]
    by_place = ByPlace.of(heights, max(PIECES.most_pieces, int(PIECES.pieces_per_column * columns)))
    if heights.shape[1] <= 2 * PIECES.most_peaks or len(heights) < columns + 3:
        return by_place
    by_peak = ByPeak.of(heights)
    errors = [_left_out_error(each.pieces(heights), coordinates) for each in (by_place, by_peak)]
    return by_peak if errors[1] < PIECES.peak_advantage * errors[0] else by_place


class Divider:
    """Divides the curves of some reductions. It keeps each one's bins, which the first call fixes."""

    def __init__(self) -> None:
        self._edges: dict[str, np.ndarray] = {}
        self.divisions: dict[str, Division] = {}

    def _binned(self, reduction: Reduction, call: CallOutputs) -> np.ndarray | None:
        try:
            axis, values = reduction.profile(call)
        except Undefined:
            return None
        axis, values = axis[np.isfinite(values)], reduction.sign * values[np.isfinite(values)]
        if not len(axis):
            return None
        some = np.linspace(0, len(axis) - 1, min(len(axis), PIECES.most_bins)).round().astype(int)
        edges = self._edges.setdefault(reduction.text, axis[some])
        heights = np.interp(edges, axis, values)  # for a bin that holds no point of this call
        np.maximum.at(heights, (np.searchsorted(edges, axis, "right") - 1).clip(0), values)
        return heights

    def _heights(
        self, reduction: Reduction, values: np.ndarray, results: Results
    ) -> tuple[np.ndarray, np.ndarray]:
        """The calls that have the curve, and their heights."""
        sources, found = (
            results.select([*filter(results.names.__contains__, reduction.sources)]),
            {},
        )
        for i in np.flatnonzero(np.isfinite(results.select([reduction.text]).outputs[:, 0])):
            if not reduction.first_curve(call := sources.call(i, values[i])):
                continue
            memo, edges = reduction.memo(call), self._edges.get(reduction.text)
            if edges is None or not np.array_equal(memo.get("edges", ()), edges):
                memo["heights"] = self._binned(reduction, call)
                memo["edges"] = self._edges.get(reduction.text, ())
            if memo["heights"] is not None:
                found[i] = memo["heights"]
        return np.array(list(found), int), np.array(list(found.values()))

    def divide(
        self,
        reductions: list[Reduction],
        values: np.ndarray,
        results: Results,
        coordinates: np.ndarray,
    ) -> None:
        """Choose the `divisions` anew. `coordinates` are those of the calls' designs."""
        self.divisions = {}
        for reduction in reductions:
            rows, heights = self._heights(reduction, values, results)
            if len(rows) > 1:
                self.divisions[reduction.text] = _division(heights, coordinates[rows])

    @property
    def counts(self) -> dict[str, int]:
        return {name: len(division.keys) for name, division in self.divisions.items()}

    @property
    def keys(self) -> list[list[Hashable]]:
        """For each piece of each reduction in turn; see `Division`."""
        each = self.divisions.items()
        return [[(name, key) for key in keys] for name, own in each for keys in own.keys]

    def pieces(
        self, specification: Specification, values: np.ndarray, results: Results
    ) -> np.ndarray:
        """(n, all the pieces), with NaN for a call that lacks the curve."""
        found = [values[:, :0]]
        for name, division in self.divisions.items():
            reduction, own = (
                specification.reductions[name],
                np.full((len(values), len(division.keys)), np.nan),
            )
            rows, heights = self._heights(reduction, values, results)
            if len(rows):
                own[rows] = reduction.sign * division.pieces(heights)
            found.append(own)
        return np.hstack(found)

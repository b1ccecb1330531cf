"""How the builds of a design scatter: tolerances on its columns, and inputs that nobody chooses.

Each has one standard normal *score*, so a row of scores turns a design into one build of it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from inbounds.domain.axis import Axis

DEVIATIONS = 3  # in a tolerance
SCORES = np.linspace(-6, 6, 241)  # at which a distribution's quantiles are kept
REACH = 3.0  # the scores between which an uncertain input has its range
SLOPE_SCORE = 2.0  # an output's slope in a variable is taken between minus and plus this score
BUILD_PRECISION = 0.01  # standard deviations: a build that is rounded by more is another build


class CentredNormal(NamedTuple):
    """A tolerance of ± three standard deviations. With `is_relative`, `deviation` is a share of the value.

    A `Band` could describe it too, but would round otherwise, and stored builds would not be recognised.
    """

    column: int
    deviation: float
    is_relative: bool

    def spread(self, cells: np.ndarray) -> np.ndarray:
        """The standard deviation round each of `cells`."""
        return self.deviation * (abs(cells) if self.is_relative else np.ones(cells.shape))

    def built(self, cells: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return cells + scores * self.spread(cells)

    def is_drawn_freely(self, cells: np.ndarray) -> np.ndarray:
        """Which cells of builds may be rounded a little, as no call is recognised by their value."""
        return np.ones(cells.shape, dtype=bool)

    @property
    def slope_scores(self) -> tuple[float, float]:
        return -SLOPE_SCORE, SLOPE_SCORE

    def describe(self) -> str:
        factor, unit = (100, " %") if self.is_relative else (1, "")
        return f"±{factor * DEVIATIONS * self.deviation:.6g}{unit}, normal, at three deviations"


class Band(NamedTuple):
    """A tolerance from `low` to `high`, both counted from the nominal value; normal, or uniform."""

    column: int
    low: float
    high: float
    is_relative: bool
    is_uniform: bool

    def _half_width(self, cells: np.ndarray) -> np.ndarray:
        return (
            (self.high - self.low) / 2 * (abs(cells) if self.is_relative else np.ones(cells.shape))
        )

    def spread(self, cells: np.ndarray) -> np.ndarray:
        return self._half_width(cells) / (3**0.5 if self.is_uniform else DEVIATIONS)

    def built(self, cells: np.ndarray, scores: np.ndarray) -> np.ndarray:
        across = 2 * ndtr(scores) - 1 if self.is_uniform else scores / DEVIATIONS  # ±1 at the ends
        middle = (self.high + self.low) / (self.high - self.low)
        return cells + (middle + across) * self._half_width(cells)

    def is_drawn_freely(self, cells: np.ndarray) -> np.ndarray:
        return np.ones(cells.shape, dtype=bool)

    @property
    def slope_scores(self) -> tuple[float, float]:
        return -SLOPE_SCORE, SLOPE_SCORE

    def describe(self) -> str:
        factor, unit = (100, " %") if self.is_relative else (1, "")
        shape = "uniform" if self.is_uniform else "normal, at three deviations"
        return f"{factor * self.high:+.6g}{unit} / {factor * self.low or -0.0:+.6g}{unit}, {shape}"


class Continuous(NamedTuple):
    """An uncertain input as its `quantiles` at `SCORES`, so that a run folder holds plain numbers."""

    column: int
    quantiles: list[float]

    def at(self, scores: Any) -> np.ndarray:
        return np.asarray(np.interp(scores, SCORES, self.quantiles))

    def spread(self, cells: np.ndarray) -> np.ndarray:
        return np.full(cells.shape, np.ptp(self.at([-1, 1])) / 2)

    def built(self, cells: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return self.at(scores)

    def is_drawn_freely(self, cells: np.ndarray) -> np.ndarray:
        return cells != self.at(0)

    @property
    def slope_scores(self) -> tuple[float, float]:
        return -SLOPE_SCORE, SLOPE_SCORE

    @property
    def axis(self) -> Axis:
        return Axis(*self.at([-REACH, REACH]).tolist())

    def describe(self) -> str:
        """A bounded distribution by its ends, and any other by where nearly all of it lies."""
        least, low, high, greatest = self.at([SCORES[0], -REACH, REACH, SCORES[-1]])
        if greatest - least < 1.1 * (high - low):
            least, greatest = np.round([least, greatest], 5 - math.floor(math.log10(high - low)))
            return f"from {least:.6g} to {greatest:.6g}, median {self.at(0):.6g}"
        return f"99.7 % from {low:.6g} to {high:.6g}, median {self.at(0):.6g}"


class Discrete(NamedTuple):
    """An uncertain input with separate `values`. `edges` are the scores at which the next one begins."""

    column: int
    values: list[float]
    edges: list[float]

    def at(self, scores: Any) -> np.ndarray:
        return np.asarray(np.array(self.values)[np.searchsorted(self.edges, scores)])

    @property
    def chances(self) -> np.ndarray:
        return np.diff(ndtr([-np.inf, *self.edges, np.inf]))

    @property
    def scores(self) -> np.ndarray:
        """For each value, the score in the middle of its share."""
        return ndtri(self.chances.cumsum() - self.chances / 2)

    def spread(self, cells: np.ndarray) -> np.ndarray:
        return np.full(cells.shape, np.diff(self.values).min())

    def built(self, cells: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return self.at(scores)

    def is_drawn_freely(self, cells: np.ndarray) -> np.ndarray:
        return np.zeros(cells.shape, dtype=bool)

    @property
    def slope_scores(self) -> tuple[float, float]:
        """They reach the values on either side of the median, however rare those are."""
        median = int(np.searchsorted(self.edges, 0))
        nearby = self.scores[max(0, median - 1) : median + 2]
        return min(-SLOPE_SCORE, nearby[0]), max(SLOPE_SCORE, nearby[-1])

    @property
    def axis(self) -> Axis:
        low, high = self.slope_scores
        is_count = all(value % 1 == 0 for value in self.values)
        least, greatest = self.at([min(low, -REACH), max(high, REACH)]).tolist()
        return Axis(least, greatest, step=float(is_count))

    def describe(self) -> str:
        low, high = self.axis.low, self.axis.high
        share = "" if [low, high] == [self.values[0], self.values[-1]] else "99.7 % "
        return f"{share}from {low:.6g} to {high:.6g} in steps, median {self.at(0):.6g}"


Uncertain = Continuous | Discrete
Scatter = CentredNormal | Band | Uncertain


def tolerance_from_json(saved: list[Any]) -> CentredNormal | Band:
    return Band(*saved) if len(saved) == len(Band._fields) else CentredNormal(*saved)


def uncertain_from_json(column: int, numbers: list[float], edges: Any = None) -> Uncertain:
    """Up to run folder 5, a count was stored by its quantiles, as any other input. It repeats them."""
    if edges is not None:
        return Discrete(column, numbers, edges)
    if any(number % 1 for number in numbers) or len(set(numbers)) > len(numbers) / 2:
        return Continuous(column, numbers)
    values, firsts = np.unique(numbers, return_index=True)
    return Discrete(
        column, values.tolist(), ((SCORES[firsts] + SCORES[firsts - 1])[1:] / 2).tolist()
    )

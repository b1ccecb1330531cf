"""The values that one column may take."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

ON_STEP = 1e-6  # of a step: so near a multiple is rounding error


@dataclass(frozen=True)
class Axis:
    """The values (see `schema`) that one column may take. A `step` of 0 allows any in the range.

    `choices` are the numbers to choose among, in rising order, if the column has a list of them.
    An `optional` column may also be empty.
    """

    low: float
    high: float
    log: bool = False
    step: float = 0.0
    choices: list[float] = field(default_factory=list)
    optional: bool = False

    @property
    def is_continuous(self) -> bool:
        return not self.step and not self.choices

    @property
    def step_count(self) -> float:
        """The steps from `low` to `high`, and at least 1."""
        return max(
            1, len(self.choices) - 1 if self.choices else (self.high - self.low) / (self.step or 1)
        )

    def next_to(self, value: float) -> list[float]:
        """The values one step or one choice below and above `value`, as far as the axis has them."""
        if self.choices:
            below, above = ([x for x in self.choices if sign * (x - value) > 0] for sign in (-1, 1))
            return [*below[-1:], *above[:1]]
        near = (float(f"{value + sign * self.step:.15g}") for sign in (-1, 1))
        return [each for each in near if self.low <= each <= self.high]

    def holds(self, cells: np.ndarray) -> np.ndarray:
        return self._takes(cells) | (np.isnan(cells) & self.optional)

    def between(self, low: float, high: float) -> "Axis | None":
        """The part from `low` to `high`; None if that leaves the axis, or holds none of its values."""
        if not self.low <= low <= high <= self.high:
            return None
        if self.choices:
            kept = [each for each in self.choices if low <= each <= high]
            return replace(self, low=kept[0], high=kept[-1], choices=kept) if kept else None
        if self.step:
            first = math.ceil((low - self.low) / self.step - ON_STEP)
            last = math.floor((high - self.low) / self.step + ON_STEP)
            low, high = (float(f"{self.low + self.step * k:.15g}") for k in (first, last))
        return replace(self, low=low, high=high) if low <= high else None

    def with_zero(self) -> "Axis":
        """As a sum sees an optional column."""
        is_on_step = self.step and abs(math.remainder(self.low, self.step)) < ON_STEP * self.step
        return Axis(min(self.low, 0), max(self.high, 0), step=self.step if is_on_step else 0.0)

    def _takes(self, cells: np.ndarray) -> np.ndarray:
        if self.choices:
            return np.isin(cells, self.choices)
        inside = (cells >= self.low) & (cells <= self.high)
        if not self.step:
            return inside
        nearest = self.low + self.step * ((cells - self.low) / self.step).round()
        return inside & np.isclose(cells, nearest, rtol=1e-14, atol=ON_STEP * self.step)

"""What a change to a design costs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from inbounds.domain.catalogue import part_features
from inbounds.domain.domain import Domain
from inbounds.errors import InboundsError

TINY = 1e-150  # stands in for what has no logarithm
TRIFLE = 0.006  # each changed column adds this share to the distance, so that idle ones stay put


@dataclass(frozen=True)
class Metric:
    """A column's unit is its range; over its logarithm, if it `is_log`.

    Another category, or a cell filled or emptied, is one unit. Two `parts` of a catalogue are as far
    apart as their properties' ranks are, in the root mean square.
    """

    units: np.ndarray
    is_log: np.ndarray
    is_category: np.ndarray
    parts: dict[int, np.ndarray]
    weights: np.ndarray
    few_changes: bool

    @classmethod
    def of(cls, domain: Domain, weights: Mapping[Any, float] | None, few_changes: bool) -> "Metric":
        (low, high), schema = domain.bounds, domain.schema
        chosen = np.ones(len(low))
        if not isinstance(weights, Mapping | None):
            raise InboundsError("weights takes a dict of columns and numbers, as in {'span': 3}.")
        for name, weight in (weights or {}).items():
            if not isinstance(weight, Real) or not 0 < float(weight) < math.inf:
                raise InboundsError(
                    f"The weight of {name!r} must be a number above 0, not {weight!r}."
                )
            chosen[schema.index(name)] = weight
        is_category = np.array([column.kind == "category" for column in schema.columns])
        is_log = np.array([axis.log for axis in domain.ranges])
        widths = np.where(
            is_log, np.log(np.divide(high, low, where=is_log, out=0 * low + 1)), high - low
        )
        parts = {
            i: np.hstack(part_features(column)[::2])
            for i, column in enumerate(schema.columns)
            if column.described
        }
        return cls(
            np.where(widths > 0, widths, 1.0), is_log, is_category, parts, chosen, few_changes
        )

    def _places(self, values: np.ndarray) -> np.ndarray:
        return (
            np.where(self.is_log, np.log(values.clip(TINY)), values)
            if self.is_log.any()
            else values
        )

    def steps(self, original: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """From `original` to each cell, in units."""
        return (self._places(rows) - self._places(original)) / self.units

    def moved(self, original: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The rows at `steps` from `original`."""
        change = steps * self.units
        scaled = original.clip(TINY) * np.exp((change * self.is_log).clip(max=-np.log(TINY)))
        return np.where(self.is_log & (steps != 0), scaled, original + change)

    def along(self, original: np.ndarray, row: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """For each of `shares`, the numbers so far on the way to `row`, with its categories."""
        found = self.moved(original, shares[:, None] * self.steps(original, row))
        return np.where(self.is_category | np.isnan(found), row, found)

    def changes(self, original: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The size of each cell's change, in units."""
        sizes = np.where(self.is_category, rows != original, abs(self.steps(original, rows)))
        for i, features in self.parts.items():
            before, after = (
                features[np.nan_to_num(x[..., i], nan=-1).astype(int)] for x in (original, rows)
            )
            sizes[..., i] *= (
                np.sqrt(np.square(after - before).mean(-1) + TRIFLE**2) if features.size else 1
            )
        is_empty, was_empty = np.isnan(rows), np.isnan(original)
        return np.where(is_empty | was_empty, is_empty != was_empty, sizes)

    def distance(self, original: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.changes(original, rows) * self.weights, axis=-1)

    def cost(self, original: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """With `few_changes`, the weights of the changed columns count first, and distance next."""
        distance, changed = self.distance(original, rows), self.changes(original, rows) > 0
        if self.few_changes:
            return changed @ self.weights + self.weights.min() * distance / (1 + distance)
        return distance * (1 + TRIFLE * changed.sum(-1))

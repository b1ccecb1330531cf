"""What a change to a design costs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from inbounds.domain.domain import Domain
from inbounds.errors import InboundsError

TRIFLE = 0.006  # each changed column adds this share to the distance, so that idle ones stay put


@dataclass(frozen=True)
class Metric:
    """A column's unit is its range, and another category, or a cell filled or emptied, is one unit."""

    units: np.ndarray
    is_category: np.ndarray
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
        return cls(np.where(high > low, high - low, 1.0), is_category, chosen, few_changes)

    def changes(self, original: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The size of each cell's change, in units."""
        sizes = np.where(self.is_category, rows != original, abs(rows - original) / self.units)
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

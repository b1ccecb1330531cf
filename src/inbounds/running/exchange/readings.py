"""Every value that has been told for one design, and the results that follow from them."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from inbounds.domain.curves import Curve
from inbounds.running.exchange.placing import is_rounding
from inbounds.trials.entries import Results, objects

FIRST = "1"  # the replicate of a value that names none


def _identical(a: float, b: float) -> bool:
    return a == b or (math.isnan(a) and math.isnan(b))


@dataclass
class Readings:
    """`told` holds, for each result and each of its replicates, the values that were told.

    More than one value is a contradiction. The result then counts as not measured, until corrected.
    """

    told: dict[str, dict[str, list[float]]] = field(default_factory=dict)

    @classmethod
    def of(cls, numbers: dict[str, float]) -> "Readings":
        return cls({name: {FIRST: [value]} for name, value in numbers.items()})

    @classmethod
    def from_json(cls, text: str) -> "Readings":
        return cls(json.loads(text))

    def to_json(self) -> str:
        return json.dumps(self.told)

    @property
    def runs(self) -> int:
        """How often the design was run."""
        return max([1, *map(len, self.told.values())])

    @property
    def disagree(self) -> bool:
        """Whether its replicates differ."""
        firsts = ([values[0] for values in each.values()] for each in self.told.values())
        return any(np.ptp(each) > 0 for each in firsts if each)

    def contradicted(self) -> list[str]:
        return [name for name, each in self.told.items() if any(len(v) > 1 for v in each.values())]

    def numbers(self) -> dict[str, float]:
        """Each result's mean over its replicates, which is NaN if any of them failed."""
        return {
            name: sum(values[0] for values in replicates.values()) / len(replicates)
            for name, replicates in self.told.items()
            if name not in self.contradicted()
        }

    def has_number(self, name: str) -> bool:
        return not np.isnan([x for each in self.told.get(name, {}).values() for x in each]).all()

    def add(
        self, name: str, replicate: str, value: float, judge: Callable[[dict[str, float]], int]
    ) -> None:
        """A value that repeats an earlier one, even rounded, adds nothing, unless `judge` says so."""

        def repeats(earlier: float) -> bool:
            rounded = is_rounding(value, earlier) or is_rounding(earlier, value)
            before, after = (self.numbers() | {name: each} for each in (earlier, value))
            return _identical(value, earlier) or (rounded and judge(before) == judge(after))

        if not replicate and name in self.numbers() and repeats(self.numbers()[name]):
            return
        earlier = self.told.get(name, {}).get(replicate or FIRST, [])
        if any(map(repeats, earlier)):
            return
        if len(earlier) == 1 and math.isnan(earlier[0]):  # a failed run that was tried again
            earlier = []
        self.told.setdefault(name, {})[replicate or FIRST] = [*earlier, value]

    def withdraw(self, name: str, replicate: str, value: float) -> None:
        """Make way for the correction `value`: of one replicate, or of all if it names none."""
        if replicate:
            self.told.get(name, {}).pop(replicate, None)
        elif not _identical(self.numbers().get(name, math.inf), value):
            self.told.pop(name, None)
        self.told = {name: replicates for name, replicates in self.told.items() if replicates}


def as_results(numbers: dict[str, float], curves: Mapping[str, Curve]) -> Results:
    """Among the `numbers`, a curve is its checksum."""
    own = {name: objects([curve]) for name, curve in curves.items() if name in numbers}
    return Results.of(pd.DataFrame(numbers, index=[0]))._replace(curves=own)

"""A result's curves, as tables."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from inbounds.domain.curves import curves_frame
from inbounds.errors import InboundsError, suggestion
from inbounds.files.storage import PathLike
from inbounds.files.writing import write_table
from inbounds.trials.entries import beside
from inbounds.trials.trials import Trials


class _NoSuchCurve(InboundsError, KeyError):
    __str__ = InboundsError.__str__


@dataclass(frozen=True, eq=False, repr=False)
class Curves(Mapping[str, pd.DataFrame]):
    """Each curve by its name, as a DataFrame whose labels are the axis.

    It has a row for each design; with cases, for each design in each case. Where calls have points of their
    own, it has all of those, and NaN where a call has none: `.iloc[0].dropna()` is one call's curve.
    """

    _calls: pd.DataFrame  # what tells the rows apart
    _curves: Mapping[str, np.ndarray]
    _numbers: pd.DataFrame  # for each row, its design's permanent number

    @classmethod
    def of_designs(cls, designs: np.ndarray, trials: Trials) -> "Curves":
        variation = trials.domain.variation
        calls = variation.in_every_case(designs[: None if trials.axes else 0])
        numbers = pd.DataFrame({"design": np.arange(len(calls)) // len(variation.cases)})
        cases = trials.schema.frame(calls).iloc[:, list(variation.case_columns)]
        told_apart = beside(cases, numbers).iloc[:, [-1, *range(len(cases.columns))]]
        return cls(told_apart, trials.by_call.stored(calls).curves, trials.numbers(calls))

    def labelled(self, labels: pd.Index) -> "Curves":
        """With `labels` in place of the designs' numbers."""
        own = {self._calls.columns[0]: labels[self._calls.iloc[:, 0]]}
        return replace(self, _calls=self._calls.assign(**own))

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._curves:
            raise _NoSuchCurve(f"There is no curve {name!r}. {suggestion(name, self)}")
        index = pd.MultiIndex.from_frame(self._calls)
        rows = index if index.nlevels > 1 else index.get_level_values(0).rename(None)
        return curves_frame(list(self._curves[name])).set_axis(rows)

    def __iter__(self) -> Iterator[str]:
        return iter(self._curves)

    def __len__(self) -> int:
        return len(self._curves)

    def __repr__(self) -> str:
        return f"Curves({', '.join(self)})"

    def table(self) -> pd.DataFrame:
        """A row for each point: its design and case, its `curve`, the place that it is `at`, its `value`."""
        known = [
            (i, name, curve)
            for name, curves in self._curves.items()
            for i, curve in enumerate(curves)
            if curve
        ]
        if not known:
            raise InboundsError("There are no curves to save.")
        rows, names, curves = zip(*known, strict=True)
        sizes = [len(curve.axis) for curve in curves]
        points = {
            "curve": np.repeat(names, sizes),
            "at": np.concatenate([curve.axis for curve in curves]),
            "value": np.concatenate([curve.values for curve in curves]),
        }
        calls, numbers = (
            each.iloc[np.repeat(rows, sizes)].reset_index(drop=True)
            for each in (self._calls, self._numbers)
        )
        return beside(calls, pd.DataFrame(points).join(numbers))

    def save(self, path: PathLike) -> None:
        """Write `table()` to a file such as `.csv`, `.xlsx` or `.parquet`."""
        write_table(self.table(), Path(path))

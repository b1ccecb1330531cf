"""The calls of a study, gathered by design: for a design that needs several of them to pass."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from inbounds.domain.rules.margins import margins
from inbounds.trials.entries import (
    CALLED,
    INVALID,
    UNKNOWN,
    VALID,
    Results,
    Source,
    among,
    row_keys,
)
from inbounds.trials.trials import Trials


@dataclass(frozen=True)
class Grid:
    """The allowed designs that have been run, oldest first, in each of today's cases.

    `states` and `runs` are (designs, cases). The `results` have a row for each of those cells, which
    is the mean of its runs. Builds are left out, and so are the points of curves.
    """

    designs: np.ndarray
    states: np.ndarray
    runs: np.ndarray
    results: Results

    @classmethod
    def of(cls, trials: Trials) -> "Grid":
        variation = trials.domain.variation
        with trials.lock:
            calls, passed = trials.entries(*CALLED, Source.GIVEN)
            kept = trials.domain.as_declared().allows_calls(calls) & ~trials.is_build(calls)
            calls, passed, found = calls[kept], passed[kept], trials.results(calls[kept])
        designs, places = variation.designs(calls), dict[bytes, int]()
        owners = np.array([places.setdefault(key, len(places)) for key in row_keys(designs)], int)
        shape = len(places), len(variation.cases)
        cells = owners * shape[1] + variation.nominal_case_index(calls)

        def total(each: np.ndarray) -> np.ndarray:
            sums = np.zeros((shape[0] * shape[1], *each.shape[1:]))
            np.add.at(sums, cells, each)
            return sums

        runs, counts = total(np.ones(len(calls))), total(found.measured)
        states = np.select([total(~passed) > 0, runs > 0], [INVALID, VALID], UNKNOWN)
        with np.errstate(invalid="ignore"):
            means = total(np.where(found.measured, found.outputs, 0)) / counts
        return cls(
            designs[np.unique(owners, return_index=True)[1]],
            states.reshape(shape),
            runs.reshape(shape).astype(int),
            Results(
                found.names,
                means,
                counts > 0,
                dict.fromkeys(found.curves, np.full(len(means), None)),
            ),
        )

    @property
    def verdicts(self) -> np.ndarray:
        """A design fails by any case, and passes by all."""
        is_failed, is_passed = (self.states == INVALID).any(1), (self.states == VALID).all(1)
        return np.select([is_failed, is_passed], [INVALID, VALID], UNKNOWN)

    def places(self, designs: np.ndarray) -> np.ndarray:
        """-1 for one that has not been run."""
        index = {key: i for i, key in enumerate(row_keys(self.designs))}
        return np.array([index.get(key, -1) for key in row_keys(designs)], dtype=int)

    def by_case(self, cells: np.ndarray) -> np.ndarray:
        """(designs, cases, ...), from an array with a row for each cell."""
        return cells.reshape(*self.states.shape, *cells.shape[1:])


def _worst(slack: np.ndarray) -> np.ndarray:
    """The case with the least `slack` (designs, cases), among those where it is known."""
    return np.where(np.isnan(slack), np.inf, slack.clip(max=1e300)).argmin(1)


class DesignTrials(Trials):
    """Trials with one entry for each design of a `grid`, at its worst. They are kept in memory alone.

    `objections` are further reasons to fail, each with the designs that have it. `figures` say more
    of each design.
    """

    def __init__(
        self,
        calls: Trials,
        grid: Grid,
        verdicts: np.ndarray,
        objections: dict[str, np.ndarray],
        figures: pd.DataFrame,
        costs: np.ndarray | None = None,
    ) -> None:
        """`costs` (designs, cases, aims) stand in for those of the grid's results."""
        super().__init__(calls.domain, calls.specification)
        self.grid, self._objections, self.names = grid, objections, grid.results.names
        self._calls, self.axes = calls, {name: calls.axes[name] for name in grid.results.curves}
        rows, results = self.domain.variation.in_every_case(grid.designs), grid.results
        self._is_run = grid.runs > 0
        self._costs = (
            grid.by_case(self.specification.costs(rows, results)) if costs is None else costs
        )
        slacks = self.specification.margins(rows, results)
        self._slacks = {
            text: grid.by_case(slack) for text, slack in slacks.items() if slack.shape[1]
        }
        self._broken = self.specification.broken(rows, results)
        governing, own = self._governing()
        self._figures = own.join(figures)

        is_told = among(grid.designs, self.domain.variation.designs(calls.rows(Source.TOLD)))
        sources = np.where(is_told, Source.TOLD, Source.ASKED)
        outputs = list(zip(*self._worst_outputs(governing), strict=True))
        is_own = among(grid.designs, self.domain.variation.designs(calls.own())).tolist()
        self._remember(grid.designs, verdicts, sources, outputs, is_own)
        self.revision, self.calls, self.own_calls = calls.revision, calls.calls, calls.own_calls

    @property
    def by_call(self) -> Trials:
        return self._calls

    def _governing(self) -> tuple[np.ndarray, pd.DataFrame]:
        """Each design's case with the least margin, as a share of how that margin varies."""
        count, variation = len(self.grid.designs), self.domain.variation
        failed = self.grid.by_case(self.grid.results.failed) | (self.grid.states == INVALID)
        cases = (2 * failed + self._is_run).argmax(1)
        if not count or not self._slacks or not variation.case_columns:
            return cases, pd.DataFrame(index=range(count))
        slacks = np.stack([each.min(2) for each in self._slacks.values()], 2)
        units = np.ma.median(
            abs(np.ma.masked_invalid(slacks.reshape(-1, len(self._slacks)))), axis=0
        )
        worst = _worst((slacks / units.filled(1).clip(1e-300)).reshape(count, -1))
        is_lost = self.grid.by_case(self.grid.results.failed).any(1)
        cases, rules = (
            np.where(is_lost, cases, worst // len(self._slacks)),
            worst % len(self._slacks),
        )
        table = self.schema.frame(variation.in_cases(self.grid.designs, cases))
        table = table.iloc[:, list(variation.case_columns)].add_prefix("governing_")
        return cases, table.assign(
            tightest_limit=np.array(list(self._slacks))[rules],
            margin=slacks[np.arange(count), cases, rules] + 0.0,  # not −0
        )

    def _worst_outputs(self, governing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each output in the worst case of the first aim or limit that names it, or else the governing."""
        slacks = [(text, slack.min(2)) for text, slack in self._slacks.items()]
        aims = [(aim.text, -self._costs[..., k]) for k, aim in enumerate(self.specification.aims)]
        cases = np.tile(governing[:, None], len(self.names))
        is_lost = self.grid.by_case(self.grid.results.failed).any(1)
        for text, slack in reversed([*aims, *slacks]):
            worst = np.where(is_lost, governing, _worst(np.where(self._is_run, slack, np.nan)))
            cases[:, np.isin(self.names, self.specification.outputs_of(text))] = worst[:, None]
        outputs, measured = (
            np.take_along_axis(self.grid.by_case(each), cases[:, None], 1)[:, 0]
            for each in self.grid.results[1:3]
        )
        for aim in self.specification.aims if self.domain.variation.case_weights else ():
            if aim.text in self.names:  # so that a table shows one value under that name
                k = self.specification.aims.index(aim)
                outputs[:, self.names.index(aim.text)] = (
                    aim.sign * self.costs(self.grid.designs)[:, k]
                )
        return outputs, measured

    def _of(self, values: np.ndarray, each: np.ndarray, missing: float) -> np.ndarray:
        blank = np.full((1, *each.shape[1:]), missing, each.dtype)
        return np.concatenate([each, blank])[self.grid.places(values)]

    def results_by_case(self, designs: np.ndarray) -> Results:
        """Of designs that have been run. Under noise they are the expected outputs."""
        cells = self.grid.by_case(np.arange(self.grid.states.size))
        return self.grid.results.at(cells[self.grid.places(designs)].ravel())

    def figures(self, values: np.ndarray) -> pd.DataFrame:
        return self._figures.reindex(self.grid.places(values)).reset_index(drop=True)

    def costs(self, values: np.ndarray) -> np.ndarray:
        """A case that a design lacks counts as the worst of its others."""
        is_unknown = np.isnan(self._costs) & ~self._is_run[..., None]
        worst = np.where(is_unknown, -np.inf, self._costs).max(1, keepdims=True)
        costs = self.domain.variation.over_cases(np.where(is_unknown, worst, self._costs))
        return self._of(values, costs, np.nan)

    def margins(self, values: np.ndarray) -> dict[str, np.ndarray]:
        calls, count = self.domain.variation.in_every_case(values), self.grid.states.shape[1]
        found = {
            text: self._of(values, np.fmin.reduce(slack, axis=1), np.nan)
            for text, slack in self._slacks.items()
        }
        for rule in self.domain.rules:
            slack = margins(rule, calls)
            found[rule.text] = slack.reshape(len(values), count, slack.shape[1]).min(1)
        return found

    def broken(self, values: np.ndarray) -> dict[str, np.ndarray]:
        found: dict[str, Any] = {
            text: self.grid.by_case(cells).any(1) for text, cells in self._broken.items()
        }
        return {
            text: self._of(values, each, False) for text, each in (found | self._objections).items()
        }

    def unknown(self, values: np.ndarray) -> np.ndarray:
        """Those that have not been run in any case."""
        values = super().unknown(values)
        return values[self.grid.places(values) < 0]

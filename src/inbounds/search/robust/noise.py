"""Noise: a design is judged by what the surrogate expects of it, and not by its luckiest run."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from inbounds.search.acquisition import costs_of
from inbounds.search.robust.criterion import Criterion, Judgement, Models
from inbounds.search.robust.posterior import CallPosterior
from inbounds.trials.designs import Grid
from inbounds.trials.entries import INVALID, UNKNOWN, VALID
from inbounds.trials.trials import Trials

CONFIDENCE = 0.95
DOUBTFUL = 0.5  # the chance of passing below which a design is not worth a repeat
MOST_RUNS = 8  # of one design in one case
DRAWS = 200
STD_INFLATION = 1.2  # see `CallPosterior`


class Noise(Criterion):
    caution = STD_INFLATION * float(ndtri(CONFIDENCE))
    stride = 0.25
    objection = "95 % confidence in the limits"
    meaning = (
        "Under noise, passing means that a design's expected outputs meet the rules with 95 % "
        "confidence. Its outputs and aims are expected values, and a single run may differ."
    )

    def __init__(self, trials: Trials) -> None:
        super().__init__(trials)
        self._grid, self._worths = Grid.of(trials), np.zeros((0, 0))

    def candidates(self, grid: Grid) -> Grid:
        """Only a solver's failure is taken at its word."""
        is_overruled = (grid.states == INVALID) & ~grid.by_case(grid.results.failed)
        return replace(grid, states=np.where(is_overruled, VALID, grid.states))

    def _intervals(self, posterior: CallPosterior) -> np.ndarray:
        """(2, designs, aims), of each aim over its cases."""
        specification, draws = posterior.model.specification, posterior.sampled(DRAWS, 0).draws
        assert draws is not None
        costs = costs_of(specification, posterior.calls, posterior.model.outputs(draws.mT))
        count = len(self.variation.cases)
        costs = self.variation.over_cases(
            costs.reshape(len(costs) // count, count, *costs.shape[1:])
        )
        return np.quantile(costs * [aim.sign for aim in specification.aims], [0.025, 0.975], axis=1)

    def judge(self, grid: Grid, models: Models) -> Judgement:
        aims, names = self.trials.specification.aims, grid.results.names
        outputs = grid.by_case(grid.results.outputs.copy())
        chances = np.full(grid.runs.shape, np.nan)
        ends = np.full((2, len(grid.designs), len(aims)), np.nan)
        for places, model in models:
            posterior = CallPosterior.of(
                model, self.variation.in_every_case(grid.designs[places]), STD_INFLATION
            )
            chances[places] = posterior.holds(model.limits.all_rules).reshape(len(places), -1)
            ends[:, places] = self._intervals(posterior)
            for name, expected in zip(model.limits.names, posterior.outputs().T, strict=True):
                cells = expected.reshape(len(places), -1)
                outputs[places, :, names.index(name)] = np.where(grid.runs[places], cells, np.nan)
        confidence = np.where(grid.runs, chances, 1).min(1)
        verdicts = np.select(
            [confidence >= CONFIDENCE, confidence < DOUBTFUL], [VALID, INVALID], UNKNOWN
        )
        figures = {
            f"expected_{aim.text}_{word}": ends[side, :, k]
            for k, aim in enumerate(aims)
            for side, word in enumerate(("low", "high"))
        }
        is_open = (grid.runs > 0) & (grid.runs < MOST_RUNS) & ~(chances >= CONFIDENCE)
        self._grid, self._worths = grid, is_open * np.nan_to_num(1 - chances, nan=1.0)
        results = grid.results._replace(outputs=outputs.reshape(grid.results.outputs.shape))
        table = pd.DataFrame(figures | {"confidence": confidence, "runs": grid.runs.sum(1)})
        return Judgement(replace(grid, results=results), verdicts, table)

    def calls(self, designs: np.ndarray, count: int) -> np.ndarray:
        """A repeat in the case that is most in doubt; or, of a leader that one run has made, in any."""
        places = self._grid.places(designs)
        runs, worths = self._grid.runs[places], self._worths[places]
        if self.trials.specification.aims:
            worths = worths + 1e-3 * (runs.max(1, keepdims=True) == 1) * runs
        wanted = np.flatnonzero(worths.max(1, initial=0) > 0)[:count]
        calls = self.variation.in_cases(designs[wanted], worths[wanted].argmax(1))
        while (is_known := self.trials.states(calls) != UNKNOWN).any():
            calls[is_known] = self.variation.next_repeat(calls[is_known])
        return calls

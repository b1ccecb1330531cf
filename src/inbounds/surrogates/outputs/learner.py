"""Gathering a simulator's answers, old and new, for the regression."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from inbounds.surrogates.cheap.discrepancy import Sample
from inbounds.surrogates.cheap.fusion import Corrected
from inbounds.surrogates.outputs.limits import Limits
from inbounds.surrogates.outputs.pieces import Divider
from inbounds.surrogates.outputs.regression import (
    Calls,
    CheapRows,
    Minimise,
    Regression,
    as_numbers,
)
from inbounds.surrogates.outputs.surrogate import OutputSurrogate, zca_matrix
from inbounds.surrogates.surrogate import LEARNING_TIME, Effort, Evidence, Learner, LearningTask
from inbounds.training import loop
from inbounds.training.run import Run
from inbounds.trials.entries import INVALID, Results
from inbounds.trials.specification import Specification

LEAST_ROWS = 12  # solved ones, for each output that a rule names
MOST_ROWS = 50_000  # the newest
DIVIDED_ROWS = 300  # the newest, by which curves are divided into pieces


def minimiser(run: Run, part: int) -> Minimise:
    """The training loop, for a surrogate. `part` tells apart the randomness of each lesson."""

    def minimise(module: nn.Module, loss: Callable[[], Tensor], steps: int, rate: float) -> None:
        own = replace(run, curves={})  # these losses are on no one scale
        seconds = LEARNING_TIME * run.clock.left()
        loop.train(module, loss, own, "critic", steps, rate, seconds=seconds, part=part)

    return minimise


class OutputLearner(Learner):
    kind, calibrated = "outputs", True
    cuts = (0.175,)
    tilt_power = 2.0  # a power of 1 takes a third more calls, for no more spread

    def __init__(self, task: LearningTask) -> None:
        super().__init__(task)
        self._regression: Regression | None = None
        self._rows_seen = self._divided_at = 0
        self._divider = Divider()

    @classmethod
    def suits(cls, task: LearningTask) -> bool:
        return task.specification.has_outputs

    def _minimise(
        self, module: nn.Module, loss: Callable[[], Tensor], steps: int, rate: float
    ) -> None:
        minimiser(self.task.run, self._rows_seen)(module, loss, steps, rate)

    def _regression_for(
        self, specification: Specification, values: np.ndarray, results: Results
    ) -> Regression:
        """The same one as before, which keeps what it has learned, unless its quantities must change.

        They do for a new output; and curves are divided anew each time that the calls have doubled.
        """
        task, old = self.task, self._regression
        is_outgrown = old and old.limits.divisible and len(values) >= 2 * self._divided_at
        if old and old.limits.names == specification.names and not is_outgrown:
            return old
        if task.divides_curves:
            divisible = list(Limits(specification).divisible.values())
            newest = slice(-DIVIDED_ROWS, None)
            places = task.encoding.places(values[newest])
            self._divider.divide(divisible, values[newest], results.at(newest), places)
        self._divided_at = len(values)
        typical = task.features(task.examples[:MOST_ROWS]).cpu()
        whiten, units = zca_matrix(typical, task.schema.numeric), task.encoding.log_units()
        limits = Limits(specification, self._divider.counts)
        self._regression = Regression(limits, whiten, units, self._minimise)
        return self._regression

    def learn(self, evidence: Evidence, effort: Effort) -> OutputSurrogate | None:
        task, (values, states, results, cheap) = self.task, evidence
        self._rows_seen = len(values)
        failed = results.failed | ((states == INVALID) & ~results.measured.any(1))
        known = results.number_names if results.outputs.size else task.earlier.number_names
        if task.earlier.names:
            examples = task.examples[: len(task.earlier.outputs)]
            earlier = task.specification.reduced(examples, task.earlier)
            values, results = np.concatenate([examples, values]), earlier.followed_by(results)
            failed = np.append(earlier.failed, failed)
        named = known if task.outputs is None else task.outputs
        named = [name for name in named if name not in results.curves]
        specification = task.specification.naming(named, results.axes)
        values, failed = values[-MOST_ROWS:], failed[-MOST_ROWS:]
        results = specification.reduced(values, results.at(slice(-MOST_ROWS, None)))
        wanted = results.select(specification.wanted or specification.names).outputs[~failed]
        real, counts = len(values), (~np.isnan(wanted)).sum(0)
        if cheap:
            more = cheap.results.select(specification.wanted or specification.names).outputs
            counts += (counts > 0) * (~np.isnan(more)).sum(0)
            values, results = (
                np.concatenate([values, cheap.values]),
                results.followed_by(cheap.results),
            )
        if not wanted.shape[1] or counts.min() < LEAST_ROWS:
            return None
        regression = self._regression_for(specification, values, results)
        outputs = results.select(specification.names).outputs
        pieces = self._divider.pieces(specification, values, results)
        quantities = regression.limits.measure(values, outputs, pieces)
        # The calls of one design in many circumstances repeat some outputs, as those on a bound do.
        is_piled = task.encoding.piles_on_bounds or task.schema.designs != task.schema
        bounded = values if is_piled else values[:, :0]
        calls = Calls(task.features(values[:real]), bounded[:real], quantities[:real], failed)
        if not cheap:
            return regression.fit(calls, effort)
        x = cheap.inputs(values)
        real_y, cheap_y = (
            as_numbers(quantities[part], regression.limits, bounded[part])[0]
            for part in (slice(real), slice(real, None))
        )
        newest_first = Sample(x[:real][::-1], real_y[:, ::-1])
        kept, y, discrepancy = Corrected.of(newest_first, Sample(x[real:], cheap_y))
        stds = discrepancy.std(Sample(x[real:][kept], y))
        return regression.fit(calls, effort, CheapRows(task.features(cheap.values[kept]), y, stds))

    @classmethod
    def restore(
        cls,
        config: dict[str, Any],
        tensors: dict[str, Tensor],
        specification: Specification,
        device: torch.device,
    ) -> OutputSurrogate:
        specification = specification.naming(config["outputs"], config.get("axes"))
        return OutputSurrogate(Limits(specification, config.get("pieces")), config, tensors)

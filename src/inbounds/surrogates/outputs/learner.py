"""Gathering a simulator's answers, old and new, for the regression."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from inbounds.surrogates.outputs.limits import Limits
from inbounds.surrogates.outputs.regression import Calls, Minimise, Regression
from inbounds.surrogates.outputs.surrogate import OutputSurrogate, zca_matrix
from inbounds.surrogates.surrogate import LEARNING_TIME, Effort, Evidence, Learner, LearningTask
from inbounds.training import loop
from inbounds.training.run import Run
from inbounds.trials.entries import INVALID
from inbounds.trials.specification import Specification

LEAST_ROWS = 12  # solved ones, for each output that a rule names
MOST_ROWS = 50_000  # the newest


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
        self._rows_seen = 0

    @classmethod
    def suits(cls, task: LearningTask) -> bool:
        return task.specification.has_outputs

    def _minimise(
        self, module: nn.Module, loss: Callable[[], Tensor], steps: int, rate: float
    ) -> None:
        minimiser(self.task.run, self._rows_seen)(module, loss, steps, rate)

    def _regression_for(self, specification: Specification) -> Regression:
        """The same one as before, which keeps what it has learned, unless an output is new."""
        if self._regression is None or self._regression.limits.names != specification.names:
            task = self.task
            typical = task.features(task.examples[:MOST_ROWS]).cpu()
            whiten, units = zca_matrix(typical, task.schema.numeric), task.encoding.log_units()
            self._regression = Regression(Limits(specification), whiten, units, self._minimise)
        return self._regression

    def learn(self, evidence: Evidence, effort: Effort) -> OutputSurrogate | None:
        task, (values, states, results) = self.task, evidence
        known = results.names or task.earlier.names if task.outputs is None else task.outputs
        specification = task.specification.naming(known)
        names, self._rows_seen = specification.names, len(values)
        outputs = results.select(names).outputs
        failed = results.failed | ((states == INVALID) & ~results.measured.any(1))
        if task.earlier.names:
            values = np.concatenate([task.examples[: len(task.earlier.outputs)], values])
            outputs = np.concatenate([task.earlier.select(names).outputs, outputs])
            failed = np.append(task.earlier.failed, failed)
        wanted = outputs[~failed][:, [names.index(name) for name in specification.wanted or names]]
        if not names or (~np.isnan(wanted)).sum(0).min() < LEAST_ROWS:
            return None
        regression = self._regression_for(specification)
        values, outputs, failed = (each[-MOST_ROWS:] for each in (values, outputs, failed))
        quantities = regression.limits.measure(values, outputs)
        # The calls of one design in many circumstances repeat some outputs, as those on a bound do.
        is_piled = task.encoding.piles_on_bounds or task.schema.designs != task.schema
        bounded = values if is_piled else values[:, :0]
        return regression.fit(Calls(task.features(values), bounded, quantities, failed), effort)

    @classmethod
    def restore(
        cls,
        config: dict[str, Any],
        tensors: dict[str, Tensor],
        specification: Specification,
        device: torch.device,
    ) -> OutputSurrogate:
        return OutputSurrogate(Limits(specification.naming(config["outputs"])), config, tensors)

"""Gathering a simulator's answers, old and new, for the regression."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor, nn

from inbounds.checking.ledger.entries import INVALID
from inbounds.checking.specification import Specification
from inbounds.data.encodings.box import BoxEncoding
from inbounds.data.schema import Schema
from inbounds.surrogates.outputs.limits import Limits
from inbounds.surrogates.outputs.regression import Calls, Regression
from inbounds.surrogates.outputs.surrogate import OutputSurrogate, whitening
from inbounds.surrogates.surrogate import LEARNING_TIME, Care, Evidence, Learner, Setting
from inbounds.training.loop import train

LEAST_ROWS = 12  # solved ones, for each output that a rule names
MOST_ROWS = 50_000  # the newest


class OutputLearner(Learner):
    kind, calibrated = "outputs", True
    cuts = (0.175,)
    tilt_power = 2.0  # a power of 1 takes a third more calls, for no more spread

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._regression: Regression | None = None
        self._rows_seen = 0

    @classmethod
    def suits(cls, setting: Setting) -> bool:
        return bool(setting.limits or setting.aims)

    def _minimise(
        self, module: nn.Module, loss: Callable[[], Tensor], steps: int, rate: float
    ) -> None:
        run = replace(self.setting.run, curves={})  # these losses are on no one scale
        seconds = LEARNING_TIME * run.clock.left()
        train(module, loss, run, "critic", steps, rate, seconds=seconds, part=self._rows_seen)

    def _regression_for(self, specification: Specification) -> Regression:
        """The same one as before, which keeps what it has learned, unless an output is new."""
        if self._regression is None or self._regression.limits.names != specification.names:
            setting = self.setting
            typical = setting.features(setting.examples[:MOST_ROWS]).cpu()
            self._regression = Regression(
                Limits(specification), whitening(typical, setting.schema.numeric), self._minimise
            )
        return self._regression

    def learn(self, evidence: Evidence, care: Care) -> OutputSurrogate | None:
        setting, (values, states, results) = self.setting, evidence
        known = setting.outputs or results.names or setting.earlier.names
        specification = Specification(setting.limits, setting.schema, known, setting.aims)
        names, self._rows_seen = specification.names, len(values)
        outputs = results.select(names).outputs
        failed = results.failed | ((states == INVALID) & ~results.measured.any(1))
        if setting.earlier.names:
            values = np.concatenate([setting.examples[: len(setting.earlier.outputs)], values])
            outputs = np.concatenate([setting.earlier.select(names).outputs, outputs])
            failed = np.append(setting.earlier.failed, failed)
        wanted = outputs[~failed][:, [names.index(name) for name in specification.wanted]]
        if (~np.isnan(wanted)).sum(0).min() < LEAST_ROWS:
            return None
        regression = self._regression_for(specification)
        values, outputs, failed = (each[-MOST_ROWS:] for each in (values, outputs, failed))
        quantities = regression.limits.measure(values, outputs)
        bounded = values if isinstance(setting.encoding, BoxEncoding) else values[:, :0]
        return regression.fit(Calls(setting.features(values), bounded, quantities, failed), care)

    @classmethod
    def restore(
        cls, config: dict[str, Any], tensors: dict[str, Tensor], schema: Schema, limits: list[str]
    ) -> OutputSurrogate:
        specification = Specification(limits, schema, config["outputs"])
        return OutputSurrogate(Limits(specification), config, tensors)

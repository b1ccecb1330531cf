"""The part of a report that needs a simulator: which limits bind, and how good predictions are."""

from typing import Any

import numpy as np

from inbounds.generator.sampler import Sampler
from inbounds.trials.trials import CHECK, Trials


class OutputReport:
    """For `samples` and those of the `plain` flow, which are among the `trials`.

    `sets` are the plain flow's rows and the model's, each with their outputs. `expected` (3, n, k) holds
    the predicted means, their deviations and the truth, for the outputs that surrogate and simulator share.
    """

    def __init__(
        self, sampler: Sampler, trials: Trials, plain: np.ndarray, samples: np.ndarray
    ) -> None:
        self._trials, self.names = trials, trials.number_names
        self.axes = trials.axes
        lawful = [rows[trials.domain.allows(rows)] for rows in (plain, samples)]
        self.sets = [(rows, trials.results(rows).select(self.names).outputs) for rows in lawful]
        self.shared, self.expected = list[str](), np.zeros((3, 0, 0))
        if self.names and sampler.surrogate:
            names, means, spreads = sampler.predictor.outputs(lawful[1])
            self.shared = [name for name in names if name in self.names]
            own, theirs = (
                [each.index(name) for name in self.shared] for each in (names, self.names)
            )
            self.expected = np.stack([means[:, own], spreads[:, own], self.sets[1][1][:, theirs]])

    def rule_failures(self) -> dict[str, tuple[int, int]]:
        if not self.names:
            return {}
        before, after = (self._trials.failures(rows) for rows, _ in self.sets)
        return {
            text: (int(before[text].sum()), int(after[text].sum()))
            for text in before
            if text != CHECK
        }

    def predictions(self) -> dict[str, dict[str, Any]]:
        """Each output's median error, and the share of errors within two predicted deviations."""
        found = {}
        for name, (mean, spread, truth) in zip(
            self.shared, self.expected.transpose(2, 0, 1), strict=True
        ):
            if (solved := np.isfinite(truth)).any():
                errors = np.abs(mean - truth)[solved]
                found[name] = {
                    "error": float(np.median(errors)),
                    "covered": float(np.mean(errors <= 2 * spread[solved])),
                }
        return found

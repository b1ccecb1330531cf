"""The part of a report that needs a simulator: which limits bind, and how good predictions are."""

from typing import Any

import numpy as np

from inbounds.checking.oracle import Oracle
from inbounds.data.rules import all_hold
from inbounds.evaluation import output_plots, plots
from inbounds.evaluation.obstacles import failures
from inbounds.evaluation.pictures import Picture
from inbounds.generator.prediction import expected_outputs
from inbounds.generator.sampler import Sampler


class OutputReport:
    """For `samples` and those of the `plain` flow, which `oracle` has judged."""

    def __init__(
        self, sampler: Sampler, oracle: Oracle, plain: np.ndarray, samples: np.ndarray
    ) -> None:
        self._sampler, self._specification, self._names = (
            sampler,
            oracle.specification,
            oracle.ledger.names,
        )
        lawful = [rows[all_hold(oracle.rules, rows)] for rows in (plain, samples)]
        self._results = [(rows, oracle.ledger.results(rows)) for rows in lawful]
        self._sets = [(rows, results.outputs) for rows, results in self._results]
        self._shared, self._expected = list[str](), np.zeros((3, 0, 0))
        if self._names:
            names, means, spreads = expected_outputs(sampler, lawful[1])
            self._shared = [name for name in names if name in self._names]
            own, theirs = (
                [each.index(name) for name in self._shared] for each in (names, self._names)
            )
            self._expected = np.stack([means[:, own], spreads[:, own], self._sets[1][1][:, theirs]])

    def rule_failures(self) -> dict[str, tuple[int, int]]:
        if not self._specification or not self._names:
            return {}
        before, after = (failures(self._specification, *rows) for rows in self._results)
        return {text: (int(before[text].sum()), int(after[text].sum())) for text in before}

    def predictions(self) -> dict[str, dict[str, Any]]:
        """Each output's median error, and the share of errors within two predicted deviations."""
        found = {}
        for name, (mean, spread, truth) in zip(
            self._shared, self._expected.transpose(2, 0, 1), strict=True
        ):
            if (solved := np.isfinite(truth)).any():
                errors = np.abs(mean - truth)[solved]
                found[name] = {
                    "error": float(np.median(errors)),
                    "covered": float(np.mean(errors <= 2 * spread[solved])),
                }
        return found

    def pictures(self) -> list[Picture]:
        if not self._names:
            return []
        figure = output_plots.limits_figure(self._sampler, self._names, *self._sets)
        caption = "Grey is the plain flow, blue is this model, and red lines are the limits."
        found = [("Outputs against limits", caption, plots.as_data_uri(figure))]
        if self._shared and self._expected.size:
            figure = output_plots.predictions_figure(
                self._shared, self._expected[0], self._expected[2]
            )
            caption = (
                "Fresh samples: the critic's prediction across, and the simulator's answer up."
            )
            found.append(("Predicted against simulated", caption, plots.as_data_uri(figure)))
        return found

"""What `calibrate` returns."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from inbounds.asking.ending import Ending, Status
from inbounds.reports.best import Best
from inbounds.reports.binding import binding
from inbounds.reports.curve_plots import case_names, thinned
from inbounds.reports.found import MakeModel, calls_when_found, gather
from inbounds.reports.parameters import Uncertainty
from inbounds.reports.scene import cells_of, progress_of
from inbounds.search.goals.calibration import Calibration, Evaluated
from inbounds.trials.entries import beside, unused_name
from inbounds.wording import shown

Verdict = tuple[str, str, str]
AIM = "sum_of_squares"
EDGE = 1e-3  # of a range
MOST_NAMED = 6


@dataclass(frozen=True)
class Calibrated(Best):
    """The designs that were run and keep the rules, the best match to the measurements first.

    `aims` has each one's sum of squares; over the standard deviations, if any are known or there are several
    outputs. `settled` says that the fit has converged.

    Attributes:
        parameters: A row for each column: its `value`, its `std`, and the `low` and `high` ends of a 95 %
            interval. The last three are NaN if the fit has not converged.
        correlation: Between the free parameters.
        residuals: A row for each measured point: its `output`, case and place `at` on the axis; what was
            `measured` and `simulated`; the `residual`, which is the second less the first; and its `std`.
    """

    parameters: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    correlation: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    residuals: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    _cautions: list[Verdict] = field(default_factory=list, repr=False)

    title = "The calibration"

    def _progress(self) -> str:
        if not len(self.aims):
            return f"No design passed in {self._cost}"
        return f"Reached a sum of squares of {self.aims.iloc[0, 0]:.6g} in {self._cost}"

    def _findings(self) -> list[Verdict]:
        if not len(self.aims):
            return [("poor", self._heading(), self._ending)]
        told = (
            f"{name} = {shown(value)}" + (f" ± {std:.2g}" if std > 0 else "")
            for name, value, std in self.parameters[["value", "std"]].itertuples()
        )
        meaning = " Each ± is one standard deviation." if (self.parameters["std"] > 0).any() else ""
        return [
            ("good" if self.settled else "fair", self._heading(), f"{'; '.join(told)}.{meaning}"),
            *self._cautions,
        ]

    def _tables(self) -> dict[str, list[list[str]]]:
        def lines(table: pd.DataFrame, header: list[str], form: str) -> list[list[str]]:
            def text(cell: Any) -> str:
                return (
                    "unknown"
                    if pd.isna(cell)
                    else format(cell, form)
                    if isinstance(cell, float)
                    else str(cell)
                )

            return [
                header,
                *([str(name), *map(text, cells)] for name, *cells in table.itertuples()),
            ]

        header = ["Parameter", "Value", "Standard deviation", "95 % interval from", "to"]
        own = {"Parameters": lines(self.parameters, header, ".6g")}
        if self.correlation.notna().any(axis=None):
            own["Correlations"] = lines(self.correlation, ["", *map(str, self.correlation)], ".3f")
        return own | super()._tables()

    def to_dict(self) -> dict[str, Any]:
        def by_row(table: pd.DataFrame) -> dict[str, Any]:
            return {
                str(name): dict(zip(map(str, table), cells_of(row.infer_objects()), strict=True))
                for name, row in table.iterrows()
            }

        own = {"parameters": by_row(self.parameters), "correlation": by_row(self.correlation)}
        return super().to_dict() | own | {"cautions": [f"{a}. {b}" for _, a, b in self._cautions]}


def _residuals_table(goal: Calibration, residuals: np.ndarray, design: np.ndarray) -> pd.DataFrame:
    misfit, variation = goal.misfit, goal.job.problem.variation
    cases = np.concatenate([[each.case] * len(each.values) for each in misfit.series])
    calls = variation.in_every_case(design[None])[cases]
    table = pd.DataFrame(
        {
            "output": misfit.names,
            "at": np.concatenate([each.at for each in misfit.series]),
            "measured": misfit.measured,
            "simulated": misfit.measured + residuals,
            "residual": residuals,
            "std": misfit.stds(residuals, len(goal.parameters)),
        }
    )
    return beside(goal.trials.schema.frame(calls).iloc[:, list(variation.case_columns)], table)


def _uncertainty(goal: Calibration, fits: Evaluated, has_converged: bool) -> Uncertainty:
    parameters, design = goal.parameters, fits.designs[fits.best]
    names = [
        name
        for name, free in zip(goal.trials.schema.names, parameters.is_free, strict=True)
        if free
    ]
    values = pd.Series(design[parameters.is_free], names)
    freedom = fits.residuals.shape[1] - len(values) if goal.misfit.pools else np.inf
    if not has_converged or freedom < 1:
        return Uncertainty.unknown(values)
    jacobian = goal.model(fits, fits.best).predict(fits.u[fits.best])[1][:-1]
    return Uncertainty.of(values, jacobian, parameters.units(design), freedom)


def _on_intervals(
    goal: Calibration, fits: Evaluated, found: Uncertainty, ending: Ending, has_converged: bool
) -> Iterator[Verdict]:
    if not has_converged:
        cause = {
            Status.QUERIES: "The calls ran out before the fit had converged. Ask again with more calls.",
            Status.TIME: "The time ran out before the fit had converged. Ask again.",
            Status.WAITING: "The fit has not converged yet.",
        }.get(ending.status, "The outputs are too rough, or fail too often, near the best design.")
        yield "fair", "The intervals are unknown", cause
    elif found.table["std"].isna().all():
        cause = (
            "There are too few measurements to estimate their errors from. Give errors (--error)."
        )
        yield "fair", "The intervals are unknown", cause
    widths = abs(goal.parameters.units(fits.designs[fits.best]))
    if len(vague := found.table.index[found.table.high - found.table.low > widths]):
        text = "The interval is wider than the range. Measure something else, or fix it with given."
        yield "poor", f"The measurements do not determine {', '.join(map(str, vague))}", text
    if pairs := found.alike()[:MOST_NAMED]:
        told = "; ".join(f"{a} and {b} have a correlation of {value:.4f}" for a, b, value in pairs)
        text = f"{told}. A change in one is nearly made up for by the other."
        yield "fair", "Some parameters cannot be told apart", text


def _on_the_fit(goal: Calibration, fits: Evaluated, rules: list[str]) -> Iterator[Verdict]:
    parameters, misfit = goal.parameters, goal.misfit
    u, residuals = fits.u[fits.best], fits.residuals[fits.best]
    names = np.array(goal.trials.schema.names, object)[parameters.is_free]
    if len(at_edge := names[abs(u - parameters.ends).min(0) < EDGE]):
        text = "The best fit may lie beyond it, and the intervals do not allow for that. Widen the range."
        yield "fair", f"At the edge of its range: {', '.join(map(str, at_edge))}", text
    if rules:
        yield (
            "fair",
            "Held back by a rule",
            f"The fit touches {'; '.join(rules)}. The intervals ignore that.",
        )
    for name, lagged in ({} if goal.is_exact(fits) else misfit.autocorrelations(residuals)).items():
        factor = ((1 + lagged) / max(1e-3, 1 - lagged)) ** 0.5
        text = (
            f"Neighbouring residuals have a correlation of {lagged:.2f}, so the model misses something or "
            f"the errors are not independent. The intervals are too narrow, perhaps {factor:.0f} times."
        )
        yield "fair", f"The residuals of {name} have a pattern", text
    if unused := list(dict.fromkeys(goal.measurements.unused)):
        text = f"{', '.join(unused)}. A column counts if it has the name of an output or of a case."
        yield "none", "Columns of numbers that were passed over", text
    if excess := misfit.excess(residuals, len(parameters)):
        text = f"They are {excess:.2g} times as large, so the intervals are too narrow."
        yield "fair", "The residuals exceed the stated errors", text


def _with_measurements(
    plots: list[dict[str, Any]], goal: Calibration, residuals: np.ndarray
) -> Iterator[dict[str, Any]]:
    """Each curve's plot with its measured points, and then one of its `residuals` (designs, m)."""
    series, cases = goal.misfit.series, case_names(goal.trials)
    measured = {
        (each.name, cases[each.case]): (each, part)
        for each, part in zip(series, goal.misfit.by_series(residuals), strict=True)
    }
    for plot in plots:
        residual_lines = defaultdict[int, list[Any]](list)
        for i, lines in plot["lines"].items():
            for line in lines:
                if (key := (plot["name"], line["case"])) in measured:
                    each, part = measured[key]
                    line["measured"] = thinned(each.at, each.values)
                    own = {
                        "points": thinned(each.at, part[i]),
                        "zero": thinned(each.at[[0, -1]], np.zeros(2)),
                    }
                    residual_lines[i].append(
                        own | {"limits": [], "tightest": [], "case": line["case"]}
                    )
        yield plot
        if residual_lines:
            name, logs = f"simulated less measured {plot['name']}", [plot["logs"][0], False]
            yield plot | {"name": name, "logs": logs, "lines": dict(residual_lines)}


def _tightest_rule(goal: Calibration, fits: Evaluated) -> list[str]:
    """That with the least margin at the best design, as a share of how that margin varies."""
    shares = {
        text: np.nanmin(slack[fits.best] / (np.nanstd(slack, axis=0) + 1e-300))
        for text, slack in goal.trials.margins(fits.designs).items()
        if slack.shape[1]
    }
    return sorted(shares, key=shares.__getitem__)[:1]


def report_calibration(goal: Calibration, ending: Ending, model: MakeModel) -> Calibrated:
    fits, trials = goal.fits(), goal.trials
    if not fits or not fits.passes.any():
        ending = (
            Ending(Status.EXHAUSTED, "No design gave outputs that keep the rules.")
            if ending.status == Status.FOUND
            else ending
        )
        found = gather(trials.schema.no_values(), 0, ending, goal, model)
        return Calibrated(**vars(found), aims=pd.DataFrame({AIM: []}), binding=[], improving=False)
    misfit, best = goal.misfit, fits.residuals[fits.best]
    goal.job.remark(*dict.fromkeys(goal.measurements.notes))
    is_unweighted = len(set(misfit.names)) == 1 and bool(misfit.pools)
    sums = np.square(fits.residuals / (1 if is_unweighted else misfit.stds(best))).sum(1)
    listed = np.flatnonzero(fits.passes)
    listed = listed[np.lexsort([sums[listed], listed != fits.best])]
    designs, has_converged = (
        fits.designs[listed],
        goal.plan(fits, np.arange(len(sums))).has_converged,
    )
    uncertainty = _uncertainty(goal, fits, has_converged)
    bound = binding(designs[:1], trials, goal.learning.places)
    rules = [
        rule.text
        for rule in [*trials.specification.rules, *trials.domain.rules]
        if rule.text in bound
    ]
    rules = rules or (
        _tightest_rule(goal, fits) if has_converged and goal.is_held_back(fits) else []
    )
    cautions = [
        *_on_intervals(goal, fits, uncertainty, ending, has_converged),
        *_on_the_fit(goal, fits, rules),
    ]

    has_ended = has_converged and ending.status in (Status.QUERIES, Status.EXHAUSTED)
    found = gather(
        designs, len(designs), Ending(Status.FOUND) if has_ended else ending, goal, model
    )
    scene, aim = found._scene, unused_name(AIM, found._scene["designs"])
    calls, so_far = (
        calls_when_found(fits.designs[fits.passes], trials),
        np.minimum.accumulate(sums[fits.passes]),
    )
    scene |= progress_of(
        "The best against calls", {"best": (calls, np.log10(so_far + 1e-300))}, f"log₁₀ of {aim}"
    )
    scene |= {"aims": [aim], "designs": {aim: cells_of(pd.Series(sums[listed]))} | scene["designs"]}
    scene["plots"] = list(_with_measurements(scene["plots"], goal, fits.residuals[listed]))
    values = trials.schema.designs.frame(designs[:1]).iloc[0].infer_objects()
    table = uncertainty.table.reindex(values.index).assign(value=values)
    table.loc[~table.index.isin(uncertainty.table.index), "std"] = 0.0  # a column that is fixed
    return Calibrated(
        **vars(replace(found, _scene=scene)),
        aims=pd.DataFrame({aim: sums[listed]}),
        binding=bound,
        improving=not has_converged,
        settled=has_converged,
        parameters=table,
        correlation=uncertainty.correlation,
        residuals=_residuals_table(goal, best, designs[0]),
        _cautions=cautions,
    )

"""What the page draws of curves, as JSON values: each with its limits and its tightest points."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from inbounds.domain.curves import Curve
from inbounds.domain.rules.bounds import bounds
from inbounds.domain.rules.reductions import CallOutputs, Reduction, Undefined
from inbounds.trials.trials import Trials
from inbounds.wording import shown

MOST_DESIGNS, MOST_LINES = 60, 400  # in a page
MOST_POINTS = 400  # of a line
DECADES = 100  # the ratio of the greatest to the least from which an axis may be logarithmic


def thinned(axis: np.ndarray, values: np.ndarray) -> list[list[float | None]]:
    """The two, with each stretch's least and greatest value alone, so that a spike stays. A gap is None."""
    kept = np.arange(len(axis))
    if len(axis) > MOST_POINTS:
        finite, stretches = np.nan_to_num(values), np.array_split(kept, MOST_POINTS // 2)
        ends = [each[[finite[each].argmin(), finite[each].argmax()]] for each in stretches]
        kept = np.unique(np.concatenate([*ends, kept[[0, -1]]]))
    return [
        [float(f"{x:.6g}") if np.isfinite(x) else None for x in each[kept]]
        for each in (axis, values)
    ]


def suits_logarithm(numbers: np.ndarray) -> bool:
    """Whether they are positive, span decades, and lie more evenly in their logarithms."""
    numbers = numbers[np.isfinite(numbers)]
    if not len(numbers) or (low := numbers.min()) <= 0 or (high := numbers.max()) < DECADES * low:
        return False
    return bool(np.median(numbers) < (low + high) / 10)


def _with_values(call: CallOutputs, name: str, values: np.ndarray) -> CallOutputs:
    curve = replace(call.curves[name], values=values, memo={})
    return call._replace(curves={**call.curves, name: curve})


def _limit_line(reduction: Reduction, bound: float, call: CallOutputs, name: str) -> list[Any]:
    """The values of the curve `name` at which each point would just meet the `bound`.

    One Newton step finds them, whatever the form of the rule. A point that it does not solve is a gap.
    """
    curve, (axis, profile) = call.curves[name], reduction.profile(call)
    inside, step = (
        np.isin(curve.axis, axis),
        1e-6 * (np.nan_to_num(abs(curve.values), posinf=0).max() or 1),
    )
    limit = curve.values.copy()
    slopes = (reduction.profile(_with_values(call, name, curve.values + step))[1] - profile) / step
    limit[inside] += (bound - profile) / slopes
    missed = abs(reduction.profile(_with_values(call, name, limit))[1] - bound)
    is_solved = missed <= 1e-3 * abs(profile - bound) + abs(slopes) * step
    return thinned(axis, np.where(is_solved, limit[inside], np.nan))


def _limits_on(name: str, trials: Trials) -> Iterator[tuple[str, Reduction, float]]:
    """The rules that bound the curve `name` from one side, each with its reduction and its value."""
    specification = trials.specification
    for rule in specification.rules:
        for bound in bounds(rule):
            reduction = specification.reductions.get(bound.quantity)
            if reduction and reduction.sign and name in reduction.sources[:1]:
                yield rule.text, reduction, bound.value


def _line(
    call: CallOutputs, name: str, limits: list[tuple[str, Reduction, float]]
) -> dict[str, Any]:
    curve, drawn, tightest = call.curves[name], [], []
    for text, reduction, bound in limits:
        if np.isnan((found := reduction(call)).where):
            continue
        value = float(np.interp(found.where, curve.axis, curve.values))
        slack = float(np.nan_to_num(reduction.sign * (bound - found.value)))
        tightest.append(
            {"rule": text, "at": float(found.where), "value": np.nan_to_num(value), "slack": slack}
        )
        try:
            with np.errstate(all="ignore"):
                drawn.append(_limit_line(reduction, bound, call, name))
        except Undefined:
            continue
    return {"points": thinned(curve.axis, curve.values), "limits": drawn, "tightest": tightest}


def case_names(trials: Trials) -> list[str]:
    variation = trials.domain.variation
    calls = variation.in_every_case(np.zeros((1, len(trials.schema.columns))))
    cases = trials.schema.frame(calls).iloc[:, list(variation.case_columns)]
    return [
        ", ".join(f"{name} = {shown(cells[i])}" for name, cells in cases.items())
        for i in range(len(calls))
    ]


def curve_plots(designs: np.ndarray, first: list[int], trials: Trials) -> list[dict[str, Any]]:
    """A plot for each curve. It has the lines of the designs `first`, and of as many others as fit."""
    if not trials.axes:
        return []
    variation, cases = trials.domain.variation, case_names(trials)
    room = min(MOST_DESIGNS, max(1, MOST_LINES // len(cases) // len(trials.axes)))
    places = list(dict.fromkeys([*first, *range(len(designs))]))[:room]
    calls = variation.in_every_case(designs[places])
    results, plots = trials.by_call.stored(calls), []
    for name, along in trials.axes.items():
        limits, lines = list(_limits_on(name, trials)), dict[int, list[Any]]()
        curves: list[Curve] = []
        for i, curve in enumerate(results.curves[name]):
            if curve and not np.isnan(curve.checksum):
                line = _line(results.call(i, calls[i]), name, limits)
                lines.setdefault(places[i // len(cases)], []).append(
                    line | {"case": cases[i % len(cases)]}
                )
                curves.append(curve)
        logs = [suits_logarithm(each) for c in curves[:1] for each in (c.axis, c.values)]
        plots += (
            [{"name": name, "along": along or "point", "logs": logs, "lines": lines}]
            if lines
            else []
        )
    return plots

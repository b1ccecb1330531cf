"""The pictures of a report. They use no global Matplotlib state, and show a user's text as text."""

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from inbounds.domain.schema import Schema

REAL, GENERATED, FAILED = "#8a8f98", "#2563b0", "#dc1e1e"
MOST_LABELS = 8  # of categories on one axis
MOST_BARS = 30  # a column with no more values gets a bar for each
FEW_VALUES = 4  # a column with no more makes a dull scatter plot
LEAST_FAILING = 3  # rows, to tell where failures sit
MAX_COLUMNS = 60


def shown(name: Any, most: int = 28) -> str:
    text = " ".join(str(name).split())
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def grid(count: int, columns: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(width * columns, height * rows))
    figure.subplots_adjust(
        0.65 / width / columns,
        0.55 / height / rows,
        1 - 0.2 / width / columns,
        1 - 0.35 / height / rows,
        0.35,
        0.6,
    )
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=7)
        panel.locator_params(nbins=4)
    return figure, panels


def _label_dates(axis: Any, schema: Schema, i: int) -> None:
    if schema.columns[i].kind == "date":
        axis.set_major_formatter(lambda seconds, _: str(np.datetime64(int(seconds), "s"))[:10])
        axis.get_major_locator().set_params(nbins=2)


def columns_figure(
    schema: Schema, real: np.ndarray, samples: np.ndarray, valid: np.ndarray
) -> Figure:
    columns = schema.columns[:MAX_COLUMNS]
    figure, panels = grid(len(columns), 4, 2.4, 1.7)
    for i, (column, panel) in enumerate(zip(columns, panels, strict=True)):
        both = np.concatenate([real[:, i], samples[:, i]])
        both = both[~np.isnan(both)]
        panel.set_title(shown(column.name), fontsize=9)
        panel.set_yticks([])
        if not len(both):
            continue
        levels = np.unique(both)
        if column.kind == "category":
            edges = np.arange(len(column.levels) + 1) - 0.5
            if len(column.levels) <= MOST_LABELS:
                panel.set_xticks(
                    range(len(column.levels)),
                    [shown(level, 36 // len(column.levels)) for level in column.levels],
                )
        elif len(levels) <= MOST_BARS:
            half = np.diff(levels).min() / 2 if len(levels) > 1 else max(0.5, abs(levels[0]) / 10)
            edges = np.linspace(
                levels[0] - half,
                levels[-1] + half,
                min(60, round(np.ptp(levels) / half / 2) + 1) + 1,
            )
        else:
            low, high = np.quantile(both, [0.002, 0.998])
            edges = (
                np.linspace(low, high, 31) if high > low else np.linspace(levels[0], levels[-1], 31)
            )
        for rows, total, colour, fill in (
            (real, len(real), REAL, True),
            (samples, len(samples), GENERATED, False),
            (samples[~valid], len(samples), FAILED, True),
        ):
            shares = np.histogram(rows[~np.isnan(rows[:, i]), i], edges)[0] / total
            panel.stairs(
                shares, edges, color=colour, fill=fill, alpha=0.45 if colour == REAL else 1
            )
        _label_dates(panel.xaxis, schema, i)
    return figure


def telling_pairs(
    schema: Schema, real: np.ndarray, samples: np.ndarray, valid: np.ndarray, count: int = 6
) -> list[tuple[int, int]]:
    """Pairs that are strongly related, related differently in the samples, or where failures sit."""
    varied = [
        i
        for i, c in enumerate(schema.columns[:200])
        if c.kind != "category" and len(np.unique(real[:, i])) > FEW_VALUES
    ]
    ranks = [pd.DataFrame(rows[:2_000, varied]).rank(pct=True) for rows in (real, samples)]
    before, after = (each.corr().fillna(0).to_numpy() for each in ranks)
    failing = ranks[1][~valid[:2_000]]
    shift = (failing.mean() - 0.5).abs().fillna(0).to_numpy()
    if len(failing) < LEAST_FAILING:
        shift = np.zeros_like(shift)
    interest = np.abs(before) + 3 * np.abs(before - after) + 2 * (shift[:, None] + shift)
    pairs = sorted(itertools.combinations(range(len(varied)), 2), key=lambda pair: -interest[pair])
    return [(varied[a], varied[b]) for a, b in pairs[:count]]


def scatter(panel: Axes, real: np.ndarray, samples: np.ndarray, valid: np.ndarray) -> None:
    """Two-column points: real in grey, generated in blue, violations in red on top."""
    layers = [
        (real, 7, REAL, 0.5),
        (samples[valid], 4, GENERATED, 0.6),
        (samples[~valid], 10, FAILED, 1),
    ]
    for points, size, colour, alpha in layers:
        panel.scatter(points[:1_500, 0], points[:1_500, 1], size, colour, alpha=alpha, linewidths=0)


def pairs_figure(
    schema: Schema,
    pairs: list[tuple[int, int]],
    real: np.ndarray,
    samples: np.ndarray,
    valid: np.ndarray,
) -> Figure:
    figure, panels = grid(len(pairs), 3, 3.2, 2.7)
    figure.subplots_adjust(hspace=0.3)
    for (a, b), panel in zip(pairs, panels, strict=True):
        scatter(panel, real[:, [a, b]], samples[:, [a, b]], valid)
        panel.set_xlabel(shown(schema.names[a]), fontsize=9)
        panel.set_ylabel(shown(schema.names[b]), fontsize=9)
        _label_dates(panel.xaxis, schema, a)
        _label_dates(panel.yaxis, schema, b)
    return figure


def curves_figure(curves: dict[str, list[float]]) -> Figure:
    figure, panels = grid(len(curves), 4, 2.4, 2.0)
    for (name, points), panel in zip(curves.items(), panels, strict=True):
        estimate = name == "violations"
        panel.plot(
            range(1, len(points) + 1), points, color=GENERATED, marker="o" if estimate else ""
        )
        panel.set_title(
            "estimated violation rate" if estimate else f"loss of the {shown(name)}", fontsize=9
        )
        panel.set_xlabel("round kept" if estimate else "steps / 50", fontsize=8)
        if estimate and min(points) > 0:
            panel.set_yscale("log")
            panel.minorticks_off()
    return figure

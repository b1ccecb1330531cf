"""Pictures of a simulator's outputs: against their limits, against predictions, and over calls."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from inbounds.generator.evaluation.plots import FAILED, GENERATED, MAX_COLUMNS, REAL, grid, shown
from inbounds.generator.sampler import Sampler
from inbounds.surrogates.outputs.limits import Limits
from inbounds.trials.specification import Specification

Simulated = tuple[np.ndarray, np.ndarray]  # values, and their outputs


def _bins(behind: np.ndarray, ahead: np.ndarray, limits: list[float]) -> np.ndarray:
    """A long tail `behind` is cut off, or it would squeeze the rows `ahead` into one bar."""
    far, near = (np.quantile(each, [0.01, 0.99]) if len(each) else each for each in (behind, ahead))
    ends = np.append(near, limits)
    if len(ahead) and (span := np.ptp(ends)):
        far = far.clip(ends.min() - 2 * span, ends.max() + 2 * span)
    return np.histogram_bin_edges(np.append(ends, far), 30)


def limits_figure(
    sampler: Sampler, names: list[str], axes: dict[str, str], behind: Simulated, ahead: Simulated
) -> Figure:
    """Each quantity's distribution in two sets of rows; those with a limit come first."""
    limits = Limits(Specification(sampler.limits, sampler.schema, names, axes=axes))
    edges, sets = limits.edges(), [limits.measure(*rows) for rows in (behind, ahead)]
    order = sorted(range(limits.size), key=lambda k: k not in edges)[:MAX_COLUMNS]
    figure, panels = grid(len(order), 4, 2.4, 1.7)
    for k, panel in zip(order, panels, strict=True):
        panel.set_title(shown(limits.label(k)), fontsize=9)
        panel.set_yticks([])
        columns = [each[np.isfinite(each[:, k]), k] for each in sets]
        bins = _bins(columns[0], columns[1], edges.get(k, []))
        for cells, colour in zip(columns, (REAL, GENERATED), strict=True):
            shares = np.histogram(cells, bins)[0] / max(1, len(cells))
            panel.stairs(
                shares, bins, color=colour, fill=colour == REAL, alpha=0.45 if colour == REAL else 1
            )
        for edge in edges.get(k, []):
            panel.axvline(edge, color=FAILED, linewidth=1)
    return figure


def predictions_figure(names: list[str], predicted: np.ndarray, simulated: np.ndarray) -> Figure:
    figure, panels = grid(min(len(names), MAX_COLUMNS), 4, 2.4, 2.2)
    for name, x, y, panel in zip(names, predicted.T, simulated.T, panels, strict=False):
        panel.scatter(x[:1_000], y[:1_000], 5, GENERATED, alpha=0.6, linewidths=0)
        panel.axline((middle := np.median(x), middle), slope=1, color=REAL, linewidth=1)
        panel.set_title(shown(name), fontsize=9)
    return figure


def draw_progress(panel: Axes, calls: np.ndarray, total: int, rate: float | None) -> None:
    """`calls` are those spent when each design was found, and `rate` is rejection's."""
    counts = np.arange(len(calls) + 2).clip(max=len(calls))
    panel.step(np.r_[0, calls, total], counts, where="post", color=GENERATED, label="inbounds")
    if rate:
        panel.plot(
            [0, total],
            [0, total * rate],
            color=REAL,
            linestyle="--",
            label="plain flow with rejection",
        )
    panel.set(xlabel="calls", ylabel="verified designs")
    panel.legend(frameon=False, loc="upper left")
    panel.spines[["top", "right"]].set_visible(False)

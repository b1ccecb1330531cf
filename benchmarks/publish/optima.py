"""The tables and plots of `optimize` and its peers."""

from collections import defaultdict
from statistics import median

import numpy as np
from matplotlib.figure import Figure

from benchmarks.problems.optima import LARGE, OURS, SET_ASIDE, TUNED
from benchmarks.publish.formatting import RESULTS, Row, medians, read, table
from benchmarks.suites.optima import best_known
from examples import xfoil

SOLVERS = {
    "inbounds": ("inbounds", "#2563b0"),
    "optuna": ("Optuna", "#dc1e1e"),
    "botorch": ("BoTorch", "#e69500"),
    "slsqp": ("SLSQP", "#2a9d55"),
    "nsga2": ("NSGA-II", "#8a8f98"),
}
TITLES = {
    "weld": "Welded beam, 4 columns",
    "reducer": "Speed reducer, 7, mixed",
    "car": "Car side impact, 11, mixed",
    "weld-front": "Welded beam, 4, two aims",
    "spring": "Spring, 3",
    "vessel": "Pressure vessel, 4, mixed",
    "cantilever": "Cantilever, 10",
    "truss-10": "10-bar truss",
    "truss-72": "72-bar truss",
    "brake": "Disc brake, 4, two aims",
    "steps": "Stepped cantilever, 20 columns, 21 limits",
    "truss-120": "120-bar truss",
    "wind-farm": "Wind farm, 30 columns, 91 limits",
    "amplifier": "Amplifier, 10",
    "airfoils": "Airfoils, 18, a table",
    "frames": "Frames, 37, a mixed table",
}
CALLS = {name: calls for name, (_, calls) in (SET_ASIDE | TUNED | LARGE).items()} | OURS
WIDE = "Stepped cantilever, 64 columns, 40 limits"
NEAR = 0.01


def _runs(task: str) -> dict[str, list[Row]]:
    runs = defaultdict(list)
    for key, row in read("optima", f"{task}/").items():
        runs[key.partition("/")[0]].append(row)
    return {solver: runs[solver] for solver in SOLVERS if runs[solver]}


def _area(points: np.ndarray) -> float:
    """That which points of two aims dominate, up to 1.1 in each."""
    area, ceiling = 0.0, 1.1
    for x, y in sorted(map(tuple, points)):
        if x < 1.1 and y < ceiling:
            area, ceiling = area + (1.1 - x) * (ceiling - y), y
    return area


def gaps_of(task: str) -> dict[str, np.ndarray]:
    """(seeds, calls): the share by which the best so far misses the best known. NaN once stopped."""
    runs, reference = _runs(task), best_known(read("best-known"), task)
    known = np.array(
        reference + [s[1:] for each in runs.values() for r in each for s in r["steps"]]
    )

    def gap(points: list[list[float]]) -> float:
        if not points:
            return np.inf
        if known.shape[1] == 1:
            return (min(points)[0] - known.min()) / abs(known.min())
        low, extent = np.min(reference, axis=0), np.ptp(reference, axis=0)
        return 1 - _area((points - low) / extent) / _area((known - low) / extent)

    def curve(run: Row) -> list[float]:
        found = np.full(CALLS[task], np.inf)
        for count, step in enumerate(run["steps"], 1):
            found[step[0] - 1 :] = gap([each[1:] for each in run["steps"][:count]])
        found[run["queries"] :] = np.nan
        return found

    return {solver: np.array(list(map(curve, each))) for solver, each in runs.items()}


def calls_to_arrive(gaps: np.ndarray) -> float:
    return median(np.append(np.flatnonzero(each <= NEAR), np.inf)[0] + 1 for each in gaps)


def _outcome(gaps: np.ndarray) -> str:
    """The calls to come within `NEAR`; or else the gap at the last call."""
    if np.isfinite(calls := calls_to_arrive(gaps)):
        return f"{calls:.0f}"
    last = int((~np.isnan(gaps)).sum(1).min())
    gap = median(gaps[:, last - 1])
    return f"*{f'{100 * gap:.1f} %' if np.isfinite(gap) else 'none'} at {last}*"


def _thinking(ours: list[Row], theirs: list[Row]) -> str:
    """Over the calls that both made."""
    if not (tens := min(len(run["seconds_by_tens"]) for run in [*ours, *theirs])):
        return ""
    own, other = (median(r["seconds_by_tens"][tens - 1] for r in runs) for runs in (ours, theirs))
    return f"{own:.0f} s, {other:.0f} s, at {10 * tens}"


def _table(tasks: list[str]) -> str:
    lines = [["", *(name for name, _ in SOLVERS.values()), "Thinking: inbounds, Optuna"]]
    lines.append(["---"] * len(lines[0]))
    for task in tasks:
        gaps, runs = gaps_of(task), _runs(task)
        cells = [f"{_outcome(gaps[s])} ({len(gaps[s])})" if s in gaps else "" for s in SOLVERS]
        timed = {"inbounds", "optuna"} <= set(runs)
        lines.append(
            [TITLES[task], *cells, _thinking(runs["inbounds"], runs["optuna"]) if timed else ""]
        )
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _airfoils() -> str:
    lines = [
        "| | NeuralFoil | XFOIL | Examples that are nearer the mean |",
        "| --- | --- | --- | --- |",
    ]
    runs = _runs("airfoils").get("inbounds", [])
    for run in runs[:1]:
        lines.append(f"| Best example | {run['neuralfoil'][0]} | {run['xfoil'][0]} | |")
    for seed, run in enumerate(runs):
        cells = run["neuralfoil"][1], run["xfoil"][1] or "no convergence"
        lines.append(
            f"| Seed {seed} | {cells[0]} | {cells[1]} | {100 * run['nearer_examples']:.0f} % |"
        )
    return "\n".join(lines)


def _growth() -> str:
    if not (run := read("thinking").get("30-columns")):
        return "Not measured."
    seconds, spans = run["seconds_by_tens"], [(5, 20), (20, 50), (50, 100), (100, 200)]
    rates = [
        f"{(seconds[b - 1] - seconds[a - 1]) / (10 * (b - a)):.2f} s from {10 * a:,} to {10 * b:,}"
        for a, b in spans
    ]
    return (
        f"Thinking for each call is {', '.join(rates)} calls. The peak is {run['peak_mib']:,.0f} MiB, "
        f"and the result is {100 * run['above_optimum']:.2f} % above the optimum."
    )


def optima() -> dict[str, str]:
    return {
        "optima-aside": _table(list(SET_ASIDE)),
        "optima-tuned": _table([*TUNED, *OURS]),
        "optima-large": _table(list(LARGE)),
        "optima-airfoils": _airfoils(),
        "optima-growth": _growth(),
        "repairs": table(
            [(TITLES.get(name, WIDE), row) for name, row in medians("repairs").items()],
            "Designs=designs:n; Mended=mended:n; Calls=queries:n; inbounds=inbounds:2; "
            "Nearest example=nearest:2; Bisection=bisection:2; Optuna=optuna:2; Seeds=seeds:n",
        ),
    }


def plot_optima() -> None:
    figure = Figure(figsize=(12, 12), layout="constrained")
    panels = figure.subplots(5, 4).ravel()
    for (task, title), panel in zip(TITLES.items(), panels, strict=False):
        for solver, gaps in gaps_of(task).items():
            name, colour = SOLVERS[solver]
            # A seed that has stopped keeps its gap while the others go on.
            held = np.fmin.accumulate(gaps, axis=1)[:, ~np.isnan(gaps).all(0)]
            calls = np.arange(held.shape[1]) + 1
            panel.plot(calls, np.median(held, 0).clip(1e-4), color=colour, label=name)
        panel.axhline(NEAR, color="black", linewidth=0.5, linestyle=":")
        panel.set_title(title, fontsize=10)
        panel.set(yscale="log", ylim=(8e-5, 10), xlim=(0, CALLS[task]), xlabel="calls")
    for panel in panels[len(TITLES) :]:
        panel.axis("off")
    panels[len(TITLES)].legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.supylabel("gap to the best known")
    runs = _runs("airfoils").get("inbounds", [])
    shapes = [run["shapes"][0] for run in runs[:1]] + [run["shapes"][1] for run in runs]
    for i, (upper, lower) in enumerate(zip(*xfoil.surfaces(np.array(shapes)), strict=True)):
        colour = SOLVERS["inbounds" if i else "nsga2"][1]
        panels[-1].fill_between(xfoil.CHORD, lower - 0.22 * i, upper - 0.22 * i, color=colour, lw=0)
    panels[-1].set(aspect=1, title="The best example, and ours")
    figure.savefig(RESULTS / "optima.png", dpi=80)

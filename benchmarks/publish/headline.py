"""The README's one table of results."""

from statistics import median

import numpy as np

from benchmarks.peers import published
from benchmarks.publish.designs import set_aside_rows
from benchmarks.publish.formatting import Row, medians, read
from benchmarks.publish.optima import calls_to_arrive, gaps_of

Line = tuple[str, str, str]  # the task, ours, and what it is compared with


def _percent(share: float) -> str:
    return f"{100 * share:.2g} %"


def _about(count: float) -> str:
    return f"{float(f'{count:.2g}'):,.0f}"


def _seeds(runs: list[Row]) -> str:
    return " (one seed)" * (len(runs) == 1)


def _worst(runs: list[Row], *keys: str) -> list[float]:
    return [max(run[key] for run in runs) for key in keys]


def _arrival(gaps: np.ndarray) -> str:
    calls = calls_to_arrive(gaps)
    return f"{calls:.0f} calls" if np.isfinite(calls) else f"not in {gaps.shape[1]} calls"


def _optimize(name: str, title: str) -> Line:
    gaps = gaps_of(name)
    task = f"`optimize`: {title}, to within 1 % of the best known"
    return task, _arrival(gaps["inbounds"]), f"Optuna's `GPSampler`: {_arrival(gaps['optuna'])}"


def _find() -> Line:
    row = medians("find")["demanding"]
    task = "`find`: 200 airfoils under limits that 0.5 % of the examples meet †"
    ours = f"{row['queries']:,.0f} calls, spread {row['spread']:.2f}"
    return task, ours, f"Rejection: {_about(row['rejection'])} calls, spread 1"


def _fit() -> Line:
    row = set_aside_rows()["**Median**"]
    ours = f"{_percent(row['violations'])} fail, AUC {row['auc']:.2f}"
    plain = (
        f"Unconstrained: {_percent(row['plain'])} fail. Rejection: AUC {row['rejection_auc']:.2f}"
    )
    return "`fit` with 300 calls: the median of eight tasks", ours, plain


def _ball() -> Line:
    rate, swd, calls = _worst(
        [*read("called", "ball-20/fm-re/").values()], "violations", "swd", "queries"
    )
    per_mille, papers_swd = published.FIGURES["ball-20", "fm-re"]
    ours = f"{_percent(rate)} fail, SWD {swd:.4f}, {_about(calls)} calls"
    paper = f"The paper: {_percent(per_mille / 1_000)} fail, SWD {papers_swd}"
    return '`fit(method="fm-re")`: points in a ball of 20 dimensions †', ours, paper


def _digits() -> Line:
    runs = [*read("digits", "thickness/auto-unscreened/").values()]
    rate, calls = _worst(runs, "violations", "queries")
    fid = max(run["fid"] / run["plain_fid"] for run in runs)
    ours = f"{_percent(rate)} fail, FID {fid:.2f}, {_about(calls)} calls{_seeds(runs)}"
    paper = (
        f"The paper: {_percent(published.DIGITS['thickness'])} fail, FID {published.THICKNESS_FID}, "
        f"{_about(published.DIGIT_QUERIES['thickness'])} calls"
    )
    return "`fit`, keeping every sample: handwritten digits of medium thickness †", ours, paper


def _edits(name: str, limit: float, title: str) -> Line:
    runs = [*read("robustness", f"{name}/{limit}/").values()]
    edited, l2, calls = _worst(runs, "edited_accuracy", "mean_l2", "queries")
    clean = median(run["clean_accuracy"] for run in runs)
    ours = f"{100 * clean:.1f} → {100 * edited:.1f} % at ℓ₂ {l2:.2f}, {_about(calls)} calls{_seeds(runs)}"
    ours += f"; noise of that size leaves {100 * min(run['noise_accuracy'] for run in runs):.0f} %"
    before, after, papers_l2, queries = published.EDITS[name]
    paper = f"The paper: {100 * before:.1f} → {100 * after:.1f} % at ℓ₂ {papers_l2}, {_about(queries)} calls"
    return f"Edits that fool {title}: its accuracy †", ours, paper


def headline() -> dict[str, str]:
    lines = [
        ("Task", "inbounds", "Compared with"),
        ("---",) * 3,
        _optimize("weld", "a welded beam"),
        _optimize("reducer", "a speed reducer"),
        _optimize("car", "a car's side impact"),
        _find(),
        _fit(),
        _ball(),
        _digits(),
        _edits("lenet5", 2.8, "LeNet-5 on digits"),
        _edits("resnet50", 4.5, "ResNet-50 on photographs"),
    ]
    return {"headline": "\n".join(f"| {' | '.join(line)} |" for line in lines)}

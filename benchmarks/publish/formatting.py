"""Saved results as Markdown tables."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.suites.digits import FM_RE_BUDGETS

RESULTS = Path(__file__).parents[1] / "results"
NAMES = {
    "box": "Box",
    "2-boxes": "2 boxes",
    "ball-8": "8-D ball",
    "ball-20": "20-D ball",
    "subspace": "Subspace",
    "frames": "Strong-and-light frames",
    "rules-40": "40 columns, 48 rules",
    "demanding": "200 airfoils",
    "amplifier": "100 amplifiers",
    **{f"airfoils-{n}": f"Airfoils, draw {n}" for n in range(6)},
    **{f"amplifier-{n}": f"Amplifier, draw {n}" for n in range(4)},
    "SpeedReducer": "Speed reducer",
    "CarSideImpact": "Car side impact",
    "HeatExchanger": "Heat exchanger",
    "adult": "Adult",
    "magic": "MAGIC",
    "floor": "True samples",
    "fm": "FM",
    "fm-rejection": "FM with rejection",
    "fm-dd": "FM-DD",
    "fm-re": "FM-RE",
    "auto": "`auto`",
    "auto-distance": "`auto`, with a distance",
    "auto-unscreened": "`auto`, screen off",
    **{str(n): f"up to {n:,} queries" for budgets in FM_RE_BUDGETS.values() for n in budgets},
    **{f"seed-{seed}": f"seed {seed}" for seed in range(3)},
    "rfm": "RFM",
    "mdm": "MDM",
    "namm": "NAMM",
    "pdm": "PDM",
    "fine-tuning": "Fine-tuning",
    "lenet5": "LeNet-5, MNIST",
    "resnet9": "ResNet-9, CIFAR-10",
    "resnet50": "ResNet-50, CIFAR-10",
}
FORMS = {
    "‰": lambda x: f"{1_000 * x:.3g} ‰",
    "%": lambda x: f"{100 * x:.3g} %",
    "n": lambda x: f"{x:,.0f}",
    "1": lambda x: f"{x:.1f}",
    "2": lambda x: f"{x:.2f}",
    "4": lambda x: f"{x:.4f}",
    "g": lambda x: f"{x:.3g}",
}
ORIGIN = "commit", "settings"  # what a cell holds beside its figures
Row = dict[str, Any]


def read(suite: str, prefix: str = "") -> dict[str, Row]:
    file = RESULTS / f"{suite}.json"
    cells = json.loads(file.read_text()) if file.exists() else {}
    found = {key.removeprefix(prefix): row for key, row in cells.items() if key.startswith(prefix)}
    return dict(
        sorted(
            found.items(),
            key=lambda item: [
                list(NAMES).index(p) if p in NAMES else 99 for p in item[0].split("/")
            ],
        )
    )


def table(rows: Iterable[tuple[str, Row]], columns: str, first: str = "") -> str:
    """`columns` is "Heading=key:form; ...", where a column with no form is text."""
    spec = [
        re.fullmatch(r"(.+)=([^:]+):?(.?)", part.strip()).groups() for part in columns.split(";")
    ]
    lines = [[first, *(heading for heading, _, _ in spec)], ["---"] * (len(spec) + 1)]
    for name, row in rows:
        cells = (
            "" if row.get(key) is None else FORMS.get(form, str)(row[key]) for _, key, form in spec
        )
        lines.append([", ".join(NAMES.get(part, part) for part in name.split("/")), *cells])
    return (
        "\n".join(f"| {' | '.join(line)} |" for line in lines)
        if len(lines) > 2
        else f"{first or 'This table'}: not measured."
    )


def by_seed(suite: str, prefix: str = "") -> dict[str, list[Row]]:
    """The runs of each cell whose key ends in a seed."""
    runs = defaultdict(list)
    for key, row in read(suite, prefix).items():
        runs[key.rpartition("/")[0]].append(row)
    return dict(runs)


def medians(suite: str, prefix: str = "") -> dict[str, Row]:
    return {
        name: {
            key: median(found)
            for key in runs[0]
            if key not in ORIGIN and (found := [r[key] for r in runs if r[key] is not None])
        }
        | {"seeds": len(runs)}
        for name, runs in by_seed(suite, prefix).items()
    }


def with_worst(runs: list[Row], key: str, form: str, worst: Callable[..., float] = max) -> str:
    """The median, and the worst seed in brackets. Seeds that lack the figure are left out."""
    found = [run[key] for run in runs if run[key] is not None]
    return f"{FORMS[form](median(found))} ({FORMS[form](worst(found))})" if found else ""


def _rank(run: Row) -> tuple[float, float]:
    return (math.inf, 0) if run["over"] is None else (max(1, run["over"]), run["calls"])


def _arrival(run: Row) -> str:
    if run["over"] is None:
        return "none"
    return (
        str(run["calls"]) if run["over"] <= 1 else f"*{run['over']:,.{int(run['over'] < 100)}f} %*"
    )


def arrivals(methods: dict[str, list[Row]]) -> Row:
    """For each method, its median and worst seed; the best median is bold.

    A run has its `calls`, and the percentage by which it ended `over` the best known value, or None if
    nothing passed. It shows its calls if that is at most 1, and else that gap.
    """
    ranked = {name: sorted(runs, key=_rank) for name, runs in methods.items() if runs}
    middles = {name: runs[len(runs) // 2] for name, runs in ranked.items()}
    best, cells = min(map(_rank, middles.values()), default=None), {}
    for name, middle in middles.items():
        mark = "**" if _rank(middle) == best else ""
        cells[name] = f"{mark}{_arrival(middle)}{mark} ({_arrival(ranked[name][-1])})"
    return cells

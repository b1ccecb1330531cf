"""Saved results as Markdown tables."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable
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
    "frames-geometry": "Buildable frames",
    "rules-40": "40 columns, 48 rules",
    "usual": "Usual airfoils",
    "usual-xfoil": "Usual airfoils, by XFOIL",
    "panel": "Panel",
    "demanding": "200 demanding airfoils",
    "demanding-told": "The same, by ask and tell",
    "demanding-verdicts": "The same, by yes or no",
    "demanding-xfoil": "100 by XFOIL, with the stored results",
    "amplifier": "100 amplifiers",
    **{f"airfoils-{n}": f"Airfoils, draw {n}" for n in range(6)},
    **{f"amplifier-{n}": f"Amplifier, draw {n}" for n in range(4)},
    "SpeedReducer": "Speed reducer",
    "CarSideImpact": "Car side impact",
    "HeatExchanger": "Heat exchanger",
    "find": "`find`, 200 designs",
    "fit": "`fit`, 300 calls",
    "many": "`find`, 3,000 designs",
    "serial": "one call at a time",
    "six": "6 workers",
    "dask": "64 Dask slots",
    "10-columns": "10 columns",
    "40-columns": "40 columns",
    "tpe": "TPE",
    "nsga2": "NSGA-II",
    "adult": "Adult",
    "magic": "MAGIC",
    "500-categories": "A column of 500 categories",
    "80-columns": "80 mixed columns",
    "thin-shell": "Thin shell",
    "nine-holes": "Nine holes",
    "many-pieces": "Many pieces",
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


def medians(suite: str, prefix: str = "") -> dict[str, Row]:
    """Over the seeds that the keys end in."""
    seeds = defaultdict(list)
    for key, row in read(suite, prefix).items():
        seeds[key.rpartition("/")[0]].append(row)
    return {
        name: {
            key: median(found)
            for key in runs[0]
            if key not in ORIGIN and (found := [r[key] for r in runs if r[key] is not None])
        }
        | {"seeds": len(runs)}
        for name, runs in seeds.items()
    }

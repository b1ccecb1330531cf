"""The tables on cheap models."""

from statistics import median

from benchmarks.problems.pairs import MF2, PAIRS, SET_ASIDE
from benchmarks.publish.formatting import Row, arrivals, by_seed, table

TITLES = {
    "beam": "Propped beam and a formula, 10 variables",
    "steps": "Stepped cantilever and a formula, 16",
    "plate": "Plane stress, 264 and 11 elements, 12",
    "truss": "Ten bars, welded and pinned, 10",
    "meshes": "CalculiX, 5,184 and 36 bricks, 10",
    "sections": "XFOIL and NeuralFoil, 4",
} | {name: f"`{name}`" for name in MF2}


def _row(name: str) -> tuple[str, Row]:
    runs = by_seed("cheap", f"{name}/")
    cheap_calls = [run["cheap_calls"] for run in runs.get("with", [])]
    title = TITLES[name] + (" \\*" if name in SET_ASIDE else "")
    return title, arrivals(runs) | {"cheap": median(cheap_calls) if cheap_calls else None}


def cheap() -> dict[str, str]:
    return {
        "cheap": table(
            [_row(name) for name in PAIRS if name not in MF2],
            "With=with; Cheap calls=cheap:n; Without=without; Unrelated=unrelated",
        ),
        "cheap-peers": table(
            map(_row, MF2), "With=with; Without=without; SMT=smt; BoTorch=botorch"
        ),
    }

"""The tables of the page on cheap models."""

from statistics import median

from benchmarks.problems.pairs import MF2, SET_ASIDE
from benchmarks.publish.curves import arrival
from benchmarks.publish.formatting import Row, read, table
from benchmarks.suites.cheap import SPOILED

TITLES = {
    "beam": "Propped beam and a hand formula: 10 columns",
    "steps": "Stepped cantilever and a hand formula: 16 columns",
    "plate": "Plane stress, with 264 and 11 elements: 12 columns",
    "truss": "Ten bars, welded and pinned: 10 columns",
    "meshes": "CalculiX, with 5,184 and 36 bricks: 10 columns",
    "sections": "XFOIL and NeuralFoil: 4 columns",
} | {name: f"`mf2.{name}`" for name in MF2}


def _runs(name: str, way: str) -> list[Row]:
    return list(read("cheap", f"{name}/{way}/").values())


def _median(name: str, way: str, key: str) -> float | None:
    return median(run[key] for run in runs) if (runs := _runs(name, way)) else None


def _arrivals(names: list[str], ways: str) -> list[tuple[str, Row]]:
    return [
        (
            TITLES[name] + " (set aside)" * (name in SET_ASIDE),
            {way: arrival(_runs(name, way)) for way in ways.split()}
            | {"cheap": _median(name, "with", "cheap_calls")},
        )
        for name in names
    ]


def cheap() -> dict[str, str]:
    seconds = {way: _median("meshes", way, "seconds") for way in ("with", "without")}
    return {
        "cheap": table(
            _arrivals(list(TITLES), "with without"),
            "With=with; Without=without; Cheap calls=cheap:n",
        ),
        "cheap-seconds": table([("Seconds", seconds)], "With=with:n; Without=without:n"),
        "cheap-spoiled": table(
            _arrivals(SPOILED, "without unrelated misleading"),
            "None=without; Unrelated=unrelated; Misleading=misleading",
        ),
        "cheap-peers": table(
            _arrivals(list(MF2), "allowed smt botorch"),
            "inbounds=allowed; SMT=smt; BoTorch=botorch",
        ),
    }

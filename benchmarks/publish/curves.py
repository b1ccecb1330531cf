"""The tables of the page on curves and calibration."""

import math
from statistics import median

from benchmarks.problems import curves as curve_problems
from benchmarks.problems import regressions
from benchmarks.publish.formatting import Row, read, table

TITLES = {
    "beam": "Tapered beam: 10 columns, 47 points",
    "absorber": "Tuned mass damper: 3 columns, 400 points",
    "mount": "Mount with a sharp resonance: 3 columns, 1,500 points",
    "ladder": "LC filter: 5 columns, 90 points",
    "truss-72": "72-bar truss: 72 columns, 88 points",
}


def _titled(name: str, set_aside: list[str]) -> str:
    return TITLES.get(name, name) + (" (set aside)" if name in set_aside else "")


def arrival(rows: list[Row]) -> str:
    def rank(row: Row) -> tuple[float, float]:
        return (math.inf, 0) if row["over"] is None else (max(1, row["over"]), row["calls"])

    def told(row: Row) -> str:
        if row["over"] is None:
            return f"none in {row['calls']}"
        return str(row["calls"]) if row["over"] <= 1 else f"{row['over']:.1f} % at {row['calls']}"

    rows = sorted(rows, key=rank)
    return f"{told(rows[len(rows) // 2])} ({told(rows[-1])})" if rows else ""


def _calls(rows: list[Row], key: str) -> str:
    calls = [row[key] or math.inf for row in rows]
    return (
        " (".join("never" if math.isinf(x) else f"{x:g}" for x in (median(calls), max(calls))) + ")"
    )


def _calibration(name: str) -> Row:
    ours, theirs = (
        list(read("calibration", f"{name}/{each}/").values()) for each in ("inbounds", "dfo-ls")
    )
    errors = [row["std_error"] for row in ours if row["std_error"] is not None]
    return {
        "parameters": str(len(regressions.Regression.named(name).values)),
        "ours": _calls(ours, "near"),
        "theirs": _calls(theirs, "near"),
        "all": _calls(ours, "calls"),
        "error": f"{100 * max(errors):.1f} %" if errors else "",
    }


def curves() -> dict[str, str]:
    forms = "curve", "separate", "maximum"
    arrivals = [
        (
            _titled(name, curve_problems.SET_ASIDE),
            {form: arrival(list(read("curves", f"{name}/{form}/").values())) for form in forms},
        )
        for name in TITLES
    ]
    fits = [
        (_titled(name, regressions.SET_ASIDE), _calibration(name)) for name in regressions.MODELS
    ]
    return {
        "curves": table(arrivals, "A curve=curve; Separate=separate; Maximum=maximum"),
        "curves-thinking": table(
            [("Seconds", read("curves-thinking")["beam"])],
            "50 points=50:1; 5,000 points=5000:1",
        ),
        "calibration": table(
            fits,
            "Parameters=parameters; inbounds=ours; DFO-LS=theirs; "
            "Until inbounds stopped=all; Error of std=error",
        ),
        "calibration-intervals": table(
            read("calibration-intervals").items(),
            "Intervals=intervals:n; Covered=covered:n; Median calls=calls:g",
        ),
    }

"""The tables on curves and on calibration."""

from benchmarks.problems import curves as curve_problems
from benchmarks.problems import regressions
from benchmarks.publish.formatting import Row, arrivals, by_seed, read, table

TITLES = {
    "beam": "Tapered beam, 10 variables, 47 points",
    "absorber": "Tuned mass damper, 3, 400 points",
    "mount": "Mount with a sharp resonance, 3, 1,500 points",
    "ladder": "LC filter, 5, 90 points",
}


def _titled(name: str, set_aside: list[str]) -> str:
    return TITLES.get(name, name) + (" \\*" if name in set_aside else "")


def _calibration(name: str) -> Row:
    runs = by_seed("calibration", f"{name}/")
    outcomes = {
        method: [{"calls": run["near"], "over": 0 if run["near"] else None} for run in own]
        for method, own in runs.items()
    }
    return arrivals(outcomes) | {"parameters": len(regressions.Regression.named(name).values)}


def _intervals() -> str:
    errors = [run["std_error"] for run in read("calibration").values() if run.get("std_error")]
    cells = read("calibration-intervals").values()
    covered, count = (sum(cell[key] for cell in cells) for key in ("covered", "intervals"))
    return (
        f"The standard deviations were within {100 * max(errors):.1f} % of NIST's certified ones. "
        f"On synthetic measurements, {covered} of {count} intervals at 95 % covered the true value."
    )


def curves() -> dict[str, str]:
    limits = [
        (_titled(name, curve_problems.SET_ASIDE), arrivals(by_seed("curves", f"{name}/")))
        for name in TITLES
    ]
    fits = [
        (_titled(name, regressions.SET_ASIDE), _calibration(name)) for name in regressions.MODELS
    ]
    return {
        "curves": table(limits, "The curve=curve; Its maximum=maximum"),
        "calibration": table(fits, "Parameters=parameters:n; inbounds=inbounds; DFO-LS=dfo-ls"),
        "calibration-intervals": _intervals(),
    }

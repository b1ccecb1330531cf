"""The tables of `optimize` and its peers."""

import moocore
import numpy as np

from benchmarks.problems.optima import OURS, SET_ASIDE, TUNED
from benchmarks.publish.formatting import Row, arrivals, by_seed, read, table, with_worst

TITLES = {
    "concrete": "Concrete beam, 3 variables",
    "compressor": "Gas compressor, 4",
    "thrust-bearing": "Thrust bearing, 4",
    "clutch": "Disc clutch, 5",
    "himmelblau": "Himmelblau's problem, 5",
    "reducer": "Speed reducer, 7",
    "ball-bearing": "Ball bearing, 10",
    "car": "Car side impact, 11",
    "spring": "Spring, 3",
    "weld": "Welded beam, 4",
    "vessel": "Pressure vessel, 4",
    "cantilever": "Cantilever, 10",
    "truss-72": "Truss, 72",
    "brake": "Disc brake, 4, two objectives",
    "amplifier": "Amplifier in ngspice, 10",
    "airfoils": "Airfoils, 18, from a table",
    "frames": "Bicycle frames, 37, from a table",
}
CALLS = {name: calls for name, (_, calls) in (SET_ASIDE | TUNED).items()} | OURS
CORNER = 1.1  # of the hypervolume, where the best known front spans 0 to 1


def _percent_over(points: np.ndarray, known: np.ndarray) -> float:
    """The gap to the best known value; or, with two objectives, in hypervolume."""
    if known.shape[1] == 1:
        return 100 * (points.min() - known.min()) / abs(known.min())
    own, best = (
        moocore.hypervolume((each - known.min(0)) / np.ptp(known, axis=0), [CORNER, CORNER])
        for each in (points, known)
    )
    return 100 * (1 - own / best)


def _outcome(steps: list[list[float]], known: np.ndarray) -> Row:
    """At the first call that came within 1 %, or else at the last. A step is [call, *objectives]."""
    found: Row = {"calls": 0, "over": None}
    for count, step in enumerate(steps, 1):
        found = {"calls": step[0], "over": _percent_over(np.array(steps)[:count, 1:], known)}
        if found["over"] <= 1:
            break
    return found


def _row(name: str) -> tuple[str, Row]:
    """A problem with no long reference run takes the best of all these runs as its mark."""
    runs = by_seed("optima", f"{name}/")
    reached = [step[1:] for own in runs.values() for run in own for step in run["steps"]]
    known = np.array(read("best-known").get(name, {}).get("front", reached))
    outcomes = {k: [_outcome(run["steps"], known) for run in own] for k, own in runs.items()}
    return TITLES[name], arrivals(outcomes) | {"calls": CALLS[name]}


def optima() -> dict[str, str]:
    aside, others = (
        list(map(_row, each)) for each in (SET_ASIDE, [*TUNED, "amplifier", "airfoils"])
    )
    repairs = [
        (
            TITLES[name],
            {key: with_worst(runs, key, "2") for key in ("inbounds", "bisection", "optuna")}
            | {
                "mended": f"{sum(r['mended'] for r in runs)} of {sum(r['designs'] for r in runs)}",
                "calls": with_worst(runs, "queries", "n"),
            },
        )
        for name, runs in by_seed("repairs").items()
    ]
    seconds = [
        (TITLES[name], {key: with_worst(runs, key, "2") for key in ("inbounds", "optuna")})
        for name, runs in by_seed("thinking").items()
    ]
    bayesian, classic = (
        "inbounds=inbounds; Optuna=optuna; BoTorch=botorch",
        "SLSQP=slsqp; NSGA-II=nsga2",
    )
    return {
        "headline": table(aside, bayesian),
        "optima-aside": table(aside, f"{bayesian}; {classic}"),
        "optima-tuned": table(
            others, f"Budget=calls:n; inbounds=inbounds; Optuna=optuna; {classic}"
        ),
        "repairs": table(
            repairs,
            "Mended=mended; Calls=calls; inbounds=inbounds; Bisection=bisection; Optuna=optuna",
        ),
        "thinking": table(seconds, "inbounds=inbounds; Optuna=optuna"),
    }

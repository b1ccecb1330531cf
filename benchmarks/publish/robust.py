"""The tables on cases, tolerances and noise."""

from collections import defaultdict
from statistics import fmean, median

from benchmarks.problems.reliabilities import KNOWN
from benchmarks.problems.robust import TOLERANCES
from benchmarks.publish.formatting import Row, read, table

TITLES = {
    "bracket": "Box section, 4 columns",
    "stage": "Amplifier stage, 5 (set aside)",
    "spring": "Spring, 3 columns",
    "column": "Short column, 2 and 3 inputs",
    "steps": "Stepped cantilever, 8 (set aside)",
    "beam": "Two-load beam, 2 and 4 inputs",
    "bowl": "Bowl, 3 columns",
    "ridge": "Ridge, 4",
    "inbounds": "inbounds",
    "botorch": "BoTorch",
}


def _runs(suite: str) -> dict[str, list[Row]]:
    """By their titles, over the seeds that the keys end in."""
    runs = defaultdict(list)
    for key, row in read(suite).items():
        runs[key.rpartition("/")[0]].append(row)
    return dict(
        sorted(runs.items(), key=lambda item: [list(TITLES).index(p) for p in item[0].split("/")])
    )


def _titled(rows: dict[str, Row], columns: str) -> str:
    return table(
        [("/".join(map(TITLES.get, key.split("/"))), row) for key, row in rows.items()], columns
    )


def _cases() -> str:
    rows = {
        name: runs[0]
        | {
            "queries": max(run["queries"] for run in runs),
            "over": f"{100 * max(run['cost'] / run['every_case'] - 1 for run in runs):+.2f} %",
            "seeds": len(runs),
        }
        for name, runs in _runs("cases").items()
    }
    return _titled(
        rows,
        "Cases=cases:n; Calls, every case=every_case_calls:n; Calls, inbounds=queries:n; "
        "Cost over that of every case=over; Seeds=seeds:n",
    )


def _reliability() -> str:
    rows, least, intervals = {}, read("least-cost"), read("intervals")
    for name, runs in _runs("reliability").items():
        cost, own = max(run["cost"] for run in runs), intervals.get(name)
        rows[name] = {
            "asked": f"{100 * TOLERANCES[name].reliability:g} %",
            "share": f"{100 * min(run['share'] for run in runs):.3f} %",
            "cost": f"{cost:.5g}",
            "over": name in least and f"{100 * (cost / least[name]['cost'] - 1):+.2f} %",
            "covered": f"{sum(run['low'] <= run['share'] <= run['high'] for run in runs)} of {len(runs)}",
            "alone": own
            and f"{own['covered']} of {own['runs']}, {100 * own['width']:.2f} points wide",
        }
    return _titled(
        rows,
        "Asked=asked; True share=share; Cost=cost; Over the least=over; Interval covered=covered; "
        "With 24 calls alone=alone",
    )


def _known() -> str:
    known, others = read("known-intervals"), read("intervals").values()
    rows = [
        (
            task.title,
            {
                "truth": f"{1 - task.truth:.3g}",
                "calls": task.calls,
                "covered": f"{known[name]['covered']} of {known[name]['runs']}",
                "error": f"{100 * known[name]['error']:.1f} %",
                "width": f"{100 * known[name]['width']:.0f} %",
            },
        )
        for name, task in KNOWN.items()
        if name in known
    ]
    covered, runs = (
        sum(row[key] for row in [*known.values(), *others]) for key in ("covered", "runs")
    )
    return table(
        [*rows, ("All", {"covered": f"{covered} of {runs}"})],
        "Failure rate=truth; Calls=calls:n; Interval covered=covered; Error=error; Width=width",
    )


def _listed(runs: list[Row]) -> str | None:
    failing, listed = (sum(run.get(key, 0) for run in runs) for key in ("listed_failing", "listed"))
    return f"{failing} of {listed}" if listed else None


def _noise() -> str:
    rows = {
        name: {
            "bias": fmean(run["bias"] for run in runs),
            "error": median(abs(run["bias"]) for run in runs),
            "regret": fmean(run["regret"] for run in runs),
            "fails": sum(run["fails"] for run in runs),
            "listed": _listed(runs),
            "covered": sum(run["covered"] for run in runs) if "covered" in runs[0] else None,
            "seeds": len(runs),
        }
        for name, runs in _runs("noise").items()
    }
    return _titled(
        rows,
        "Bias=bias:2; Median error=error:2; Regret=regret:2; Best designs that fail=fails:n; "
        "Listed designs that fail=listed; Interval covered=covered:n; Seeds=seeds:n",
    )


def robust() -> dict[str, str]:
    return {
        "cases": _cases(),
        "reliability": _reliability(),
        "known-reliability": _known(),
        "noise": _noise(),
    }

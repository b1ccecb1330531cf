"""The tables on cases, tolerances, noise and queues."""

from statistics import median

from benchmarks.problems.robust import TOLERANCES
from benchmarks.publish.formatting import Row, by_seed, read, table, with_worst

TITLES = {
    "bracket": "Box section, 4 variables",
    "stage": "Amplifier stage, 5 \\*",
    "spring": "Spring, 3 variables",
    "column": "Short column, 2",
    "steps": "Stepped cantilever, 8 \\*",
    "beam": "Two-load beam, 2",
    "inbounds": "inbounds",
    "botorch": "BoTorch",
}


def _percent_over(runs: list[Row], mark: str) -> str:
    over = [100 * (run["cost"] / run[mark] - 1) for run in runs]
    return f"{median(over):+.2f} % ({max(over):+.2f} %)"


def _cases(runs: list[Row]) -> Row:
    return runs[0] | {
        "calls": with_worst(runs, "queries", "n"),
        "over": _percent_over(runs, "every_case"),
    }


def _reliability(name: str, runs: list[Row]) -> Row:
    shares = [100 * run["share"] for run in runs]
    covered = sum(run["low"] <= run["share"] <= run["high"] for run in runs)
    return {
        "asked": f"{100 * TOLERANCES[name].reliability:g} %",
        "share": f"{median(shares):.3f} % ({min(shares):.3f} %)",
        "over": _percent_over(runs, "least_cost"),
        "covered": f"{covered} of {len(runs)}",
    }


def _known() -> str:
    cells = read("known-intervals").values()
    covered, runs = (sum(cell[key] for cell in cells) for key in ("covered", "runs"))
    return f"The 95 % interval covered the true reliability in {covered} of {runs} studies."


def _noise(runs: list[Row]) -> Row:
    errors = [{"error": abs(run["bias"])} for run in runs]
    return {
        "regret": with_worst(runs, "regret", "2"),
        "error": with_worst(errors, "error", "2"),
        "fails": f"{sum(run['fails'] for run in runs)} of {len(runs)}",
    }


def _queue() -> str:
    if not (cell := read("queue").get("slurm")):
        return "Not measured."
    busy, whole = (
        f"{median(cell[key]):.0f} % ({min(cell[key]):.0f} %)" for key in ("busy", "whole")
    )
    return (
        f"The slots were {busy} busy until the last call began, and {whole} over the whole command."
    )


def robust() -> dict[str, str]:
    return {
        "cases": table(
            [(TITLES[name], _cases(runs)) for name, runs in by_seed("cases").items()],
            "Cases=cases:n; Calls=calls; Calls in every case=every_case_calls:n; Cost over that=over",
        ),
        "reliability": table(
            [(TITLES[k], _reliability(k, runs)) for k, runs in by_seed("reliability").items()],
            "Asked=asked; True share=share; Cost over the least=over; Covered=covered",
        ),
        "known-reliability": _known(),
        "noise": table(
            [(TITLES[name], _noise(runs)) for name, runs in by_seed("noise").items()],
            "Regret=regret; Error of the reported value=error; Best designs that fail=fails",
        ),
        "queue": _queue(),
    }

"""The table of failure rates on published limit states."""

from statistics import median

from benchmarks.problems.limit_states import LIMIT_STATES, SET_ASIDE
from benchmarks.publish.formatting import Row, read, table


def _ratios(runs: list[Row]) -> str:
    found = sorted(run["ratio"] for run in runs if run["ratio"] is not None)
    return " to ".join(
        dict.fromkeys(f"{x:.2f}" for x in found[:1] + found[-1:])
    ) or "failed" * bool(runs)


def _row(name: str) -> Row:
    state, row = LIMIT_STATES[name], {}
    for way in ("ours", "form", "subset"):
        runs = list(read("limit-states", f"{name}/{way}/").values())
        row |= {
            way: _ratios(runs),
            f"{way}-calls": median(x["calls"] for x in runs) if runs else None,
        }
    if runs := list(read("limit-states", f"{name}/ours/").values()):
        least, most = (median(run[end] for run in runs) for end in ("least", "most"))
        covered = sum(run["least"] <= 1 <= run["most"] for run in runs)
        row |= {"interval": f"{least:.2f} to {most:.2f}", "covered": f"{covered} of {len(runs)}"}
    return row | {"inputs": len(state.inputs), "rate": f"{state.failure_rate:.1e}"}


def limit_states() -> dict[str, str]:
    return {
        "limit-states": table(
            [(name + (" \\*" if name in SET_ASIDE else ""), _row(name)) for name in LIMIT_STATES],
            "Inputs=inputs:n; True rate=rate; inbounds=ours; Its interval=interval; Covered=covered; "
            "FORM=form; Calls=form-calls:n; Subset sampling=subset; Calls=subset-calls:n",
        )
    }

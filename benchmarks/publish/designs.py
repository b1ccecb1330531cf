"""The tables of `find` and of `fit`."""

from statistics import fmean

from benchmarks.publish.formatting import FORMS, Row, by_seed, medians, read, table, with_worst


def _find(runs: list[Row]) -> Row:
    return runs[0] | {
        "calls": with_worst(runs, "queries", "n"),
        "spread": with_worst(runs, "spread", "2", min),
        "theirs": with_worst(runs, "optuna_found", "n", min),
        "their_spread": with_worst(runs, "optuna_spread", "2", min),
    }


def _set_aside() -> str:
    rows, runs = medians("specified"), by_seed("specified")
    for name, row in rows.items():
        row["violations"] = with_worst(runs[name], "violations", "%")
    return table(
        rows.items(),
        "Plain flow=plain:%; inbounds=violations; AUC=auc:2; Rejection's AUC=rejection_auc:2; Lost=lost:%",
    )


def _coverage() -> str:
    groups, percent = read("coverage").values(), FORMS["%"]
    fits, held = (sum(group[key] for group in groups) for key in ("fits", "held"))
    rate, bound = (fmean(group[key] for group in groups) for key in ("violations", "upper"))
    return (
        f"The bound held in {held} of {fits} fits. On average {percent(rate)} of the samples "
        f"failed, and the bound was {percent(bound)}."
    )


def _budget() -> str:
    rows, runs = medians("budget"), by_seed("budget")
    for name, row in rows.items():
        row["violations"] = with_worst(runs[name], "violations", "%")
    return table(
        rows.items(),
        "Plain flow=plain:%; inbounds=violations; SWD=swd:4; AUC=auc:2; "
        "Rejection's AUC=rejection_auc:2; Calls=queries:n",
    )


def designs() -> dict[str, str]:
    return {
        "find": table(
            [(name, _find(runs)) for name, runs in by_seed("find").items()],
            "Calls=calls; Spread=spread; Rejection's calls=rejection:n; Optuna's designs=theirs; "
            "Their spread=their_spread",
        ),
        "set-aside": _set_aside(),
        "rare": table(
            [(f"seed-{seed}", row) for seed, row in read("rare").items()],
            "Plain flow=plain:%; inbounds=violations:%; Bound=upper:%; Spread=spread:2; AUC=auc:2",
        ),
        "coverage": _coverage(),
        "budget": _budget(),
        "tables": table(
            medians("tables").items(), "C2ST=c2st:2; Memorisation=memorisation:2; Seeds=seeds:n"
        ),
    }

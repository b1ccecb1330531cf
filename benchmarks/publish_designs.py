"""The tables and the plot on simulators, `find` and fidelity."""

from statistics import median

from matplotlib.figure import Figure

from benchmarks.formatting import FORMS, RESULTS, medians, read, table


def _outputs() -> str:
    rows, percent, remarks = medians("outputs"), FORMS["%"], []
    for name, row in rows.items():
        row |= read("by-hand").get(name, {})
        if name == "rules-40":
            remarks.append(
                f"On 40 columns the edge mass is {percent(row['edge_mass'])}, against "
                f"{percent(row['rejection_edge_mass'])} by rejection."
            )
        if "xfoil" in name:
            before, after = (
                percent(
                    median(
                        run[every] - run[unsolved] for run in read("outputs", f"{name}/").values()
                    )
                )
                for every, unsolved in (("plain", "plain_unsolved"), ("violations", "unsolved"))
            )
            remarks.append(
                f"XFOIL's rates include failures to converge: {percent(row['plain_unsolved'])} of the plain "
                f"flow's samples, and {percent(row['unsolved'])} of the screened ones. Those that converge "
                f"and break a limit fall from {before} to {after}."
            )
    rates = "Calls=queries:n; Plain FM=plain:%; inbounds=violations:%; Bound=upper:%"
    by_hand = "By hand: classifier=classifier:%; By hand: regressors=regressors:%"
    quality = (
        "AUC=auc:2; AUC of rejection=rejection_auc:2; Memorisation=memorisation:2; Lost=lost:%"
    )
    tables = (
        table(rows.items(), f"{rates}; {by_hand}"),
        table(rows.items(), f"{quality}; Seconds=seconds:n; Seeds=seeds:n"),
    )
    return "\n\n".join([*tables, " ".join(remarks)])


def _find() -> str:
    rows = medians("find")
    rare = {"`fit` on the demanding airfoils" + key: row for key, row in medians("rare").items()}
    end = "Spread=spread:2; AUC=auc:2; Seconds=seconds:n; Seeds=seeds:n"
    calls = "Found=found:n; Calls=queries:n; Batches=batches:n; Rejection's calls=rejection:n"
    rates = "Calls=queries:n; Plain FM=plain:%; inbounds=violations:%; Certified below=upper:%"
    return f"{table(rows.items(), f'{calls}; {end}')}\n\n{table(rare.items(), f'{rates}; {end}')}"


def designs() -> dict[str, str]:
    rivals = (
        "Calls=queries:n; Distinct valid designs=found:n; Spread=spread:2; AUC=auc:2; Seeds=seeds:n"
    )
    return {
        "outputs": _outputs(),
        "find": _find(),
        "optuna": table(medians("optuna").items(), rivals),
        "processes": table(read("processes").items(), "Seconds=seconds:2; Median error=error:g"),
    }


def fidelity() -> dict[str, str]:
    rows = medians("tables")
    columns = (
        "C2ST=c2st:2; Memorisation=memorisation:2; Copies=copies:%; Among real rows=real_copies:%"
    )
    return {"tables": table(rows.items(), f"{columns}; Seconds=seconds:n; Seeds=seeds:n")}


def plot_calls() -> None:
    figure, least = Figure(figsize=(7.5, 3.6), layout="constrained"), 1e-4
    axes = figure.subplots()
    for label, series, key, style in [
        ("inbounds, with outputs", "outputs", "violations", "o-"),
        ("inbounds, with yes or no", "verdicts", "violations", "s-"),
        ("by hand: regressors", "by-hand", "regressors", "^--"),
        ("by hand: classifier", "by-hand", "classifier", "v--"),
    ]:
        rows = sorted((int(budget), row) for budget, row in read("calls", f"{series}/").items())
        axes.loglog(
            [row.get("queries", budget) for budget, row in rows],
            [max(row[key], least) for _, row in rows],
            style,
            label=label,
        )
    for row in list(read("calls", "outputs/").values())[:1]:
        axes.axhline(row["plain"], color="grey", linestyle=":", label="plain FM")
        axes.set(xlabel="calls", ylabel="violation rate", ylim=(0.9 * least, 2 * row["plain"]))
        figure.legend(frameon=False, loc="outside right upper")
        figure.savefig(RESULTS / "calls.png", dpi=100)

"""The tables and the plot on simulators, `find` and fidelity."""

from statistics import fmean, median

from matplotlib.figure import Figure

from benchmarks.publish.formatting import FORMS, RESULTS, Row, medians, read, table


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
    return table(
        medians("find").items(),
        "Found=found:n; Calls=queries:n; Batches=batches:n; Rejection's calls=rejection:n; "
        "Spread=spread:2; AUC=auc:2; Seconds=seconds:n; Seeds=seeds:n",
    )


def _rare() -> str:
    return table(
        [(f"seed-{seed}", row) for seed, row in read("rare").items()],
        "Calls=queries:n; Plain FM=plain:%; inbounds=violations:%; Bound=upper:%; "
        "Spread=spread:2; AUC=auc:2; Seconds=seconds:n",
    )


def set_aside_rows() -> dict[str, Row]:
    """A rate of 0 counts as one failure, so that its ratio is the least that was shown."""
    rows = medians("specified", "set-aside/")
    for row in rows.values():
        row["fewer"] = row["plain"] / max(row["violations"], 1 / row["samples"])
        row["auc_rise"] = row["auc"] - row["rejection_auc"]
    worst = {"plain": max, "violations": max, "fewer": min, "auc_rise": max, "lost": max}
    worst |= {"auc": max, "rejection_auc": max}
    cells = {key: [row[key] for row in rows.values()] for key in worst}
    if rows:
        rows["**Median**"] = {key: median(each) for key, each in cells.items()}
        rows["**Worst** of each column"] = {key: worst[key](each) for key, each in cells.items()}
    return rows


def _set_aside() -> str:
    return table(
        set_aside_rows().items(),
        "Calls=queries:n; Plain FM=plain:%; inbounds=violations:%; Times fewer=fewer:n; "
        "AUC over rejection's=auc_rise:2; Lost=lost:%; Seeds=seeds:n",
    )


def _boom_rows() -> list[dict[str, float]]:
    return sorted(medians("boom").values(), key=lambda row: row["queries"])


def _coverage() -> str:
    groups, percent = read("coverage").values(), FORMS["%"]
    if not groups:
        return "Not measured."
    fits, held = (sum(group[key] for group in groups) for key in ("fits", "held"))
    rate, bound = (fmean(group[key] for group in groups) for key in ("violations", "upper"))
    return (
        f"The bound held in {held} of {fits} fits ({percent(held / fits)}). On average "
        f"{percent(rate)} of the samples failed, and the bound was {percent(bound)}."
    )


def designs() -> dict[str, str]:
    rivals = (
        "Calls=queries:n; Distinct valid designs=found:n; Spread=spread:2; AUC=auc:2; Seeds=seeds:n"
    )
    return {
        "outputs": _outputs(),
        "set-aside": _set_aside(),
        "boom": table(
            [(f"{row['queries']:,.0f} calls", row) for row in _boom_rows()],
            "Plain FM=plain:%; inbounds=violations:%; Bound=upper:%; AUC=auc:2; "
            "AUC of rejection=rejection_auc:2; Lost=lost:%; Seconds=seconds:n; Seeds=seeds:n",
        ),
        "coverage": _coverage(),
        "find": _find(),
        "rare": _rare(),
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


def plot_boom() -> None:
    figure, rows = Figure(figsize=(7.5, 3), layout="constrained"), _boom_rows()
    for row in rows:
        row["shown"] = row["violations"] or row["upper"]
    calls, (rates, aucs) = [row["queries"] for row in rows], figure.subplots(1, 2)
    for axes, ours, peer, label in [
        (rates, "shown", "plain", "plain FM"),
        (aucs, "auc", "rejection_auc", "rejection"),
    ]:
        axes.plot(calls, [row[ours] for row in rows], "o-", label="inbounds")
        axes.plot(calls, [row[peer] for row in rows], ":", color="grey", label=label)
        axes.legend(frameon=False)
    rates.set(xscale="log", yscale="log", xlabel="calls", ylabel="violation rate")
    aucs.set(xscale="log", xlabel="calls", ylabel="AUC against held-out rows", ylim=(0.5, 1))
    figure.savefig(RESULTS / "boom.png", dpi=100)


def budget() -> dict[str, str]:
    rows = medians("budget")
    common = "Plain FM=plain:‰; `auto`=violations:‰; Certified below=upper:‰"
    end = "Queries=queries:n; Seconds=seconds:n; Seeds=seeds:n"
    shapes = table(
        [(k, r) for k, r in rows.items() if "swd" in r],
        f"{common}; SWD=swd:4; Edge mass=edge_mass:%; {end}",
    )
    fidelity = "AUC=auc:2; AUC of FM with rejection=rejection_auc:2; Memorisation=memorisation:2"
    tables = table([(k, r) for k, r in rows.items() if "auc" in r], f"{common}; {fidelity}; {end}")
    share = (
        f"\n\nOn 2 boxes, the upper box holds {FORMS['%'](rows['2-boxes']['upper_half'])}."
        if "2-boxes" in rows
        else ""
    )
    return {"budget": f"{shapes}\n\n{tables}{share}"}


def plot_curve() -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    rates, distances = figure.subplots(1, 2)
    for method, marker in {"auto": "o", "critic": "s", "fm-re": "^"}.items():
        if rows := [
            row
            for _, row in sorted(read("curve", f"{method}/").items(), key=lambda item: int(item[0]))
        ]:
            budgets = sorted(map(int, read("curve", f"{method}/")))
            rates.loglog(
                budgets,
                [max(r["violations"], 1 / r["samples"]) for r in rows],
                marker=marker,
                label=method,
            )
            distances.semilogx(budgets, [r["swd"] for r in rows], marker=marker)
            plain = rows[0]["plain"]
    if rates.lines:
        rates.axhline(plain, color="grey", linestyle=":", label="plain FM")
        rates.set(xlabel="max_queries", ylabel="violation rate")
        distances.set(xlabel="max_queries", ylabel="SWD", ylim=0)
        rates.legend(frameon=False)
        figure.savefig(RESULTS / "curve.png", dpi=100)

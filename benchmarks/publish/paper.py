"""The tables and plots that stand beside the paper's."""

from collections import defaultdict
from itertools import product

from matplotlib.figure import Figure

from benchmarks.peers import published
from benchmarks.publish.formatting import FORMS, NAMES, RESULTS, Row, by_seed, read, table


def paper() -> dict[str, str]:
    """A row for each method, and a column for each task."""
    rows = defaultdict[str, Row](dict)
    for key, cell in read("paper").items():
        task, method = key.split("/")
        rows[method][task] = f"{1_000 * cell['violations']:.3g}, {cell['swd']:.4f}"
    columns = "; ".join(f"{NAMES[task]}={task}" for task in published.WEIGHTS)
    return {"paper": table(sorted(rows.items(), key=_in_usual_order), columns)}


def _in_usual_order(cell: tuple[str, Row]) -> tuple[int, str]:
    return list(NAMES).index(cell[0].partition("/")[0]), cell[0]


def called() -> dict[str, str]:
    """Each figure is the worst of its seeds."""
    rows = []
    for task, method in product(published.WEIGHTS, ("fm-dd", "fm-re")):
        if not (runs := read("called", f"{task}/{method}/").values()):
            continue
        row = {key: max(run[key] for run in runs) for key in ("violations", "swd", "queries")}
        rate, swd = published.FIGURES[task, method]
        row |= {"paper": rate / 1_000, "paper_swd": swd}
        row["edge_mass"] = None if task == "subspace" else min(run["edge_mass"] for run in runs)
        rows.append((f"{task}/{method}", row))
    columns = (
        "Violations=violations:‰; Paper=paper:‰; SWD=swd:4; Paper=paper_swd:4; "
        "Edge mass=edge_mass:%; Calls=queries:n"
    )
    return {"called": table(rows, columns)}


def trade_off_series() -> dict[str, dict[int, Row]]:
    """For each "method/t₀", its rows by rising λ."""
    series = defaultdict(dict)
    for key, row in read("studies", "trade-off/").items():
        name, weight = key.rsplit("/", 1)
        series[name][int(weight)] = row
    return {name: dict(sorted(rows.items())) for name, rows in series.items()}


def studies() -> dict[str, str]:
    tuning = [
        ("Fine-tuning", read("paper").get("2-boxes/fine-tuning")),
        ("Joint", read("studies").get("joint")),
    ]
    return {
        "variance": table(
            read("studies", "variance/").items(),
            "Total variance=variance:g; Mean norm=norm:g",
            "Estimator",
        ),
        "tuning": table(
            [row for row in tuning if row[1]],
            "Violations=violations:‰; SWD=swd:4",
        ),
        "peers": table(
            read("peers", "frames/").items(),
            "Violations=violations:%; AUC=auc:2; Calls=queries:n",
        ),
    }


def images() -> dict[str, str]:
    """The runs of FM-RE on digits are in `plot_images`. Each figure of an edit is the worst seed's."""
    digits = [
        (key, row | {"ratio": row["fid"] / row["plain_fid"]})
        for key, row in read("digits").items()
        if "/fm-re/" not in key
    ]
    keys = "clean_accuracy edited_accuracy noise_accuracy second_edited_accuracy mean_l2 queries"
    edits = [
        (
            name.replace("/", "/`max_l2=") + "`",
            {key: max(run[key] for run in runs) for key in keys.split()},
        )
        for name, runs in sorted(by_seed("robustness").items(), key=_in_usual_order)
        if "/" in name
    ]
    noise = read("robustness")["resnet50/noise"]
    return {
        "resnet-noise": f"Noise alone, at the paper's ℓ₂ of {noise['mean_l2']}, lowers its accuracy to "
        f"{FORMS['%'](noise['noise_accuracy'])}.",
        "digits": table(digits, "Violations=violations:%; FID=ratio:2; Calls=queries:n"),
        "robustness": table(
            edits,
            "Clean=clean_accuracy:%; Edited=edited_accuracy:%; Noise=noise_accuracy:%; "
            "Second classifier=second_edited_accuracy:%; Mean ℓ₂=mean_l2:2; Calls=queries:n",
        ),
    }


def plot_images() -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    for axes, name in zip(figure.subplots(1, 2), published.DIGITS, strict=True):
        rows = sorted(read("digits", f"{name}/fm-re/").values(), key=lambda row: row["queries"])
        rates = [max(row["violations"], 1 / row["samples"]) for row in rows]
        axes.loglog([row["queries"] for row in rows], rates, "o-", label="our FM-RE")
        for row, rate in zip(rows, rates, strict=True):
            label = f" FID {row['fid'] / row['plain_fid']:.2f}×"
            axes.annotate(label, (row["queries"], rate), va="bottom", fontsize=8)
        axes.plot(published.DIGIT_QUERIES[name], published.DIGITS[name], "*", ms=11, label="paper")
        axes.axhline(
            read("digits")[f"{name}/fm"]["violations"], color="grey", ls=":", label="plain FM"
        )
        axes.set(title=name, xlabel="queries", ylabel="violation rate")
        axes.legend(frameon=False)
    figure.savefig(RESULTS / "digits-curve.png", dpi=100)


def plot_trade_off() -> None:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, rows in trade_off_series().items():
        method, t0 = name.split("/")
        axes.semilogy(
            [row["swd"] for row in rows.values()],
            [max(row["violations"], 1 / row["samples"]) for row in rows.values()],
            "s--" if method == "fm-dd" else "o-",
            label=f"{NAMES[method]}, t₀ {t0}",
        )
    if axes.lines:
        axes.set(xlabel="SWD", ylabel="violation rate")
        axes.legend(frameon=False)
        figure.savefig(RESULTS / "trade-off.png", dpi=100)

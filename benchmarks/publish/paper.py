"""The tables and plots that stand beside the paper's."""

import re
from collections import defaultdict
from itertools import product
from statistics import median

from matplotlib.figure import Figure

from benchmarks.peers import published
from benchmarks.publish.formatting import FORMS, NAMES, RESULTS, Row, read, table


def paper() -> dict[str, str]:
    parts = []
    for task in published.WEIGHTS:
        rows = read("paper", f"{task}/")
        for name, row in rows.items():
            if figure := published.FIGURES.get((task, name)):
                row["published"] = f"{figure[0]:g} ‰, {figure[1]:.4f}"
            row["edge_mass"] = None if task == "subspace" else row["edge_mass"]
        columns = (
            "Violations=violations:‰; SWD=swd:4; Edge mass=edge_mass:%; Queries=queries:n; "
            "Seconds=seconds:n; Published=published"
        )
        parts.append(table(rows.items(), columns, NAMES[task]))
    return {"paper": "\n\n".join(parts)}


def called() -> dict[str, str]:
    """Each figure is the worst of its seeds."""
    rows = []
    for task, method in product(published.WEIGHTS, ("fm-dd", "fm-re")):
        if not (runs := read("called", f"{task}/{method}/").values()):
            continue
        row = {
            key: max(run[key] for run in runs)
            for key in ("violations", "swd", "queries", "seconds")
        }
        rate, swd = published.FIGURES[task, method]
        row |= {
            "paper": rate / 1_000,
            "paper_swd": swd,
            "floor": read("paper")[f"{task}/floor"]["swd"],
        }
        row["edge_mass"] = None if task == "subspace" else min(run["edge_mass"] for run in runs)
        rows.append((f"{task}/{method}", row | {"seeds": len(runs)}))
    columns = (
        "Violations=violations:‰; Paper=paper:‰; SWD=swd:4; "
        "True samples' SWD=floor:4; Paper's SWD=paper_swd:4; Edge mass=edge_mass:%; "
        "Queries=queries:n; Seconds=seconds:n; Seeds=seeds:n"
    )
    return {"called": table(rows, columns)}


def trade_off_series() -> dict[str, dict[int, Row]]:
    """For each "method/t₀", its rows by rising λ."""
    series = defaultdict(dict)
    for key, row in read("studies", "trade-off/").items():
        name, weight = key.rsplit("/", 1)
        series[name][int(weight)] = row
    return {name: dict(sorted(rows.items())) for name, rows in series.items()}


def trade_off() -> str:
    series = trade_off_series()
    lines = {
        name: {str(w): f"{FORMS['‰'](r['violations'])}, {r['swd']:.4f}" for w, r in rows.items()}
        | {key: median(r[key] for r in rows.values()) for key in ("queries", "seconds")}
        for name, rows in series.items()
    }
    weights = "".join(f"λ {w}={w}; " for w in sorted(set().union(*series.values())))
    return table(lines.items(), f"{weights}Queries=queries:n; Wall seconds=seconds:1", "Method, t₀")


def studies() -> dict[str, str]:
    tuning = [
        ("Fine-tuning", read("paper").get("2-boxes/fine-tuning")),
        ("Joint", read("studies").get("joint")),
    ]
    return {
        "trade-off": trade_off(),
        "variance": table(
            read("studies", "variance/").items(),
            "Total variance=variance:g; Mean norm=norm:g",
            "Estimator",
        ),
        "tuning": table(
            [row for row in tuning if row[1]],
            "Violations=violations:‰; SWD=swd:4; Edge mass=edge_mass:%; Queries=queries:n",
        ),
        "peers": table(
            read("peers").items(),
            "Violations=violations:%; AUC=auc:2; Memorisation=memorisation:2; "
            "Queries=queries:n; Seconds=seconds:n",
        ),
    }


def _by_classifier(cell: tuple[str, Row]) -> tuple[int, str]:
    return list(NAMES).index(cell[0].partition("/")[0]), cell[0]


def images() -> dict[str, str]:
    digits = {key: row for key, row in read("digits").items() if not key.startswith("sweep")}
    for row in digits.values():
        row["ratio"] = row["fid"] / row["plain_fid"]
    edits = {
        re.sub(r"/([\d.]+)/", r"/`max_l2=\1`/", key).replace("/noise", "/noise alone"): row
        for key, row in sorted(read("robustness").items(), key=_by_classifier)
    }
    quality = "Violations=violations:%; FID=fid:g; Confident=confident:%"
    accuracy = (
        "Clean=clean_accuracy:%; Edited=edited_accuracy:%; Gaussian noise=noise_accuracy:%; Mean "
        "ℓ₂=mean_l2:2"
    )
    second = (
        "Second classifier, clean=second_clean_accuracy:%; Second, edited=second_edited_accuracy:%"
    )
    cost = "Queries=queries:n; Seconds=seconds:n"
    return {
        "digits": table(
            digits.items(),
            "Violations=violations:%; FID over FM's=ratio:2; Confident=confident:%; "
            f"Largest gap in a class's share=class_gap:%; {cost}",
        ),
        "sweep": table(read("digits", "sweep/").items(), f"{quality}; {cost}", "t₀, λ"),
        "robustness": table(edits.items(), f"{accuracy}; Shared=shared:%; {second}; {cost}"),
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


def plot_resnet50() -> None:
    runs = sorted(read("robustness", "resnet50/").values(), key=lambda run: run["mean_l2"])
    edited = [run for run in runs if "edited_accuracy" in run]
    figure, clean = Figure(figsize=(6.4, 3.4), layout="constrained"), edited[0]["clean_accuracy"]
    axes = figure.subplots()
    for label, key, rows, style in [
        ("inbounds", "edited_accuracy", edited, "o"),
        ("Gaussian noise", "noise_accuracy", runs, "s"),
    ]:
        sizes, accuracies = [run["mean_l2"] for run in rows], [run[key] for run in rows]
        axes.plot([0, *sizes], [clean, *accuracies], style, label=label)
    _, accuracy, l2, _ = published.EDITS["resnet50"]
    axes.plot(l2, accuracy, "*", ms=12, label="the paper, on its own ResNet-50")
    axes.set(xlabel="mean ℓ₂ of the change", ylabel="accuracy", ylim=(0, 1))
    axes.legend(frameon=False)
    figure.savefig(RESULTS / "resnet50.png", dpi=100)

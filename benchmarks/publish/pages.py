"""Turns the saved results into the tables and plots of the docs: python -m benchmarks.publish"""

import re
from collections import defaultdict
from itertools import product
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure

from benchmarks.peers import published
from benchmarks.publish.designs import designs, fidelity, plot_boom, plot_calls
from benchmarks.publish.formatting import FORMS, NAMES, RESULTS, Row, medians, read, table
from benchmarks.publish.optima import optima, plot_optima
from benchmarks.publish.robust import robust

PAGES = sorted((Path(__file__).parent.parent / "docs").glob("benchmarks-*.md"))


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


def images() -> dict[str, str]:
    digits = {key: row for key, row in read("digits").items() if not key.startswith("sweep")}
    for row in digits.values():
        row["ratio"] = row["fid"] / row["plain_fid"]
    edits = read("robustness")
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


def split(cell: Row) -> dict[str, Row]:
    """A cell with keys such as "ours/seconds", as rows."""
    rows = defaultdict(dict)
    for key, value in cell.items():
        name, figure = key.split("/")
        rows[name][figure] = value
    return rows


def race() -> str:
    if not (sides := split(read("speed").get("race", {}))):
        return "Not measured."
    ours, recipe = sides["ours"], sides["recipe"]
    rows = table(
        [("Our FM-RE", ours), ("Published recipe", recipe)],
        "Violations before=before:‰; After=violations:‰; SWD before=before_swd:4; After=swd:4; "
        "Iterations=iterations:n; Queries=queries:n; Wall seconds=seconds:g",
    )
    ratio, bound = recipe["seconds"] / ours["seconds"], "" if recipe["reached"] else "at least "
    return (
        f"{rows}\n\nOurs gets there {bound}{ratio:.0f} times sooner. "
        "Its whole `fit`, with the surveys and the "
        f"certificate, takes {ours['whole_fit']:.2g} seconds, which is "
        f"{recipe['seconds'] / ours['whole_fit']:.0f} times sooner."
    )


def distilled() -> str:
    rows = []
    for name, cell in read("speed", "distilled/").items():
        sides = split(cell)
        solver = sides.pop("solver")
        for steps, row in sorted(sides.items(), key=lambda item: -int(item[0])):
            row["ratio"] = solver["seconds"] / row["seconds"]
            rows.append((f"{name}/{steps} steps", row))
    return table(
        rows,
        "Times the speed of the solver's 75 steps=ratio:1; SWD=swd:4; Violations=violations:‰; "
        "Wall seconds to distil=cost:n",
    )


def speed() -> dict[str, str]:
    sampling, steps = read("speed", "sampling/"), split(read("speed").get("steps", {}))
    for row in sampling.values():
        row["ratio"] = row["solver"] / row["ours"]
    solver = steps.pop("solver", {})
    for row in steps.values():
        row["ratio"] = solver["seconds"] / row["seconds"]
    sizes = [
        (f"Writing {int(key):,} rows of 2 columns to CSV", row)
        for key, row in read("speed", "writing/").items()
    ]
    sizes += [
        ("Fitting 1,000,000 rows of 20 columns", row) for row in read("speed", "large-fit").values()
    ]
    return {
        "race": race(),
        "distilled": distilled(),
        "sampling": table(
            sampling.items(), "Solver's seconds=solver:2; Ours=ours:2; Ratio=ratio:2"
        ),
        "steps": table(
            steps.items(),
            "Times the speed of the solver's 75 steps=ratio:1; SWD=swd:4; "
            "Violations=violations:‰; Edge mass=edge_mass:%",
            "Steps",
        ),
        "memory": table(sizes, "Wall seconds=seconds:n; Peak MiB=peak_mib:n"),
        "workers": table(
            [("Rows a second", row) for row in read("speed", "workers").values()],
            "1 worker=one:g; 16 workers=many:g; Ratio=ratio:g",
        ),
    }


def busy() -> dict[str, str]:
    return {
        "busy": table(
            medians("busy").items(),
            "Workers busy=busy:%; Calls=queries:n; Wall seconds=seconds:n; Failing=violations:%; "
            "Spread=spread:2; Seeds=seeds:n",
        ),
        "threads": table(
            read("threads").items(), "Default=default:1; One thread=one:1; One for each core=all:1"
        ),
        "images-memory": table(
            [(f"`max_queries={int(key):_}`", row) for key, row in read("memory").items()],
            "Calls=queries:n; Peak MiB=peak_mib:n",
        ),
    }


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


def large_page() -> dict[str, str]:
    if not (row := read("page").get("large")):
        return {"page": "Not measured."}
    times = f"opens in {row['open']:.1f} s, and is filtered in {row['filter']:.2f} s"
    return {"page": f"It is {row['mib']:.0f} MiB, {times}."}


def page(path: Path) -> str:
    """The page, with each block between `<!-- name -->` and `<!-- end -->` made anew."""
    blocks = designs() | fidelity() | budget() | called() | paper() | studies() | images()
    blocks |= speed() | busy() | optima() | robust() | large_page()
    return re.sub(
        r"<!-- ([\w-]+) -->\n.*?<!-- end -->",
        lambda found: f"<!-- {found[1]} -->\n{blocks[found[1]]}\n<!-- end -->",
        path.read_text(encoding="utf-8"),
        flags=re.S,
    )


if __name__ == "__main__":
    plot_curve()
    plot_trade_off()
    plot_calls()
    plot_boom()
    plot_optima()
    plot_images()
    for each in PAGES:
        each.write_text(page(each), encoding="utf-8")

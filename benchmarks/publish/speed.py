"""The tables on speed and memory."""

from collections import defaultdict

from benchmarks.publish.formatting import ORIGIN, Row, medians, read, table


def split(cell: Row) -> dict[str, Row]:
    """A cell with keys such as "ours/seconds", as rows."""
    rows = defaultdict(dict)
    for key, value in cell.items():
        if key not in ORIGIN:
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
        "queue": table(
            [(f"Seed {seed}", row) for seed, row in sorted(read("queue").items())],
            "Running, %=busy:1; Whole, %=whole:1",
        ),
        "threads": table(
            read("threads").items(), "Default=default:1; One thread=one:1; One for each core=all:1"
        ),
        "images-memory": table(
            [(f"`max_queries={int(key):_}`", row) for key, row in read("memory").items()],
            "Calls=queries:n; Peak MiB=peak_mib:n",
        ),
    }


def large_page() -> dict[str, str]:
    if not (row := read("page").get("large")):
        return {"page": "Not measured."}
    times = f"opens in {row['open']:.1f} s, and is filtered in {row['filter']:.2f} s"
    return {"page": f"It is {row['mib']:.0f} MiB, {times}."}

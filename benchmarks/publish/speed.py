"""The tables on the generator's speed."""

from collections import defaultdict

from benchmarks.publish.formatting import ORIGIN, Row, read, table


def split(cell: Row) -> dict[str, Row]:
    """A cell with keys such as "ours/seconds", as rows."""
    rows = defaultdict(dict)
    for key, value in cell.items():
        if key not in ORIGIN:
            name, figure = key.split("/")
            rows[name][figure] = value
    return rows


def _race() -> str:
    sides = split(read("speed")["race"])
    ours, recipe = sides["ours"], sides["recipe"]
    return (
        f"Our FM-RE took {ours['queries']:,} calls, and the published recipe {recipe['queries']:,}. "
        f"Our whole `fit` was {recipe['seconds'] / ours['whole_fit']:.0f} times as fast. "
        f"The SWD afterwards was {ours['swd']:.4f} and {recipe['swd']:.4f}."
    )


def _distilled() -> str:
    rows = []
    for name, cell in read("speed", "distilled/").items():
        sides = split(cell)
        for steps in ("16", "4"):
            ratio = sides["solver"]["seconds"] / sides[steps]["seconds"]
            rows.append((f"{name}/{steps} steps", sides[steps] | {"ratio": ratio}))
    return table(rows, "Speed=ratio:1; SWD=swd:4; Violations=violations:%")


def speed() -> dict[str, str]:
    return {"race": _race(), "distilled": _distilled()}

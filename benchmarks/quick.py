"""The safety net for a change to the engine: the quick suite, beside its saved figures."""

import ast
import math
import sys
from concurrent.futures import ProcessPoolExecutor
from fnmatch import fnmatch
from functools import partial
from multiprocessing import get_context
from statistics import median

import click

from benchmarks.publish.formatting import Row, read
from benchmarks.suites.quick import PROBLEMS, SEEDS, measure
from inbounds.search import settings

# A figure is worse if it is over this factor times the saved one, plus its margin. Any change to the
# arithmetic sends a search down another path, so these are about how far seeds differ.
FACTOR = 1.3
MARGINS = {
    "calls": 3,
    "% over": 0.3,
    "% missing": 0.5,
    "% farther": 2,
    "% error": 5,
    "regret": 0.3,
    "error": 0.3,
}
NOT_JUDGED = "seconds", "commit", "settings"  # time is compared only within one run


def _by_problem(rows: dict[str, Row]) -> dict[str, list[Row]]:
    names = dict.fromkeys(key.partition("/")[0] for key in rows)
    return {
        name: [row for key, row in rows.items() if key.startswith(f"{name}/")] for name in names
    }


def compare(saved: dict[str, Row], fresh: dict[str, Row]) -> tuple[list[str], int]:
    """A line for each figure of the `fresh` rows, and how many are worse in the median or the worst seed."""
    lines = [f"{'':30}{'median':>10}{'saved':>10}{'worst':>10}{'saved':>10}"]
    worse, before = 0, _by_problem(saved)
    for name, rows in _by_problem(fresh).items():
        for figure in (key for key in rows[0] if key not in NOT_JUDGED):
            now = [row[figure] for row in rows]
            then = [row[figure] for row in before.get(name, []) if figure in row] or [math.inf]
            pairs = (median(now), median(then)), (max(now), max(then))
            is_worse = any(not a <= FACTOR * max(b, 0) + MARGINS.get(figure, 0) for a, b in pairs)
            worse += is_worse
            cells = "".join(f"{cell:10.3g}" for pair in pairs for cell in pair)
            lines.append(f"{name:13}{figure:17}{cells}{'  WORSE' if is_worse else ''}")
    seconds = {
        name: sum(row["seconds"] for row in rows) for name, rows in _by_problem(fresh).items()
    }
    return [
        *lines,
        "Seconds: " + ", ".join(f"{name} {total:.0f}" for name, total in seconds.items()),
    ], worse


def _measure_with(changes: tuple[str, ...], key: str) -> Row:
    """Each change is `OBJECT.field=value`, for one of the search's settings."""
    for change in changes:
        target, _, value = change.partition("=")
        owner, field = target.split(".")
        setattr(getattr(settings, owner), field, ast.literal_eval(value))
    name, _, seed = key.partition("/")
    return measure(name, int(seed))


@click.command()
@click.argument("patterns", nargs=-1)
@click.option("--seeds", default=SEEDS, show_default=True)
@click.option(
    "--set",
    "changes",
    multiple=True,
    help="For an ablation, as TRUST.halving_rounds=2",
)
@click.option("--processes", default=2, show_default=True)
def main(patterns: tuple[str, ...], seeds: int, changes: tuple[str, ...], processes: int) -> None:
    """Run the problems whose names match PATTERNS, by default all. It fails if a figure is worse."""
    names = [name for name in PROBLEMS if any(fnmatch(name, each) for each in patterns or ["*"])]
    keys = [f"{name}/{seed}" for name in names for seed in range(seeds)]
    with ProcessPoolExecutor(processes, get_context("spawn")) as pool:
        fresh = dict(zip(keys, pool.map(partial(_measure_with, changes), keys), strict=True))
    lines, worse = compare(read("quick"), fresh)
    click.echo("\n".join(lines))
    sys.exit(bool(worse))


if __name__ == "__main__":
    main()

"""A few cells over all the verbs, beside their saved figures: python -m benchmarks.quick [DATA]"""

import json
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from benchmarks.__main__ import main
from benchmarks.publish.formatting import RESULTS, Row


class Watched(NamedTuple):
    """Less of the figure is better. It may reach `factor` times the saved one, as another seed might."""

    cell: str
    name: str
    factor: float
    read: Callable[[Row], float] | None = None

    def of(self, row: Row) -> float:
        return self.read(row) if self.read else row[self.name]


WATCHED = [
    Watched("find/demanding/0", "queries", 1.3),
    Watched("find/demanding/0", "1 / spread", 1.15, lambda row: 1 / row["spread"]),
    Watched("outputs/usual/0", "violations, and 0.2 %", 2, lambda row: row["violations"] + 0.002),
    Watched("outputs/usual/0", "auc", 1.1),
    Watched("rare/0", "violations", 1.6),
    Watched("rare/0", "auc", 1.08),
    Watched("optima/steps/inbounds/0", "queries", 1.5),
    Watched("optima/steps/inbounds/0", "best", 1.0005, lambda row: row["steps"][-1][1]),
    Watched("repairs/wide/0", "inbounds", 1.15),
    Watched("repairs/wide/0", "queries", 1.5),
    Watched("cases/bracket/0", "cost", 1.02),
    Watched("reliability/column/0", "cost", 1.01),
    Watched("reliability/column/0", "1 - share", 1.25, lambda row: 1 - row["share"]),
]


def _row(folder: Path, cell: str) -> Row | None:
    suite, key = cell.split("/", 1)
    file = folder / f"{suite}.json"
    return json.loads(file.read_text()).get(key) if file.exists() else None


def compare(saved: Path, fresh: Path) -> tuple[list[str], int]:
    """A line for each figure, and how many are worse. A cell that was not run is said to be skipped."""
    lines, worse = [], 0
    for each in WATCHED:
        if not (row := _row(fresh, each.cell)):
            lines.append(f"skipped  {each.cell}: {each.name}")
            continue
        before, now = each.of(_row(saved, each.cell)), each.of(row)
        worse += (is_worse := not now <= each.factor * before)
        word = "WORSE" if is_worse else "ok"
        lines.append(f"{word:8} {each.cell}: {each.name} is {now:.6g}, and was {before:.6g}")
    return lines, worse


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copy(RESULTS / "best-known.json", scratch)
        flags = ["--results", scratch, "--cache", scratch, *(f"--data={x}" for x in sys.argv[1:])]
        main([*{each.cell for each in WATCHED}, *flags], standalone_mode=False)
        lines, worse = compare(RESULTS, Path(scratch))
    print("\n".join(lines))
    sys.exit(bool(worse))

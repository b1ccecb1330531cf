"""A page's tables, made anew from the saved results.

A table lies between `<!-- name: cells -->` and `<!-- end -->`. The cells are patterns, as the
benchmark command takes them, and a line below the table names the commits that measured those.
"""

import re
from fnmatch import fnmatch
from functools import cache
from pathlib import Path

from benchmarks.publish.cheap import cheap
from benchmarks.publish.curves import curves
from benchmarks.publish.designs import budget, designs, fidelity
from benchmarks.publish.formatting import read
from benchmarks.publish.headline import headline
from benchmarks.publish.limit_states import limit_states
from benchmarks.publish.optima import optima
from benchmarks.publish.paper import called, images, paper, studies
from benchmarks.publish.robust import robust
from benchmarks.publish.speed import busy, large_page, speed

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs" / "benchmarks").glob("*.md"))]
MAKERS = [
    headline, designs, fidelity, budget, called, paper, studies, images, speed, busy, optima, robust,
    large_page, curves, cheap, limit_states,
]  # fmt: skip


@cache
def _tables() -> dict[str, str]:
    return {name: text for make in MAKERS for name, text in make().items()}


def _origin(patterns: list[str]) -> str:
    commits = {
        row["commit"]
        for suite, _, keys in (pattern.partition("/") for pattern in patterns)
        for key, row in read(suite).items()
        if fnmatch(key, keys)
    }
    cells = ", ".join(f"`{pattern}`" for pattern in patterns)
    return f"\n\n<sub>Cells {cells}; measured at {', '.join(sorted(commits))}.</sub>" * bool(
        commits
    )


def page(path: Path) -> str:
    def made(found: re.Match[str]) -> str:
        opening, name, patterns = found.groups("")
        return f"{opening}\n{_tables()[name]}{_origin(patterns.split())}\n<!-- end -->"

    block = r"(<!-- ([\w-]+)(?:: ([^\n]*))? -->)\n.*?<!-- end -->"
    return re.sub(block, made, path.read_text(encoding="utf-8"), flags=re.S)

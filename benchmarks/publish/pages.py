"""A page's tables, made anew from the saved results.

A table lies between `<!-- name: cells -->` and `<!-- end -->`. The cells are patterns, as the
benchmark command takes them, and a line below the table names the commits that measured those.
They may be left out, and the name `commit` gives that line alone.
"""

import re
from fnmatch import fnmatch
from functools import cache
from pathlib import Path

from benchmarks.publish.cheap import cheap
from benchmarks.publish.curves import curves
from benchmarks.publish.designs import designs
from benchmarks.publish.formatting import read
from benchmarks.publish.headline import headline
from benchmarks.publish.limit_states import limit_states
from benchmarks.publish.optima import optima
from benchmarks.publish.paper import called, images, paper, studies
from benchmarks.publish.robust import robust
from benchmarks.publish.speed import speed

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs" / "benchmarks").glob("*.md"))]
MAKERS = [
    headline, optima, designs, curves, cheap, robust, limit_states, called, paper, studies, images, speed,
]  # fmt: skip
PEERS = {"optuna", "botorch", "slsqp", "nsga2", "smt", "dfo-ls", "form", "subset"}


@cache
def _tables() -> dict[str, str]:
    return {name: text for make in MAKERS for name, text in make().items()}


def commits(patterns: list[str]) -> list[str]:
    """Those at which inbounds was measured, in the cells that match."""
    found = {
        row["commit"]
        for suite, _, keys in (pattern.partition("/") for pattern in patterns)
        for key, row in read(suite).items()
        if fnmatch(key, keys) and not PEERS & {*key.split("/")}
    }
    return sorted(found)


def page(path: Path) -> str:
    def made(found: re.Match[str]) -> str:
        opening, name, patterns = found.groups("")
        parts = [] if name == "commit" else [_tables()[name]]
        if patterns:
            parts.append(f"<sub>Measured at {', '.join(commits(patterns.split()))}.</sub>")
        return "\n".join([opening, "\n\n".join(parts), "<!-- end -->"])

    block = r"(<!-- ([\w-]+)(?:: ([^\n]*))? -->)\n.*?<!-- end -->"
    return re.sub(block, made, path.read_text(encoding="utf-8"), flags=re.S)

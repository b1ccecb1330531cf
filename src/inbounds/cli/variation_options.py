"""The flags for cases, tolerances, uncertain inputs and noise. They add to the study file's."""

import contextlib
import re
from pathlib import Path
from typing import Any

import click

from inbounds.cli import study_file
from inbounds.cli.options import FILE, option_group, pairs
from inbounds.errors import InboundsError


def _case_values(text: str) -> list[Any]:
    """Numbers if they all are."""
    cells = [each.strip() for each in text.split(",")]
    is_padded = any(re.match(r"0\d", cell) for cell in cells)  # as 007 is
    for kind in () if is_padded else (int, float):
        with contextlib.suppress(ValueError):
            return list(map(kind, cells))
    return cells


def _correlations(typed: tuple[str, ...]) -> dict[Any, Any]:
    """A flag replaces the file's entry for its pair, in either order."""
    from inbounds.domain.tolerances import stated_pairs

    own = {key: _case_values(text)[0] for key, text in pairs("--correlation", typed, True).items()}
    flagged = dict(stated_pairs(own))
    from_file = stated_pairs(study_file.table("correlations"))
    return {pair: number for pair, number in from_file if pair[::-1] not in flagged} | flagged


def _variation(
    case: tuple[str, ...],
    cases: Path | None,
    tolerance: tuple[str, ...],
    uncertain: tuple[str, ...],
    correlation: tuple[str, ...],
    noisy: bool,
) -> dict[str, Any]:
    from inbounds.asking.loading import read_cases_file
    from inbounds.cli.console import say

    own = cases or study_file.cases()
    listed = {name: _case_values(text) for name, text in pairs("--case", case).items()}
    if listed and not isinstance(own, dict):
        raise InboundsError("The cases are the rows of a table, so --case cannot add to them.")
    if isinstance(own, Path):
        own = read_cases_file(own, say)
    return {
        "cases": own | listed if listed else own,
        "tolerances": study_file.table("tolerances") | pairs("--tolerance", tolerance, True),
        "uncertain": study_file.table("uncertain") | pairs("--uncertain", uncertain),
        "correlations": _correlations(correlation),
        "noisy": noisy,
    }


variation_options = option_group(
    None,
    _variation,
    click.option(
        "--case", multiple=True, metavar="COLUMN=A,B", help="Every combination of these is a case."
    ),
    click.option("--cases", type=FILE, help="A table with a row for each case."),
    click.option(
        "--tolerance",
        multiple=True,
        metavar="COLUMN=SIZE",
        help="Three deviations: 0.1, or 3%. Or a band, as +0.2/-0, and perhaps the word uniform.",
    ),
    click.option(
        "--uncertain",
        multiple=True,
        metavar="NAME=DISTRIBUTION",
        help='Such as "load=norm(900, 60)".',
    ),
    click.option(
        "--correlation",
        multiple=True,
        metavar="NAME,NAME=R",
        help="Of two that scatter: pin,hole=0.6.",
    ),
    click.option("--noisy/--no-noisy", default=False, help="The outputs vary from run to run."),
)

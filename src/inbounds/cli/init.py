"""`inbounds init`."""

import json
import os
import re
from pathlib import Path

import click

from inbounds.cli.options import FILE
from inbounds.errors import InboundsError

STUDY = """\
# A whole study. Paths are relative to this file, and flags override it.
# Try one call with `inbounds check {name}`, and then run `inbounds optimize {name}`.

rules = ["stress <= 200"]  # limits on outputs and columns
minimize = "mass"          # or maximize; a list gives the trade-off
run_dir = "run"            # keeps every call, so that none is paid for twice
workers = 1                # calls at a time
timeout = 3600             # seconds, after which a call has failed

[space]  # put in each column's true range
# Also: {{ low = 1, high = 9, step = 1 }}, {{ low = 1e-3, high = 1, log = true }} or ["steel", "brass"].
{columns}

# [cases]       # a design must pass in every combination; the deck gets them as placeholders too
# celsius = [-40, 25, 125]
# [tolerances]  # three deviations; with them, put reliability = 0.99 above the first table
# width = "3%"

[solver]
command = {command}  # or a list, run in turn; no shell, but < and > work
templates = {templates}  # each {{{{name}}}} in them becomes the design's value
files = []  # others that each call needs
# fails_on = "did not converge"  # a regex; a call has failed if either log has it

[solver.outputs]  # the last match in what it prints; or {{ file = "out.json", json = "a.b" }}, or column
mass = 'mass\\s*=\\s*(\\S+)'
stress = 'stress\\s*=\\s*(\\S+)'
"""


def _quoted(given: str | list[str]) -> str:
    return json.dumps(given, ensure_ascii=False)


@click.command()
@click.argument("decks", nargs=-1, type=FILE)
@click.option(
    "-o", "--output", type=FILE, default="study.toml", show_default=True, help="The file to write."
)
def init(decks: tuple[Path, ...], output: Path) -> None:
    """Write a commented study file, with a column for each {{placeholder}} in DECKS."""
    from inbounds.files.storage import atomic
    from inbounds.running.solver.template import Template

    if output.exists():
        raise InboundsError(f"{output} is there already. Choose another name with -o.")
    names = list(dict.fromkeys(name for deck in decks for name in Template.read(deck).names))
    if decks and not names:
        raise InboundsError(
            f"{decks[0]} has no placeholder. Write {{{{width}}}} where a design's value goes."
        )
    keys = [
        name if re.fullmatch(r"[\w-]+", name, re.A) else _quoted(name)
        for name in names or ["width"]
    ]
    templates = [Path(os.path.relpath(deck, output.parent)).as_posix() for deck in decks] or [
        "deck.inp"
    ]
    text = STUDY.format(
        name=" ".join(output.name.split()),
        columns="\n".join(f"{key} = {{ low = 1.0, high = 10.0 }}" for key in keys),
        command=_quoted(
            f"solver {Path(templates[0]).name if '..' in templates[0] else templates[0]}"
        ),
        templates=_quoted(templates),
    )
    with atomic(output) as file:
        file.write_text(text, encoding="utf-8", errors="replace")
    click.echo(
        f"Wrote {output}. Put in your ranges, command and outputs, and run: inbounds check {output}"
    )

"""`inbounds optimize`."""

from typing import Any

import click

import inbounds
from inbounds.cli import study_file
from inbounds.cli.options import given_option
from inbounds.cli.searching import run_search, search_options


@click.command()
@study_file.data_argument
@click.option("--minimize", multiple=True, metavar="AIM", help='Such as "mass". Repeatable.')
@click.option("--maximize", multiple=True, metavar="AIM", help='Such as "lift / drag". Repeatable.')
@click.option(
    "--stop-at",
    type=float,
    multiple=True,
    metavar="VALUE",
    help="Stop at a design that is this good. One for each aim, those to minimize first.",
)
@click.option(
    "--patience", type=int, metavar="CALLS", help="Stop after so many calls with no gain."
)
@click.option(
    "--over-cases",
    default="worst",
    metavar="worst|mean|W1,W2,...",
    help="How an aim is taken over the cases: at the worst, as the mean, or with these weights.",
)
@given_option
@search_options
def optimize(**flags: Any) -> None:
    """Find the best design that passes the real check, or the front of several aims.

    DATA is a table of examples, which designs stay like, or a .toml file of ranges or of a whole study.
    """
    aims = study_file.overridden(flags, ("minimize", "maximize"))
    if any(map(study_file.is_typed, aims)) and not study_file.is_typed("stop_at"):
        aims["stop_at"] = ()  # the file's value is for the file's aim
    if "," in flags["over_cases"]:
        flags["over_cases"] = flags["over_cases"].split(",")
    run_search(inbounds.optimize, 1, flags | aims)

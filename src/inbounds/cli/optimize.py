"""`inbounds optimize`."""

from typing import Any

import click

import inbounds
from inbounds.cli.options import FILE
from inbounds.cli.searching import given_option, run_search, search_options


@click.command()
@click.argument("data", type=FILE)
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
@given_option
@search_options
def optimize(**flags: Any) -> None:
    """Find the best design that passes the real check, or the front of several aims.

    DATA is a table of examples, which designs stay like, or a .toml file of ranges.
    """
    run_search(inbounds.optimize, 1, flags)

"""`inbounds find`."""

from functools import partial
from typing import Any

import click

import inbounds
from inbounds.cli.options import FILE
from inbounds.cli.searching import given_option, run_search, search_options


@click.command()
@click.argument("data", type=FILE)
@click.option(
    "-n", type=click.IntRange(1), default=100, show_default=True, help="How many designs."
)
@given_option
@search_options
def find(n: int, **flags: Any) -> None:
    """Find new designs that have all passed the real check.

    DATA is a table of examples, which need not pass, or a .toml file of ranges.
    """
    run_search(partial(inbounds.find, n=n), n, flags)

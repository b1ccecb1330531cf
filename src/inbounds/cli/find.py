"""`inbounds find`."""

from functools import partial
from typing import Any

import click

import inbounds
from inbounds.cli import study_file
from inbounds.cli.options import given_option
from inbounds.cli.searching import run_search, search_options


@click.command()
@study_file.data_argument
@click.option(
    "-n", type=click.IntRange(1), default=100, show_default=True, help="How many designs."
)
@given_option
@search_options
def find(n: int, **flags: Any) -> None:
    """Find new designs that have all passed the real check.

    DATA is a table of examples, which need not pass, or a .toml file of ranges or of a whole study.
    """
    run_search(partial(inbounds.find, n=n), n, flags)

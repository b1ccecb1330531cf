"""`inbounds repair`."""

from typing import Any

import click

import inbounds
from inbounds.cli import study_file
from inbounds.cli.options import FILE, pairs
from inbounds.cli.searching import run_search, search_options


def _number(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text  # for `repair` to refuse


@click.command()
@study_file.data_argument
@click.argument("designs", type=FILE)
@click.option(
    "--keep", multiple=True, metavar="COLUMN", help="A column that must not change. Repeatable."
)
@click.option(
    "--weight",
    "weights",
    multiple=True,
    metavar="COLUMN=FACTOR",
    help="Make a column's changes cost more.",
)
@click.option("--few-changes", is_flag=True, help="Change few columns, however far.")
@search_options
def repair(weights: tuple[str, ...], **flags: Any) -> None:
    """Change each of DESIGNS as little as will make it pass the real check.

    DATA is a table of examples or a .toml file of ranges or of a whole study.
    """
    factors = {name: _number(text) for name, text in pairs("--weight", weights, True).items()}
    run_search(inbounds.repair, 1, flags | {"weights": factors})

"""`inbounds importance`."""

from pathlib import Path
from typing import Any

import click

import inbounds
from inbounds.cli.console import check_outputs, put_table
from inbounds.cli.options import json_option, run_argument, table_option


@click.command()
@run_argument
@table_option
@json_option
def importance(run_dir: Path, output: Path | None, emit: Any) -> None:
    """Say how much each column moves each output, and how far to trust that, with no call."""
    check_outputs()
    put_table(inbounds.Study.open(run_dir).importance().round(3).reset_index(), output, emit)

"""`inbounds trials`."""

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
def trials(run_dir: Path, output: Path | None, emit: Any) -> None:
    """Write every call of a run folder to a table, even while it runs."""
    check_outputs()
    put_table(inbounds.Study.open(run_dir).trials, output, emit)

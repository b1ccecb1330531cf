"""`inbounds trials`."""

from pathlib import Path
from typing import Any

import click

import inbounds
from inbounds.cli.console import check_outputs, put_table
from inbounds.cli.options import FILE, json_option, run_argument, table_option


@click.command()
@run_argument
@table_option
@click.option("--curves", type=FILE, help="A table for their curves, with a row for each point.")
@json_option
def trials(run_dir: Path, output: Path | None, curves: Path | None, emit: Any) -> None:
    """Write every call of a run folder to a table, even while it runs."""
    check_outputs("curves")
    study = inbounds.Study.open(run_dir)
    if curves:
        study.curves.save(curves)
    put_table(study.trials, output, emit)

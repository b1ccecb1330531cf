"""`inbounds predict`."""

from pathlib import Path
from typing import Any

import click

import inbounds
from inbounds.cli.console import check_outputs, put_table, read
from inbounds.cli.options import FILE, json_option, reading_options, run_argument, table_option


@click.command()
@run_argument
@click.argument("designs", type=FILE)
@table_option
@reading_options
@json_option
def predict(run_dir: Path, designs: Path, output: Path | None, reading: Any, emit: Any) -> None:
    """Give the expected outputs of DESIGNS, and each one's chance of passing, with no call."""
    import pandas as pd

    from inbounds.trials.entries import beside

    check_outputs()
    study = inbounds.Study.open(run_dir)
    schema = study._description.data.domain.schema
    rows = read(designs, reading, schema)
    table, expected = pd.DataFrame(rows).reset_index(drop=True), study.predict(rows)
    expected = expected.drop(columns=[n for n in schema.names if n in table], errors="ignore")
    put_table(beside(table, expected.reset_index(drop=True)), output, emit)

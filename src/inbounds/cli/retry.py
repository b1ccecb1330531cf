"""`inbounds retry`."""

from pathlib import Path
from typing import Any

import click

from inbounds.cli import study_file
from inbounds.cli.console import put_table
from inbounds.cli.options import table_option
from inbounds.cli.problem_options import problem_options, read_problem
from inbounds.errors import InboundsError
from inbounds.wording import counted


@click.command()
@study_file.data_argument
@table_option
@problem_options
def retry(output: Path | None, emit: Any, **flags: Any) -> None:
    """Run the failed calls of a run folder again, as after a lost licence or with a longer timeout.

    DATA is a table of examples or a .toml file of ranges or of a whole study.
    """
    from inbounds.verbs import study_of

    flags["calls"] = study_file.typed_calls()
    data, _, options = read_problem(flags)
    if not options["run_dir"]:
        raise InboundsError("retry needs the run folder that holds the calls. Give --run-dir.")
    study, asking = study_of(options, data)
    table = study.retry(**asking)
    still_failing = int(table.iloc[:, -1].notna().sum())
    text = (
        f"Of {counted(len(table), 'failed call')}, {len(table) - still_failing:,} now worked."
        if len(table)
        else "No failed call is left to run again."
    )
    put_table(table, output, emit, text)

"""`inbounds reliability`."""

from pathlib import Path
from typing import Any

import click

from inbounds.cli import study_file
from inbounds.cli.console import check_outputs, put_table
from inbounds.cli.options import FILE, table_option
from inbounds.cli.problem_options import problem_options, read_problem
from inbounds.cli.saving import keeping_results


@click.command()
@study_file.data_argument
@click.argument("designs", type=FILE)
@click.option(
    "--verify", type=click.IntRange(0), default=0, help="Run so many random builds of each."
)
@table_option
@problem_options
def reliability(verify: int, output: Path | None, emit: Any, **flags: Any) -> None:
    """Estimate the share of the builds of each of DESIGNS that pass. --calls narrows the estimate.

    DATA is a table of examples or a .toml file of ranges or of a whole study.
    """
    from inbounds.trials.entries import beside
    from inbounds.verbs import study_of

    check_outputs("ask")
    flags["calls"] = study_file.typed_calls()
    data, schema, options = read_problem(flags)
    designs = options.pop("designs")
    with keeping_results(schema, output or Path("reliability.csv"), options):
        study, asking = study_of(options, data)
        table = study.reliability(designs, verify=verify, **asking).reset_index(drop=True)
    put_table(beside(schema.frame(schema.values(designs)), table), output, emit)

"""`inbounds relax`."""

from pathlib import Path
from typing import Any

import click

from inbounds.cli import study_file
from inbounds.cli.console import check_outputs, put_table
from inbounds.cli.options import given_option, pairs, table_option
from inbounds.cli.problem_options import problem_options, read_problem
from inbounds.cli.saving import keeping_results


@click.command()
@study_file.data_argument
@table_option
@given_option
@problem_options
def relax(output: Path | None, emit: Any, **flags: Any) -> None:
    """Say how far each limit must give, with the others kept, for a design to pass.

    DATA is a table of examples or a .toml file of ranges or of a whole study.
    """
    from inbounds.reports.views import relaxed_lines
    from inbounds.verbs import study_of

    check_outputs("ask")
    flags["calls"] = study_file.typed_calls()
    flags["given"] = pairs("--given", flags["given"])
    data, schema, options = read_problem(flags)
    given = options.pop("given")
    with keeping_results(schema, output or Path("relaxed.csv"), options):
        study, asking = study_of(options, data)
        table = study.relax(given=given, **asking)
    text = "\n".join(
        f"{rule}: {told}. {design}".strip() for rule, told, design in relaxed_lines(table)[1:]
    )
    put_table(table.reset_index(), output, emit, text)

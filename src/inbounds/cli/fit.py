"""`inbounds fit`."""

from pathlib import Path
from typing import Any

import click

import inbounds
from inbounds.cli import study_file
from inbounds.cli.console import (
    check_outputs,
    fit_figures,
    leads,
    report_waiting,
    say,
)
from inbounds.cli.options import distance_option, named_function
from inbounds.cli.problem_options import problem_options, read_problem
from inbounds.cli.saving import Saver, keeping_results

MODEL = click.Path(dir_okay=False, path_type=Path)


@click.command()
@study_file.data_argument
@click.option("-o", "--output", type=MODEL, required=True, help="The model file to write.")
@distance_option
@click.option(
    "--method",
    type=click.Choice(["auto", "fm", "fm-dd", "fm-re", "critic"]),
    default="auto",
    help="How the constraint is learned; fm has none.",
)
@click.option(
    "--target", type=float, default=0.001, show_default=True, help="The violation rate to aim for."
)
@click.option(
    "--condition",
    "conditions",
    multiple=True,
    metavar="COLUMN",
    help="A column that sampling can be given.",
)
@problem_options
def fit(output: Path, distance: str | None, emit: Any, **flags: Any) -> None:
    """Learn a generator from DATA: a table, an array, images, or a .toml file of ranges or a study."""
    check_outputs("ask")
    table, schema, options = read_problem(flags)
    with keeping_results(schema, output, options):
        model, saver = inbounds.fit(table, distance=named_function(distance), **options), Saver()
        if leads() and model.status != "waiting":
            saver.save(model.save, output)
            saver.finish()
    if not leads():
        return
    for note in () if options["progress"] else model.notes:
        say(note)
    figures = fit_figures(model, output)
    if model.status == "waiting":
        text = f"{model.queries:,} calls have been asked for."
        return report_waiting(text, figures | {"model": None}, model.asked, options["ask"], emit)
    emit(f"{model.summary()}\nSaved {output}", figures)

"""`inbounds find`."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import click

import inbounds
from inbounds.cli.console import check_outputs, leads, report_waiting, say
from inbounds.cli.keeping import Saver, keeping_results, save_aside
from inbounds.cli.learning import learning_options, read_problem
from inbounds.cli.options import FILE
from inbounds.errors import SamplingError

UNNAMED = Path("found.csv")  # for naming other files when the designs go to standard output


@click.command()
@click.argument("data", type=FILE)
@click.option(
    "-n", type=click.IntRange(1), default=100, show_default=True, help="How many designs."
)
@click.option(
    "-o",
    "--output",
    type=FILE,
    help="A table for the designs and their outputs.  [default: CSV on standard output]",
)
@click.option("--page", type=FILE, help="An HTML page about the result.")
@click.option("--model", "model_file", type=FILE, help="Where to save the model that is learned.")
@learning_options
def find(
    n: int, output: Path | None, page: Path | None, model_file: Path | None, emit: Any, **flags: Any
) -> None:
    """Find new designs like DATA that have all passed the real check. DATA need not pass."""
    from inbounds.files.writing import check_format

    check_outputs("page", "model_file", "ask")
    table, schema, options = read_problem(flags)
    check_format(schema, output.suffix.lower() if output else "-", n)
    with keeping_results(schema, output or UNNAMED, options):
        found = _find(table, n, options)
        if not leads():
            return
        for note in () if options["progress"] else found.notes:
            say(note)
        if found.status == "waiting":
            progress = found.shortfall().partition(". ")[0] + "."
            return report_waiting(progress, found.to_dict(), found.asked, options["ask"], emit)
        saved = _save(found, schema, output, page, model_file)
        text = str(found) + "".join(f"\nSaved {path}" for path in saved)
        if found.status == "infeasible":
            raise inbounds.InboundsError(text)
    if output:
        emit(text, found.to_dict() | {"files": list(map(str, saved))})
    else:
        say(text)


def _find(table: Any, n: int, options: dict[str, Any]) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Found .* designs in")  # the summary says it
        try:
            return inbounds.find(table, n, **options)
        except SamplingError as error:
            if not error.found:
                raise
            return error.found


def _save(
    found: Any, schema: Any, output: Path | None, page: Path | None, model_file: Path | None
) -> list[Path]:
    import pandas as pd

    from inbounds.files.writing import write_table

    saver, name = Saver(), output or UNNAMED
    if found.status != "infeasible":
        designs = pd.concat([schema.frame(schema.values(found.rows)), found.outputs], axis=1)
        place = output or click.get_current_context().meta["output"]
        saver.save(partial(write_table, designs), place, name)
    if found.status != "found" and len(found.misses):
        saver.saved.append(save_aside(partial(write_table, found.misses), name, "misses", ".csv"))
    if page:
        saver.save(found.save, page)
    if model_file:
        saver.save(found.model.save, model_file)
    saver.finish()
    return saver.saved

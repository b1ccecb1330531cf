"""`inbounds find`."""

import warnings
from pathlib import Path
from typing import Any

import click

import inbounds
from inbounds.cli.console import check_outputs, keeping_answers, leads, report_waiting, say
from inbounds.cli.learning import learning_options, read_problem
from inbounds.cli.options import FILE
from inbounds.errors import SamplingError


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
    import pandas as pd

    from inbounds.files.storage import unused
    from inbounds.files.writing import check_format, write_table

    check_outputs("page", "model_file", "ask")
    table, schema, options = read_problem(flags)
    check_format(schema, output.suffix.lower() if output else "-", n)
    beside, failure = output or Path("found.csv"), None
    with keeping_answers(schema, beside, options["run_dir"]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Found .* designs in")  # the summary says it
        try:
            found = inbounds.find(table, n, **options)
        except SamplingError as error:
            if not (found := error.found):
                raise
            failure = error
    if not leads():
        return
    for note in () if options["progress"] else found.notes:
        say(note)
    if found.status == "waiting":
        return report_waiting(
            found.shortfall().partition(". ")[0] + ".",
            found.to_dict(),
            found.asked,
            options["ask"],
            emit,
        )
    saved, designs = list[Path](), schema.frame(schema.values(found.rows))
    if not failure:
        designs = pd.concat([designs, found.outputs], axis=1)
        write_table(designs, output or click.get_current_context().meta["output"])
        saved += [output] if output else []
    if found.status != "found" and len(found.misses):
        saved.append(unused(beside.with_name(f"{beside.stem}.misses.csv")))
        write_table(found.misses, saved[-1])
    for path, result in ((page, found), (model_file, found.model)):
        if path:
            result.save(path)
            saved.append(path)
    text = str(found) + "".join(f"\nSaved {path}" for path in saved)
    if failure:
        raise inbounds.InboundsError(text) from failure
    if output:
        emit(text, found.to_dict() | {"files": list(map(str, saved))})
    else:
        say(text)

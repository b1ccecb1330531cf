"""What `find`, `optimize` and `repair` share: their flags, and how their designs are reported and saved."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click

import inbounds
from inbounds.asking.ending import Status
from inbounds.cli.console import check_outputs, leads, report_waiting, say
from inbounds.cli.options import (
    FILE,
    Command,
    draw_option,
    named_function,
    pairs,
    stacked,
)
from inbounds.cli.problem_options import problem_options, read_problem
from inbounds.cli.saving import Saver, keeping_results, save_aside
from inbounds.errors import SamplingError, ShortfallWarning
from inbounds.files.endings import require_page_ending

UNNAMED = Path("found.csv")  # for naming other files when the designs go to standard output

_OPTIONS: list[Callable[[Command], Command]] = [
    click.option(
        "-o",
        "--output",
        type=FILE,
        help="A table for the designs and their outputs.  [default: CSV on standard output]",
    ),
    click.option(
        "--curves", type=FILE, help="A table for their curves, with a row for each point."
    ),
    click.option("--page", type=FILE, help="An HTML page about the result."),
    click.option(
        "--model", "model_file", type=FILE, help="Where to save the model that is learned."
    ),
    click.option(
        "--reliability", type=float, help="The share of builds that should pass, as 0.99."
    ),
    draw_option,
    problem_options,
]


search_options = stacked(*_OPTIONS)


def run_search(verb: Callable[..., Any], most_rows: int, flags: dict[str, Any]) -> None:
    from inbounds.files.writing import check_format

    output, page, model_file, emit = map(flags.pop, ("output", "page", "model_file", "emit"))
    curves = flags.pop("curves")
    check_outputs("page", "curves", "model_file", "ask")
    require_page_ending(page)
    flags["draw"] = named_function(flags["draw"])
    if "given" in flags:
        flags["given"] = pairs("--given", flags["given"])
    data, schema, options = read_problem(flags)
    if model_file and (options["noisy"] or options["uncertain"] or len(options["cases"])):
        raise inbounds.InboundsError(
            "With cases, uncertain inputs or noise there is no --model to save."
        )
    check_format(schema, output.suffix.lower() if output else "-", most_rows)
    with keeping_results(schema, output or UNNAMED, options):
        found = _search(verb, data, options)
        if not leads():
            return
        for note in () if options["progress"] else found.notes:
            say(note)
        if found.status == Status.WAITING:
            return report_waiting(
                f"{found._heading()}.", found.to_dict(), found.asked, options["ask"], emit
            )
        saved = _save(found, output, page, model_file, curves)
        text = str(found) + "".join(f"\nSaved {path}" for path in saved)
        if found.status == Status.INFEASIBLE:
            raise inbounds.InboundsError(text)
    if output:
        emit(text, found.to_dict() | {"files": list(map(str, saved))})
    else:
        say(text)


def _search(verb: Callable[..., Any], data: Any, options: dict[str, Any]) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ShortfallWarning)  # the summary says it
        try:
            return verb(data, **options)
        except SamplingError as error:
            if not error.found:
                raise
            return error.found


def _save(
    found: Any, output: Path | None, page: Path | None, model_file: Path | None, curves: Path | None
) -> list[Path]:
    from inbounds.files.writing import write_table

    saver, name = Saver(), output or UNNAMED
    if found.status != Status.INFEASIBLE:
        place = output or click.get_current_context().meta["output"]
        saver.save(partial(write_table, found.table()), place, name)
    if found.status != Status.FOUND and len(found.misses):
        saver.saved.append(save_aside(partial(write_table, found.misses), name, "misses", ".csv"))
    if page:
        saver.save(found.save, page)
    if curves and len(found.rows):
        saver.save(found.curves.save, curves)
    if model_file:
        saver.save(found.model.save, model_file)
    saver.finish()
    return saver.saved

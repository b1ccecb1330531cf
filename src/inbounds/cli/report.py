"""`inbounds report`."""

from pathlib import Path
from typing import Any

import click

import inbounds
from inbounds.cli import study_file
from inbounds.cli.console import check_outputs
from inbounds.cli.options import FILE, draw_option, named_function, pairs
from inbounds.cli.problem_options import problem_options, read_problem
from inbounds.errors import InboundsError
from inbounds.files.endings import require_page_ending

_OF_THE_PROBLEM = "rule", "rules", "case", "cases", "tolerance", "uncertain", "correlation", "noisy"


def _stated(cells: dict[str, str], schema: Any) -> dict[str, Any]:
    """Each text as its column's type. A column that is left out is empty."""
    design: dict[str, Any] = dict.fromkeys(schema.names)
    for name, text in cells.items():
        column = schema.columns[schema.index(name)]
        try:
            by_text = {str(level): level for level in column.levels}
            design[column.name] = (
                float(text) if column.kind == "number" else by_text.get(text, text)
            )
        except ValueError as error:
            raise InboundsError(f"--design {name} takes a number, not {text!r}.") from error
    return design


@click.command()
@study_file.data_argument
@click.argument("number", type=click.IntRange(1), required=False)
@click.option("-o", "--output", type=FILE, required=True, help="The HTML page to write.")
@click.option(
    "--design", multiple=True, metavar="COLUMN=VALUE", help="In place of NUMBER. Repeatable."
)
@click.option("--check", is_flag=True, help="First run the design, unless its results are stored.")
@click.option(
    "--verify", type=click.IntRange(0), default=0, help="First run so many random builds."
)
@draw_option
@problem_options
def report(
    number: int | None, design: tuple[str, ...], output: Path, emit: Any, **flags: Any
) -> None:
    """Write a page for a reviewer on the design with this NUMBER. It makes no call unless asked.

    DATA is a study file, a .toml file of ranges or a table of examples; or a run folder.
    """
    from inbounds.verbs import study_of

    if bool(number) == bool(design):
        raise InboundsError("Give the design's number, as a search prints it; or else --design.")
    check_outputs("ask")
    require_page_ending(output)
    asking = {name: flags.pop(name) for name in ("check", "verify")}
    flags |= {"calls": study_file.typed_calls(), "draw": named_function(flags["draw"])}
    if flags["data"].is_dir():
        if odd := [name for name in _OF_THE_PROBLEM if study_file.is_typed(name)]:
            raise InboundsError(
                f"A run folder is read as it is. For --{odd[0]}, give the study file."
            )
        study = inbounds.Study.open(flags["data"])
        schema, asking["draw"] = study._description.data.domain.schema.designs, flags["draw"]
        asking |= {"seed": flags["seed"]} if study_file.is_typed("seed") else {}
    else:
        data, schema, options = read_problem(flags)
        study, more = study_of(options, data)
        study._file, asking = study_file.current(), asking | more
    review = study.report(number or _stated(pairs("--design", design), schema), **asking)
    review.save(output)
    figures = {"verdict": review.verdict, "number": review.number, "files": [str(output)]}
    emit(f"{review}\nSaved {output}", figures)

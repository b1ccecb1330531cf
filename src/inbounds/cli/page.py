"""`inbounds page`."""

from pathlib import Path
from typing import Any

import click

from inbounds.cli.console import check_outputs
from inbounds.cli.options import FILE, draw_option, json_option, named_function, run_argument
from inbounds.errors import InboundsError
from inbounds.files.endings import require_page_ending


@click.command()
@run_argument
@click.option("-o", "--output", type=FILE, required=True, help="The HTML page to write.")
@click.option(
    "--verb",
    type=click.Choice(["find", "optimize", "repair", "calibrate"]),
    help="Whose result.  [default: the last]",
)
@click.option("--question", type=click.IntRange(1), help="Its number, as in the study's trials.")
@draw_option
@json_option
def page(
    run_dir: Path, output: Path, verb: str | None, question: int | None, draw: str | None, emit: Any
) -> None:
    """Make the page of a run folder, with no calls: of its last search, or of one that goes on."""
    from inbounds.files.storage import write_text
    from inbounds.reports.pages.explorer import explorer
    from inbounds.watching import RunReader

    check_outputs()
    require_page_ending(output)
    view, drawing = RunReader(run_dir).view(verb, question), named_function(draw)
    try:
        text = explorer(view, drawing)
    except (KeyError, TypeError, IndexError, ValueError) as error:
        raise InboundsError(
            f"The result in {run_dir} is damaged. Run its command again."
        ) from error
    write_text(output, text)
    emit(f"Saved {output}", {"files": [str(output)]})

"""`inbounds demo`."""

from pathlib import Path
from typing import Any

import click

from inbounds.cli.console import fit_figures
from inbounds.cli.options import (
    FILE,
    json_option,
    progress_option,
)


@click.command()
@click.option(
    "-o",
    "--output",
    "folder",
    type=FILE,
    default="inbounds-demo",
    show_default=True,
    help="The folder to write.",
)
@progress_option
@json_option
def demo(folder: Path, progress: bool, emit: Any) -> None:
    """Find beams that meet a new specification, and fit a generator to a yes/no check."""
    from inbounds.demo import walkthrough

    found, model, report = walkthrough.run(folder, progress)
    text = (
        f"find, with a simulator and limits that few examples meet:\n{found}\n"
        f"Open {folder / 'before_after.png'} and {folder / 'found.html'}.\n\n"
        f"fit, with a yes/no check:\n{model.summary()}\nOpen {folder / 'report.html'}.\n\n"
        f"To go on, put your own files in place of those in {folder}, and run there:\n"
        "  inbounds find sketches.csv -n 200 --simulate simulator.py:simulate --rules spec.rules -o new.csv\n"
        "  inbounds fit beams.csv --valid checks.py:is_valid -o beams.safetensors"
    )
    figures = {"report": report.to_dict(), "find": found.to_dict()}
    emit(text, fit_figures(model, folder / "beams.safetensors") | figures)

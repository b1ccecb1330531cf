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
    """Run the whole pipeline on a small table of beam designs."""
    from inbounds.demo import walkthrough

    model, report = walkthrough.run(folder, progress)
    text = (
        f"{model.summary()}\n\n{report}\n\nOpen {folder / 'before_after.png'} and {folder / 'report.html'}.\n"
        f"To go on, change beams.csv and checks.py in {folder}, and run there:\n"
        "  inbounds fit beams.csv --valid checks.py:is_valid -o beams.safetensors"
    )
    emit(text, fit_figures(model, folder / "beams.safetensors") | {"report": report.to_dict()})

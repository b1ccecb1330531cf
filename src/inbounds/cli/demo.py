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
    """Take a beam from ranges through find, optimize, repair and tolerances; and fit a generator."""
    from inbounds.demo import walkthrough

    found, best, repaired, nominal, signed, model, report = walkthrough.run(folder, progress)
    text = (
        f"What could work? find, from ranges and a simulator:\n{found}\n\n"
        f"What is best? optimize, from the same calls and a few more:\n{best}\n\n"
        f"What must I change? repair:\n{repaired}\n\n"
        f"Will it hold when built? An estimated {nominal.estimate:.0%} of the best design's builds pass. "
        f"optimize, with reliability={walkthrough.RELIABILITY}:\n{signed}\n\n"
        f"More, without the check? fit, from a table and a yes/no check:\n{model.summary()}\n\n"
        f"Open found.html, best.html, mended.html, signed.html and report.html in {folder}.\n"
        "To go on, put your own files in place of those there, and run:\n"
        "  inbounds find space.toml -n 50 --simulate simulator.py:simulate --rules spec.rules -o new.csv"
    )
    figures = {"report": report.to_dict(), "find": found.to_dict()}
    figures |= {
        "optimize": best.to_dict(),
        "repair": repaired.to_dict(),
        "signed": signed.to_dict(),
    }
    emit(text, fit_figures(model, folder / "beams.safetensors") | figures)

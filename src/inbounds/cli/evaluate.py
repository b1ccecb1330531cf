"""`inbounds evaluate`."""

from pathlib import Path
from typing import Any

import click

import inbounds
from inbounds.cli.check_options import checker_options
from inbounds.cli.console import check_outputs, read
from inbounds.cli.options import (
    FILE,
    device_option,
    distance_option,
    json_option,
    named_function,
    reading_options,
)
from inbounds.cli.saving import Saver, keeping_results
from inbounds.files.endings import require_page_ending


@click.command()
@click.argument("model_file", metavar="MODEL", type=FILE)
@click.argument("held_out", type=FILE)
@click.option("-o", "--output", type=FILE, help="The HTML report to write.")
@checker_options
@distance_option
@click.option("-n", type=int, default=2_000, show_default=True, help="How many samples to draw.")
@click.option("--training", type=FILE, help="The training rows, for the memorisation check.")
@click.option("--seed", type=int, default=0, show_default=True, help="For all that is random.")
@reading_options
@device_option
@json_option
def evaluate(
    model_file: Path,
    held_out: Path,
    output: Path | None,
    distance: str | None,
    training: Path | None,
    reading: Any,
    device: str | None,
    emit: Any,
    **options: Any,
) -> None:
    """Measure MODEL against HELD_OUT, real rows that it has not seen."""
    check_outputs()
    require_page_ending(output)
    model = inbounds.load(model_file, device=device)
    schema = model._sampler.schema
    rows = read(training, reading, schema) if training else None
    real, saver = read(held_out, reading, schema), Saver()
    with keeping_results(schema, output or model_file, options):
        report = model.evaluate(real, distance=named_function(distance), training=rows, **options)
        if output:
            saver.save(report.save, output)
            saver.finish()
    emit(str(report) + (f"\nSaved {output}" if output else ""), report.to_dict())

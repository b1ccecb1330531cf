"""`inbounds export`."""

from pathlib import Path
from typing import Any

import click

import inbounds
from inbounds.cli.console import check_outputs
from inbounds.cli.options import (
    FILE,
    json_option,
)


@click.command()
@click.argument("model_file", metavar="MODEL", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="The ONNX file to write.")
@json_option
def export(model_file: Path, output: Path, emit: Any) -> None:
    """Write MODEL's sampler and screen as ONNX."""
    check_outputs()
    inbounds.load(model_file, device="cpu").export(output)
    emit(f"Saved {output}", {"output": str(output)})

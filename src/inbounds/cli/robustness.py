"""`inbounds robustness`."""

from pathlib import Path
from typing import Any

import click

import inbounds
from inbounds.cli.console import check_outputs
from inbounds.cli.options import (
    FILE,
    device_option,
    folder_option,
    json_option,
    named_function,
    progress_option,
    settings_option,
    time_option,
)
from inbounds.files.endings import require_page_ending


@click.command()
@click.argument("images", type=FILE)
@click.option(
    "--classifier",
    required=True,
    metavar="FILE.py:FUNCTION",
    help="From a batch of images to one label each.",
)
@click.option(
    "--labels", type=FILE, help="An IDX or .npy file, unless IMAGES has a folder for each class."
)
@click.option(
    "--second",
    metavar="FILE.py:FUNCTION",
    help="An independent classifier to try the same edits on.",
)
@click.option("--max-l2", type=float, help="The largest mean change, with pixels in [0, 1].")
@click.option(
    "--max-queries",
    type=int,
    default=50_000,
    show_default=True,
    help="The most images to classify.",
)
@click.option("-o", "--output", type=FILE, help="The HTML report to write.")
@time_option
@folder_option
@click.option("--seed", type=int, default=0, show_default=True, help="For all that is random.")
@settings_option
@device_option
@progress_option
@json_option
def robustness(
    images: Path,
    classifier: str,
    labels: Path | None,
    second: str | None,
    output: Path | None,
    emit: Any,
    **options: Any,
) -> None:
    """Measure how easily learned edits of IMAGES fool your classifier."""
    from inbounds.files.reading import read_labelled_images

    check_outputs()
    require_page_ending(output)
    result = inbounds.measure_robustness(
        *read_labelled_images(images, labels),
        named_function(classifier),
        second=named_function(second),
        **options,
    )
    if output:
        result.save(output)
    emit(str(result) + (f"\nSaved {output}" if output else ""), result.to_dict())

"""`inbounds sample`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

import inbounds
from inbounds.cli.check_options import checker_options
from inbounds.cli.console import check_outputs
from inbounds.cli.options import (
    FILE,
    device_option,
    json_option,
    pairs,
    progress_option,
)
from inbounds.cli.saving import keep_rows, keeping_results, tell_and_raise
from inbounds.errors import InboundsError
from inbounds.wording import counted


@click.command()
@click.argument("model_file", metavar="MODEL", type=FILE)
@click.option("-n", type=click.IntRange(0), default=1_000, show_default=True, help="How many rows.")
@click.option(
    "-o",
    "--output",
    type=FILE,
    help="A .csv, .tsv, .xlsx, .ods, .parquet or .npy file; for images, a folder, .npy or .png.  "
    "[default: CSV on standard output]",
)
@click.option("--seed", type=int, help="The same seed gives the same rows.")
@click.option(
    "--given",
    multiple=True,
    metavar="COLUMN=VALUE",
    help="The value of a condition, or a range LOW..HIGH.",
)
@click.option(
    "--screen/--no-screen", default=True, help="Drop rows that the critic or the rules reject."
)
@click.option("--noisy", is_flag=True, help="Add FM-RE's exploration noise.")
@checker_options
@click.option("--max-queries", type=int, help="The most rows to check.  [default: 20 n + 1000]")
@device_option
@progress_option
@json_option
def sample(
    model_file: Path,
    n: int,
    output: Path | None,
    given: tuple[str, ...],
    device: str | None,
    progress: bool,
    emit: Any,
    **options: Any,
) -> None:
    """Draw new rows from MODEL. With a checker, every row is checked."""
    import numpy as np
    from tqdm import tqdm

    from inbounds.files.writing import write_samples

    check_outputs()
    model, found = inbounds.load(model_file, device=device), []
    schema = model._sampler.schema

    def chunks() -> Iterator[Any]:
        with tqdm(
            desc="Sampling",
            total=n,
            unit="row",
            leave=False,
            delay=1,
            disable=None if progress else True,
        ) as bar:
            for chunk in model._chunks(n, given=pairs("--given", given), **options):
                found.extend([chunk] if options["valid"] or options["simulate"] else [])
                bar.update(len(chunk))
                yield chunk

    beside = output or model_file.with_suffix(".csv")
    with keeping_results(schema, beside, options):
        try:
            write_samples(schema, chunks(), output or click.get_current_context().meta["output"], n)
        except (InboundsError, KeyboardInterrupt, OSError) as error:
            if not sum(map(len, found)):
                raise
            kept = keep_rows(np.concatenate(found), schema, beside, "partial")
            tell_and_raise(error, f"The rows that passed are in {kept}.")
    if output:
        emit(f"Wrote {counted(n, 'row')} to {output}", {"output": str(output), "rows": n})

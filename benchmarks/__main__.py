"""The benchmark command. Each result is saved as it comes, so a run that is stopped resumes."""

import tempfile
from pathlib import Path

import click

from benchmarks.bench import Bench
from benchmarks.running import WINGS, run

PATH = click.Path(path_type=Path)


@click.command()
@click.argument("patterns", nargs=-1)
@click.option("--wing", type=click.Choice(list(WINGS)), help="Run only this wing's suites.")
@click.option("--processes", default=1, help="How many cells are measured at once.")
@click.option(
    "--data",
    type=PATH,
    help="The folder with the public data. Without it, their tasks are skipped.",
)
@click.option("--results", type=PATH, help="[default: benchmarks/results]")
@click.option(
    "--cache", type=PATH, help="For trained weights.  [default: ~/.cache/inbounds-benchmarks]"
)
@click.option("--resnet50", type=PATH, help="Your own CIFAR-10 ResNet-50 weights, as safetensors.")
@click.option(
    "--quick",
    is_flag=True,
    help="Run every path briefly, in a temporary folder. The figures mean nothing.",
)
def main(
    patterns: tuple[str, ...],
    wing: str | None,
    processes: int,
    data: Path | None,
    results: Path | None,
    cache: Path | None,
    resnet50: Path | None,
    quick: bool,
) -> None:
    """Measure the cells whose names match PATTERNS, such as 'optima/car/*'; by default all."""
    suites = WINGS[wing] if wing else [suite for each in WINGS.values() for suite in each]
    with tempfile.TemporaryDirectory() as scratch:
        results = results or (Path(scratch) if quick else Path(__file__).parent / "results")
        cache = cache or (
            Path(scratch) if quick else Path.home() / ".cache" / "inbounds-benchmarks"
        )
        bench = Bench(data, results, cache, quick, patterns or ("*",), resnet50)
        run(bench, suites, processes)


if __name__ == "__main__":
    main()

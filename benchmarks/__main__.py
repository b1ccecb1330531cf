"""The one benchmark command. Each result is saved as it comes, and a rerun skips what is there."""

import importlib
import tempfile
from pathlib import Path

import click
import torch

from benchmarks.bench import Bench, threads

SUITES = [
    "quick",
    "designs",
    "optima",
    "repairs",
    "robust",
    "coverage",
    "curves",
    "calibration",
    "cheap",
    "queue",
    "limit_states",
    "tables",
    "budget",
    "paper",
    "studies",
    "frames",
    "digits",
    "robustness",
    "busy",
    "page",
    "speed",
]
PATH = click.Path(path_type=Path)


@click.command()
@click.argument("patterns", nargs=-1)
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
    data: Path | None,
    results: Path | None,
    cache: Path | None,
    resnet50: Path | None,
    quick: bool,
) -> None:
    """Run the benchmarks whose names match PATTERNS, such as 'paper/box/*'; by default all."""
    with tempfile.TemporaryDirectory() as scratch:
        results = results or (Path(scratch) if quick else Path(__file__).parent / "results")
        cache = cache or (
            Path(scratch) if quick else Path.home() / ".cache" / "inbounds-benchmarks"
        )
        bench = Bench(data, results, cache, quick, patterns or ("*",), resnet50)
        for suite in SUITES:
            if suite != "speed" or any(
                pattern.startswith(("speed", "*")) for pattern in bench.only
            ):
                # Processor seconds are taken on one thread; only the speed suite uses every core.
                with threads(torch.get_num_threads() if suite == "speed" else 1):
                    importlib.import_module(f"benchmarks.suites.{suite}").run(bench)


if __name__ == "__main__":
    main()

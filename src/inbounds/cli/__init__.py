"""The command line: arguments in, one call, result out. Imports wait until a command needs them."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

import inbounds
from inbounds.cli.options import (
    FILE,
    checker_options,
    json_option,
    named_function,
    pairs,
    reading_options,
    settings_option,
)
from inbounds.errors import CheckerError, InboundsError, SamplingError

distance_option = click.option(
    "--distance", metavar="FILE.py:FUNCTION", help="A differentiable distance, 0 inside the set."
)
device_option = click.option("--device", help="Such as cpu or cuda.")
progress_option = click.option(
    "--progress/--no-progress", default=True, help="Show progress on standard error."
)
time_option = click.option("--time-limit", type=float, help="Seconds for the whole fit.")
folder_option = click.option(
    "--run-dir", type=FILE, help="Keep verdicts and checkpoints here; the same command resumes."
)


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        if threading.current_thread() is threading.main_thread():  # so that `kill` cleans up too
            before = signal.signal(signal.SIGTERM, signal.default_int_handler)
            context.call_on_close(lambda: signal.signal(signal.SIGTERM, before))
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}")
                return super().invoke(context)
        except InboundsError as error:
            raise click.ClickException(str(error)) from error
        except KeyboardInterrupt:
            _say("\nStopped. With --run-dir, the same command resumes a fit.")
            sys.exit(130)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(inbounds.__version__)
def main() -> None:
    """Give it examples and a check; get a generator whose samples pass the check."""


def _leads() -> bool:
    return os.environ.get("RANK", "0") == "0" or "TORCHELASTIC_RUN_ID" not in os.environ


def _say(message: str) -> None:
    if _leads():
        click.echo(message, err=True)


def _read(path: Path, reading: Any, like: Any = None) -> Any:
    from inbounds.files.reading import read_data

    data, notes = read_data(path, reading, like)
    for note in notes:
        _say(note)
    return data


def _writable(output: Path | None, *inputs: Path | None) -> None:
    """Fail now rather than after the work."""
    if output is None:
        return
    if any(each and each.resolve() == output.resolve() for each in inputs):
        raise InboundsError(f"{output} is an input, and would be overwritten. Choose another -o.")
    parent = next(folder for folder in output.resolve().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InboundsError(
            f"Cannot write {output}: {parent} is not a folder that you can write to."
        )


def _keep(schema: Any, rows: Any, output: Path, label: str) -> str:
    """Save what a failed command had found beside its output, and say where."""
    from inbounds.files.writing import write_samples

    suffix = ".npy" if schema.is_image else output.suffix or ".csv"
    path = output.with_name(f"{output.stem}.{label}{suffix}")
    write_samples(schema, [rows], path, len(rows))
    return str(path)


def _fit_figures(model: Any, path: Path) -> dict[str, Any]:
    certificate = model.certificate and model.certificate.to_dict()
    return {
        "model": str(path),
        "status": model.status,
        "queries": model.queries,
        "certificate": certificate,
        "notes": model.notes,
    }


@main.command()
@click.argument("data", type=FILE)
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    required=True,
    help="The model file to write.",
)
@click.option("--rule", multiple=True, help='Such as "low <= high". Repeatable.')
@click.option("--rules", "rules_file", type=FILE, help="A file with one rule a line.")
@checker_options
@distance_option
@click.option(
    "--method", type=click.Choice(["auto", "fm", "fm-dd", "fm-re", "critic"]), default="auto"
)
@click.option(
    "--target", type=float, default=0.001, show_default=True, help="The violation rate to aim for."
)
@click.option("--max-queries", type=int, help="A hard cap on the rows sent to the checker.")
@time_option
@folder_option
@click.option(
    "--condition",
    "conditions",
    multiple=True,
    metavar="COLUMN",
    help="A column that sampling can be given.",
)
@click.option("--invalid", type=FILE, help="Rows already known to fail.")
@click.option("--base", type=FILE, help="A model whose stage one and rules are reused.")
@click.option("--seed", type=int, default=0, show_default=True)
@reading_options
@settings_option
@device_option
@progress_option
@json_option
def fit(
    data: Path,
    output: Path,
    rule: tuple[str, ...],
    rules_file: Path | None,
    distance: str | None,
    invalid: Path | None,
    base: Path | None,
    reading: Any,
    emit: Any,
    **options: Any,
) -> None:
    """Learn a generator from DATA: a table, an array, or images."""
    from inbounds.checking.rules import read_rules
    from inbounds.data.schema import infer_schema

    _writable(output, data, rules_file, invalid)
    old = inbounds.load(base) if base else None
    table = _read(data, reading, old._sampler.schema if old else None)
    schema = old._sampler.schema if old else infer_schema(table)[0]
    _say(schema.describe(len(table)))
    try:
        model = inbounds.fit(
            table,
            distance=named_function(distance),
            rules=[*(read_rules(rules_file) if rules_file else []), *rule],
            invalid=_read(invalid, reading, schema) if invalid else None,
            base=old,
            **options,
        )
    except CheckerError as error:
        if error.verdicts is None or not len(error.verdicts) or options["run_dir"] or not _leads():
            raise
        rows, beside = schema.values(error.rows), output.with_suffix(".csv")
        kept = [
            _keep(schema, rows[error.verdicts == ok], beside, name)
            for ok, name in ((True, "valid"), (False, "invalid"))
        ]
        raise InboundsError(
            f"{error}\nThe verdicts so far are in {' and '.join(kept)}. With --run-dir, a fit resumes."
        ) from error
    if _leads():
        model.save(output)
        for note in () if options["progress"] else model.notes:
            _say(note)
        emit(f"{model.summary()}\nSaved {output}", _fit_figures(model, output))


@main.command()
@click.argument("model_file", metavar="MODEL", type=FILE)
@click.option("-n", type=click.IntRange(0), default=1_000, show_default=True, help="How many rows.")
@click.option(
    "-o",
    "--output",
    type=FILE,
    help="A .csv, .tsv, .xlsx, .parquet or .npy file; for images, a folder, .npy or .png.  "
    "[default: CSV on standard output]",
)
@click.option("--seed", type=int, help="The same seed gives the same rows.")
@click.option("--given", multiple=True, metavar="COLUMN=VALUE", help="The value of a condition.")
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

    _writable(output, model_file)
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
                found.extend([chunk] if options["valid"] else [])
                bar.update(len(chunk))
                yield chunk

    try:
        write_samples(schema, chunks(), output or click.get_current_context().meta["output"], n)
    except (SamplingError, CheckerError) as error:
        if not sum(map(len, found)):
            raise
        kept = _keep(
            schema, np.concatenate(found), output or model_file.with_suffix(".csv"), "partial"
        )
        raise InboundsError(f"{error}\nThe rows that passed are in {kept}.") from error
    if output:
        emit(f"Wrote {n:,} rows to {output}", {"output": str(output), "rows": n})


@main.command()
@click.argument("model_file", metavar="MODEL", type=FILE)
@click.argument("held_out", type=FILE)
@click.option("-o", "--output", type=FILE, help="The HTML report to write.")
@checker_options
@distance_option
@click.option("-n", type=int, default=2_000, show_default=True, help="How many samples to draw.")
@click.option("--training", type=FILE, help="The training rows, for the memorisation check.")
@click.option("--seed", type=int, default=0, show_default=True)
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
    _writable(output, model_file, held_out, training)
    model = inbounds.load(model_file, device=device)
    schema = model._sampler.schema
    rows = _read(training, reading, schema) if training else None
    report = model.evaluate(
        _read(held_out, reading, schema),
        distance=named_function(distance),
        training=rows,
        **options,
    )
    if output:
        report.save(output)
    emit(str(report) + (f"\nSaved {output}" if output else ""), report.to_dict())


@main.command()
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
@click.option("--max-queries", type=int, default=50_000, show_default=True)
@click.option("-o", "--output", type=FILE, help="The HTML report to write.")
@time_option
@folder_option
@click.option("--seed", type=int, default=0, show_default=True)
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

    _writable(output, images, labels)
    result = inbounds.measure_robustness(
        *read_labelled_images(images, labels),
        named_function(classifier),
        second=named_function(second),
        **options,
    )
    if output:
        result.save(output)
    emit(str(result) + (f"\nSaved {output}" if output else ""), result.to_dict())


@main.command()
@click.argument("model_file", metavar="MODEL", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="The ONNX file to write.")
@json_option
def export(model_file: Path, output: Path, emit: Any) -> None:
    """Write MODEL's sampler and screen as ONNX."""
    _writable(output, model_file)
    inbounds.load(model_file, device="cpu").export(output)
    emit(f"Saved {output}", {"output": str(output)})


@main.command()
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
    emit(text, _fit_figures(model, folder / "beams.safetensors") | {"report": report.to_dict()})

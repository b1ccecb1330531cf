"""`inbounds fit`."""

from pathlib import Path
from typing import Any

import click

import inbounds
from inbounds.cli.console import check_outputs, fit_figures, keeping_answers, leads, read, say
from inbounds.cli.options import (
    FILE,
    checker_options,
    device_option,
    distance_option,
    folder_option,
    json_option,
    named_function,
    progress_option,
    reading_options,
    settings_option,
    time_option,
)


@click.command()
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

    check_outputs()
    old = inbounds.load(base) if base else None
    table = read(data, reading, old._sampler.schema if old else None)
    schema = old._sampler.schema if old else infer_schema(table)[0]
    say(schema.describe(len(table)))
    with keeping_answers(schema, output, options["run_dir"]):
        model = inbounds.fit(
            table,
            distance=named_function(distance),
            rules=[*(read_rules(rules_file) if rules_file else []), *rule],
            invalid=read(invalid, reading, schema) if invalid else None,
            base=old,
            **options,
        )
    if leads():
        model.save(output)
        for note in () if options["progress"] else model.notes:
            say(note)
        emit(f"{model.summary()}\nSaved {output}", fit_figures(model, output))

"""The flags that `fit` and the searches share, and the files that they name."""

from pathlib import Path
from typing import Any

import click

import inbounds
from inbounds.cli import options as shared
from inbounds.cli import study_file
from inbounds.cli.check_options import cheap_options, checker_options
from inbounds.cli.console import read, say
from inbounds.cli.options import FILE
from inbounds.cli.variation_options import variation_options

NAMING = "rules", "minimize", "maximize", "conditions", "given", "keep"  # flags that name columns
_OPTIONS = [
    checker_options,
    cheap_options,
    click.option(
        "--rule", multiple=True, help='Such as "low <= high", on columns and outputs. Repeatable.'
    ),
    click.option("--rules", type=FILE, help="A file with one rule a line."),
    click.option(
        "--outputs",
        multiple=True,
        metavar="COLUMN,...",
        help="Columns of the examples that are earlier results.",
    ),
    click.option("--examples", type=FILE, help="Designs to try first, when DATA is a .toml file."),
    click.option("--invalid", type=FILE, help="Rows already known to fail."),
    click.option("--base", type=FILE, help="A model whose stage one and rules are reused."),
    click.option("--calls", type=int, help="This question's own budget."),
    click.option("--max-queries", type=int, help="A hard cap on all the calls in the run folder."),
    shared.time_option,
    shared.folder_option,
    click.option(
        "--ask", type=FILE, help="Write the next batch to this file and stop, to run it yourself."
    ),
    click.option("--tell", type=FILE, help="A batch with its results filled in."),
    click.option("--correct", is_flag=True, help="What is told replaces earlier results."),
    click.option("--batch", type=click.IntRange(1), help="The rows in each batch."),
    click.option("--seed", type=int, default=0, show_default=True, help="For all that is random."),
    variation_options,
    shared.reading_options,
    shared.settings_option,
    shared.device_option,
    shared.progress_option,
    shared.json_option,
]


problem_options = shared.stacked(*_OPTIONS)


def _output_names(texts: tuple[str, ...], table: Any) -> list[str]:
    columns = list(getattr(table, "columns", ()))  # a name may hold a comma itself
    return [
        name.strip() for text in texts for name in ([text] if text in columns else text.split(","))
    ]


def _read_space(
    path: Path, examples: Path | None, reading: Any, flags: dict[str, Any]
) -> tuple[Any, Any]:
    from inbounds.asking.loading import with_examples
    from inbounds.files.spaces import read_columns

    study = study_file.current()
    space = inbounds.Space(study.columns() if study and study.path == path else read_columns(path))
    if examples:
        space = with_examples(space, examples, reading, say)
    flags["outputs"] = _output_names(flags["outputs"], space.examples)
    return space, space._including(flags.get("given", {}))._schema


def _read_table(path: Path, reading: Any, flags: dict[str, Any]) -> tuple[Any, Any]:
    from inbounds.asking.question import Description, Question
    from inbounds.asking.reading import read_data
    from inbounds.domain.encodings.style import Style

    known = flags["base"]._sampler.schema if flags["base"] else None
    table = read(path, reading, None if flags["outputs"] else known)
    flags["outputs"] = _output_names(flags["outputs"], table)
    named = [each for flag in NAMING for each in flags.get(flag, ())]
    given = Description(table, rules=named, outputs=flags["outputs"])
    schema = known or read_data(given, Question(""), flags["settings"].style(Style())).domain.schema
    say(schema.describe(len(table)))
    return table, schema


def read_examples_or_space(
    path: Path, examples: Path | None, reading: Any, flags: dict[str, Any]
) -> tuple[Any, Any]:
    """The examples or the space, and the schema of a design."""
    path = study.data if (study := study_file.current()) else path
    if path.suffix.lower() == ".toml":
        return _read_space(path, examples, reading, flags)
    if examples:
        raise inbounds.InboundsError(
            "--examples goes with a .toml file. A table is its own examples."
        )
    return _read_table(path, reading, flags)


def read_problem(flags: dict[str, Any]) -> tuple[Any, Any, dict[str, Any]]:
    """What `read_examples_or_space` gives, and the keywords for the verb."""
    from inbounds.files.spaces import read_rules
    from inbounds.running.exchange.told import ToldFile

    path, examples, reading, rule = map(flags.pop, ("data", "examples", "reading", "rule"))
    flags["base"] = flags["base"] and inbounds.load(flags["base"])
    # A flag adds to a study's rules, so that no limit is ever dropped by mistake.
    own = study.rules if (study := study_file.current()) else []
    flags["rules"] = [*own, *(read_rules(flags["rules"]) if flags["rules"] else []), *rule]
    data, schema = read_examples_or_space(path, examples, reading, flags)
    flags["invalid"] = flags["invalid"] and read(flags["invalid"], reading, schema)
    if "designs" in flags:
        flags["designs"] = read(flags["designs"], reading, schema)
    flags["tell"] = flags["tell"] and ToldFile(flags["tell"], reading)
    return data, schema, flags

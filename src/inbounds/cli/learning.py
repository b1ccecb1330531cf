"""The flags that `fit` and `find` share, and the files that they name."""

from typing import Any

import click

import inbounds
from inbounds.cli import options as shared
from inbounds.cli.console import read, say
from inbounds.cli.options import FILE, Command

_OPTIONS = [
    shared.checker_options,
    click.option(
        "--rule", multiple=True, help='Such as "low <= high", on columns and outputs. Repeatable.'
    ),
    click.option("--rules", type=FILE, help="A file with one rule a line."),
    click.option(
        "--outputs",
        multiple=True,
        metavar="COLUMN,...",
        help="Columns of DATA that are earlier results.",
    ),
    click.option("--invalid", type=FILE, help="Rows already known to fail."),
    click.option("--base", type=FILE, help="A model whose stage one and rules are reused."),
    click.option("--max-queries", type=int, help="A hard cap on the rows sent to the check."),
    shared.time_option,
    shared.folder_option,
    click.option(
        "--ask", type=FILE, help="Write the next batch to this file and stop, to run it yourself."
    ),
    click.option("--tell", type=FILE, help="A batch with its results filled in."),
    click.option("--correct", is_flag=True, help="What is told replaces earlier results."),
    click.option("--batch", type=click.IntRange(1), help="The rows in each batch."),
    click.option("--seed", type=int, default=0, show_default=True),
    shared.reading_options,
    shared.settings_option,
    shared.device_option,
    shared.progress_option,
    shared.json_option,
]


def learning_options(command: Command) -> Command:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def read_problem(flags: dict[str, Any]) -> tuple[Any, Any, dict[str, Any]]:
    """The examples, the schema of a design, and the keywords for `fit` or `find`."""
    from inbounds.checking.exchange.told import ToldFile
    from inbounds.files.text import read_rules
    from inbounds.study.problem import schema_of, without_results

    data, reading, rule = (flags.pop(name) for name in ("data", "reading", "rule"))
    base = inbounds.load(flags["base"]) if flags["base"] else None
    known = base._sampler.schema if base else None
    table = read(data, reading, None if flags["outputs"] else known)
    columns = list(getattr(table, "columns", ()))  # a name may hold a comma itself
    outputs = [
        name.strip()
        for text in flags["outputs"]
        for name in ([text] if text in columns else text.split(","))
    ]
    rules = [*(read_rules(flags["rules"]) if flags["rules"] else []), *rule]
    designs, search = without_results(table, outputs)[0], flags["settings"].structure
    schema = known or schema_of(designs, None, rules, flags.get("conditions"), search)[0]
    say(schema.describe(len(table)))
    return (
        table,
        schema,
        flags
        | {
            "rules": rules,
            "outputs": outputs,
            "invalid": flags["invalid"] and read(flags["invalid"], reading, schema),
            "base": base,
            "tell": flags["tell"] and ToldFile(flags["tell"], reading),
        },
    )

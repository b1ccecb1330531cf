"""Groups of flags that several commands share, and the objects that they stand for."""

import contextlib
import functools
import inspect
import io
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from inbounds.cli import study_file
from inbounds.errors import InboundsError, suggestion

given_option = click.option(
    "--given", multiple=True, metavar="COLUMN=VALUE", help="Fix a column, or give it LOW..HIGH."
)
draw_option = click.option(
    "--draw", metavar="FILE.py:FUNCTION", help="Draws a design on Matplotlib axes, for the page."
)

Command = Callable[..., Any]
FILE = click.Path(path_type=Path)


def option_group(
    name: str | None, build: Callable[..., Any], *options: Any
) -> Callable[[Command], Command]:
    """A decorator that adds `options`, and hands the command `build`'s result as `name`.

    Without a name, the result is a dict of keywords.
    """

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapped(**flags: Any) -> Any:
            mine = {key: flags.pop(key) for key in inspect.signature(build).parameters}
            return command(**flags, **({name: build(**mine)} if name else build(**mine)))

        return stacked(*options)(wrapped)

    return decorate


def stacked(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """Several options as one decorator, listed in this order."""

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def pairs(flag: str, texts: tuple[str, ...], split_last: bool = False) -> dict[str, str]:
    if odd := [text for text in texts if "=" not in text]:
        raise InboundsError(f"{flag} takes NAME=VALUE, not {odd[0]!r}.")
    split = (text.rsplit("=", 1) if split_last else text.split("=", 1) for text in texts)
    return {name.strip(): value.strip() for name, value in split}


def _reading(
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    date_order: str | None,
    header_row: int | None,
    sheet: str | None,
    types: tuple[str, ...],
    drop: tuple[str, ...],
) -> Any:
    from inbounds.files.cells import TYPES, Reading

    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InboundsError(f"--delimiter takes one character, or tab; not {delimiter!r}.")
    wanted = pairs("--type", types, split_last=True)
    if odd := [kind for kind in wanted.values() if kind not in TYPES]:
        raise InboundsError(f"There is no type {odd[0]!r}. {suggestion(odd[0], TYPES)}")
    return Reading(encoding, delimiter, decimal, date_order, header_row, sheet, wanted, drop)


reading_options = option_group(
    "reading",
    _reading,
    click.option(
        "--type",
        "types",
        multiple=True,
        metavar="COLUMN=TYPE",
        help="Read a column as number, integer, category, boolean or date.",
    ),
    click.option("--drop", multiple=True, metavar="COLUMN", help="Leave a column out."),
    click.option("--encoding", help="The file's code page, such as cp1252."),
    click.option("--delimiter", help="The character between cells, or tab."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--date-order", type=click.Choice(["dmy", "mdy"]), help="Day or month first."),
    click.option(
        "--header-row", type=click.IntRange(0), help="The line with the column names; 0 for none."
    ),
    click.option("--sheet", help="The workbook's sheet to read."),
)


def named_function(text: str | None) -> Any:
    from inbounds.running.calls.importing import NamedFunction

    return None if text is None else NamedFunction.parse(text)


def _settings(setting: tuple[str, ...]) -> Any:
    from inbounds.settings import Settings

    known = [
        name for name in Settings.__dataclass_fields__ if name not in ("network", "pretrained")
    ]
    chosen = {}
    for name, text in pairs("--setting", setting).items():
        if (name := name.replace("-", "_")) not in known:
            raise InboundsError(f"There is no setting {name!r}. {suggestion(name, known)}")
        try:
            chosen[name] = json.loads(text.lower())
        except ValueError:
            chosen[name] = text
    return Settings(**chosen)


settings_option = option_group(
    "settings",
    _settings,
    click.option(
        "--setting", multiple=True, metavar="NAME=VALUE", help="An expert setting, such as t0=0.6."
    ),
)


def _printer(as_json: bool) -> Callable[[str, dict[str, Any]], None]:
    """Keeps standard output for the result: what the user's code prints goes to standard error."""
    output = sys.stdout
    if isinstance(output, io.TextIOWrapper) and not output.isatty():
        output.reconfigure(encoding="utf-8")  # as in files, whatever the locale

    def emit(text: str, figures: dict[str, Any]) -> None:
        click.echo(json.dumps(figures) if as_json else text, file=output)

    click.get_current_context().meta.update(output=output, emit=emit)
    click.get_current_context().with_resource(contextlib.redirect_stdout(sys.stderr))
    return emit


json_option = option_group(
    "emit",
    _printer,
    click.option("--json", "as_json", is_flag=True, help="Print the result as JSON."),
)

distance_option = click.option(
    "--distance", metavar="FILE.py:FUNCTION", help="A differentiable distance, 0 inside the set."
)
device_option = click.option("--device", help="Such as cpu or cuda.")
progress_option = click.option(
    "--progress/--no-progress", default=True, help="Show progress on standard error."
)
time_option = click.option("--time-limit", type=float, help="Seconds for the whole question.")
folder_option = click.option(
    "--run-dir", type=FILE, help="Keep verdicts and checkpoints here; the same command resumes."
)
table_option = click.option(
    "-o", "--output", type=FILE, help="The table to write.  [default: on standard output]"
)
run_argument = click.argument("run_dir", type=FILE, callback=study_file.run_folder)

"""Groups of flags that several commands share, and the objects that they stand for."""

import contextlib
import functools
import inspect
import io
import json
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from inbounds.asking.study_file import CHECKS, names_function, queue_of
from inbounds.cli import study_file
from inbounds.errors import InboundsError, require, suggestion

given_option = click.option(
    "--given", multiple=True, metavar="COLUMN=VALUE", help="Fix a column, or give it LOW..HIGH."
)
draw_option = click.option(
    "--draw", metavar="FILE.py:FUNCTION", help="Draws a design on Matplotlib axes, for the page."
)

Command = Callable[..., Any]
FILE = click.Path(path_type=Path)


def _group(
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


reading_options = _group(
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


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[tuple[Any, int]]:
    try:
        client = require("distributed", "dask").Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InboundsError(f"Cannot reach the Dask scheduler at {address}: {error}") from error
    with client:
        yield client.get_executor(pure=False), sum(client.nthreads().values())


def _queue(typed: tuple[str, ...], wait: bool | None) -> Any:
    """The study file's, with what the flags change."""
    keys = study_file.table("queue")
    for name, text in pairs("--queue", typed).items():
        keys[name] = text
        if name in ("minutes", "cpus", "poll_seconds", "wait"):
            with contextlib.suppress(ValueError):
                keys[name] = json.loads(text)
    if wait is not None and not keys:
        raise InboundsError("--wait and --no-wait go with a queue. Give [queue] or --queue.")
    return queue_of(keys if wait is None else keys | {"wait": wait}, "The queue") if keys else None


def _checks(
    valid: str | None,
    valid_cmd: str | None,
    simulate: str | None,
    simulate_cmd: str | None,
    per_row: bool,
    workers: int | None,
    timeout: float | None,
    on_error: Any,
    scheduler: str | None,
    queue: tuple[str, ...],
    wait: bool | None,
    same_checker: bool,
    shared_folder: bool,
) -> dict[str, Any]:
    from inbounds.running import checker

    given = dict(zip(CHECKS, (valid, valid_cmd, simulate, simulate_cmd), strict=True))
    valid, valid_cmd, simulate, simulate_cmd = study_file.overridden(given, CHECKS).values()
    named, program = valid or simulate or None, valid_cmd or simulate_cmd
    if (study := study_file.current()) and not named and not program:
        if study_file.is_typed("ask"):
            return {"valid": None, "simulate": None}
        program = study.solver()
    if sum(map(bool, (valid, valid_cmd, simulate, simulate_cmd))) > 1:
        raise InboundsError(
            "Give one of --valid, --valid-cmd, --simulate and --simulate-cmd, not both."
        )
    has_cheap = click.get_current_context().params.get("cheap") or (study and "cheap" in study.keys)
    if (
        not named
        and not has_cheap
        and (per_row or (not program and (workers or timeout or scheduler or queue)))
    ):
        raise InboundsError(
            "--per-row needs --valid or --simulate; --workers, --timeout, --scheduler and --queue "
            "need a checker."
        )
    if not named and not program:
        return {"valid": None, "simulate": None}
    check = program or (
        checker.per_row(named_function(named)) if per_row else named_function(named)
    )
    executor, threads = (
        click.get_current_context().with_resource(_cluster(scheduler)) if scheduler else (None, 1)
    )
    how: dict[str, Any] = {"timeout": timeout, "on_error": on_error, "same_as_before": same_checker}
    how["queue"] = _queue(queue, wait)
    # One worker by default, so that a checker which crashes or prints cannot harm this process.
    workers = (0 if how["queue"] else max(1, threads)) if workers is None else workers
    made = checker.Checker(
        check, workers=workers, executor=executor, shared_folder=shared_folder, **how
    )
    return {"valid": None, "simulate": None} | {"valid" if valid or valid_cmd else "simulate": made}


checker_options = _group(
    None,
    _checks,
    click.option(
        "--valid", metavar="FILE.py:FUNCTION", help="A function from a batch to one boolean a row."
    ),
    click.option(
        "--valid-cmd", metavar="COMMAND", help="A program: CSV rows in, one verdict a line out."
    ),
    click.option(
        "--simulate", metavar="FILE.py:FUNCTION", help="A function from a batch to named numbers."
    ),
    click.option(
        "--simulate-cmd", metavar="COMMAND", help="A program: CSV rows in, CSV numbers out."
    ),
    click.option("--per-row", is_flag=True, help="The function takes one row."),
    click.option("--workers", type=click.IntRange(0), help="Checker processes.  [default: 1]"),
    click.option("--timeout", type=float, help="Seconds that one checker call may take."),
    click.option(
        "--on-error",
        type=click.Choice(["raise", "invalid"]),
        default="raise",
        help="When the checker raises, crashes or hangs on a row.",
    ),
    click.option(
        "--scheduler", metavar="ADDRESS", help="Send checker calls to this Dask scheduler."
    ),
    click.option(
        "--queue",
        multiple=True,
        metavar="KEY=VALUE",
        help="Run each call as a job: scheduler=slurm, partition=cae, minutes=90 and so on.",
    ),
    click.option(
        "--wait/--no-wait", default=None, help="With --no-wait: collect the jobs, submit, and exit."
    ),
    click.option(
        "--same-checker", is_flag=True, help="Resume a run folder although the checker has changed."
    ),
    click.option(
        "--shared-folder", is_flag=True, help="Run a program's calls in the working folder itself."
    ),
)


def _cheap_model(cheap: str | None, cheap_cmd: str | None) -> Any:
    """It runs on this machine, with the real check's --per-row, --workers and --timeout."""
    from inbounds.running import checker

    if cheap and cheap_cmd:
        raise InboundsError("Give one of --cheap and --cheap-cmd, not both.")
    study, flags = study_file.current(), click.get_current_context().params
    source = cheap or (study.cheap() if study and not cheap_cmd else None)
    if isinstance(source, str):
        if not names_function(source):
            return Path(source)
        source = named_function(source)
        source = checker.per_row(source) if flags["per_row"] else source
    if not (check := cheap_cmd or source):
        return None
    is_elsewhere = flags["scheduler"] or flags["queue"] or study_file.table("queue")
    workers = 1 if flags["workers"] is None or is_elsewhere else flags["workers"]
    return checker.Checker(check, workers=workers, timeout=flags["timeout"])


cheap_options = _group(
    "cheap",
    _cheap_model,
    click.option(
        "--cheap",
        metavar="FILE.py:FUNCTION",
        help="A rough simulator that guides the search; or old results, as a table or a run folder.",
    ),
    click.option("--cheap-cmd", metavar="COMMAND", help="The same as a program."),
    click.option("--cheap-calls", type=int, help="This question's budget for it."),
)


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


settings_option = _group(
    "settings",
    _settings,
    click.option(
        "--setting", multiple=True, metavar="NAME=VALUE", help="An expert setting, such as t0=0.6."
    ),
)


def _case_values(text: str) -> list[Any]:
    """Numbers if they all are."""
    cells = [each.strip() for each in text.split(",")]
    is_padded = any(re.match(r"0\d", cell) for cell in cells)  # as 007 is
    for kind in () if is_padded else (int, float):
        with contextlib.suppress(ValueError):
            return list(map(kind, cells))
    return cells


def _correlations(typed: tuple[str, ...]) -> dict[Any, Any]:
    """A flag replaces the file's entry for its pair, in either order."""
    from inbounds.domain.tolerances import stated_pairs

    own = {key: _case_values(text)[0] for key, text in pairs("--correlation", typed, True).items()}
    flagged = dict(stated_pairs(own))
    from_file = stated_pairs(study_file.table("correlations"))
    return {pair: number for pair, number in from_file if pair[::-1] not in flagged} | flagged


def _variation(
    case: tuple[str, ...],
    cases: Path | None,
    tolerance: tuple[str, ...],
    uncertain: tuple[str, ...],
    correlation: tuple[str, ...],
    noisy: bool,
) -> dict[str, Any]:
    from inbounds.asking.loading import read_cases_file
    from inbounds.cli.console import say

    own = cases or study_file.cases()
    listed = {name: _case_values(text) for name, text in pairs("--case", case).items()}
    if listed and not isinstance(own, dict):
        raise InboundsError("The cases are the rows of a table, so --case cannot add to them.")
    return {
        "cases": read_cases_file(own, say)
        if isinstance(own, Path)
        else own | listed
        if listed
        else own,
        "tolerances": study_file.table("tolerances") | pairs("--tolerance", tolerance, True),
        "uncertain": study_file.table("uncertain") | pairs("--uncertain", uncertain),
        "correlations": _correlations(correlation),
        "noisy": noisy,
    }


variation_options = _group(
    None,
    _variation,
    click.option(
        "--case", multiple=True, metavar="COLUMN=A,B", help="Every combination of these is a case."
    ),
    click.option("--cases", type=FILE, help="A table with a row for each case."),
    click.option(
        "--tolerance",
        multiple=True,
        metavar="COLUMN=SIZE",
        help="Three deviations: 0.1, or 3%. Or a band, as +0.2/-0, and perhaps the word uniform.",
    ),
    click.option(
        "--uncertain",
        multiple=True,
        metavar="NAME=DISTRIBUTION",
        help='Such as "load=norm(900, 60)".',
    ),
    click.option(
        "--correlation",
        multiple=True,
        metavar="NAME,NAME=R",
        help="Of two that scatter: pin,hole=0.6.",
    ),
    click.option("--noisy/--no-noisy", default=False, help="The outputs vary from run to run."),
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


json_option = _group(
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

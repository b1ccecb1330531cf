"""The flags that name the real check and the cheap model, and say how they are run."""

import contextlib
import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from inbounds.asking.study_file import CHECKS, queue_of
from inbounds.cli import study_file
from inbounds.cli.options import option_group, pairs
from inbounds.errors import InboundsError, require

if TYPE_CHECKING:
    from inbounds.asking.loading import RunOptions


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


def _run_options() -> "RunOptions":
    from inbounds.asking.loading import RunOptions

    flags = click.get_current_context().params
    queue = _queue(flags["queue"], flags["wait"])
    return RunOptions(
        flags["per_row"], flags["workers"], flags["timeout"], queue, bool(flags["scheduler"])
    )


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
    flags = click.get_current_context().params
    has_cheap = flags.get("cheap") or flags.get("cheap_cmd") or (study and "cheap" in study.keys)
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
    executor, threads = (
        click.get_current_context().with_resource(_cluster(scheduler)) if scheduler else (None, 1)
    )
    options = _run_options()
    made = options.real(
        program or options.function(str(named)),
        usual_workers=max(1, threads),
        executor=executor,
        on_error=on_error,
        same_as_before=same_checker,
        shared_folder=shared_folder,
    )
    return {"valid": None, "simulate": None} | {"valid" if valid or valid_cmd else "simulate": made}


checker_options = option_group(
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
    if cheap and cheap_cmd:
        raise InboundsError("Give one of --cheap and --cheap-cmd, not both.")
    if cheap_cmd:
        return _run_options().cheap(cheap_cmd)
    study = study_file.current()
    source = cheap or (study.cheap() if study else None)
    return _run_options().cheap_source(source) if source else None


cheap_options = option_group(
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

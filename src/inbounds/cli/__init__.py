"""The command line: arguments in, one call, result out. Imports wait until a command needs them."""

import signal
import sys
import threading
import warnings
from functools import partial
from typing import Any

import click

import inbounds
from inbounds.cli import (
    calibrate,
    cancel,
    check,
    demo,
    evaluate,
    export,
    find,
    fit,
    importance,
    init,
    optimize,
    page,
    predict,
    relax,
    reliability,
    repair,
    report,
    retry,
    robustness,
    sample,
    status,
    trials,
    watch,
)
from inbounds.cli.console import say
from inbounds.errors import CheckerError as CheckerError
from inbounds.errors import InboundsError, StillQueued
from inbounds.errors import SamplingError as SamplingError


def _interrupt_on_signals(context: click.Context) -> None:
    """`kill` and a closed terminal end a command as Ctrl-C does, unless nohup has said otherwise."""
    if threading.current_thread() is not threading.main_thread():
        return
    for name in ("SIGTERM", "SIGHUP"):
        if (number := getattr(signal, name, None)) and signal.getsignal(number) != signal.SIG_IGN:
            before = signal.signal(number, signal.default_int_handler)
            context.call_on_close(partial(signal.signal, number, before))


def _with_notes(message: str, error: BaseException) -> str:
    return "\n".join([message, *getattr(error, "__notes__", ())])


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        _interrupt_on_signals(context)
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
                return super().invoke(context)
        except StillQueued as waiting:
            context.meta["emit"](f"Waiting. {waiting}", {"status": "waiting"})
        except InboundsError as error:
            raise click.ClickException(_with_notes(str(error), error)) from error
        except KeyboardInterrupt as error:
            say(_with_notes("\nStopped. With --run-dir, the same command resumes.", error))
            sys.exit(130)


@click.group(
    cls=_Commands,
    commands=[
        init.init,
        check.check,
        find.find,
        optimize.optimize,
        repair.repair,
        calibrate.calibrate,
        reliability.reliability,
        relax.relax,
        report.report,
        retry.retry,
        cancel.cancel,
        status.status,
        trials.trials,
        predict.predict,
        importance.importance,
        page.page,
        watch.watch,
        fit.fit,
        sample.sample,
        evaluate.evaluate,
        robustness.robustness,
        export.export,
        demo.demo,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(inbounds.__version__)
def main() -> None:
    """Give it examples or ranges, and a check; get designs that pass, the best one, or a generator."""

"""One call to the user's code, wherever it runs, and what came of it."""

import os
import sys
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

from inbounds.errors import CheckerError
from inbounds.running.answers import in_batch_order


class Failed(ChildProcessError):
    """A solver failed on a design. The message says all, so no traceback is shown."""


class Stopped(Failed):
    """A program was told to end, which says nothing about the design."""


class Outcome(NamedTuple):
    """Answers, or the text of the failure. `seconds` leaves out queueing and start-up.

    A call is `lost` if it was told to stop, or with an executor's worker, which may have died of
    another call.
    """

    answers: Any
    failure: str = ""
    seconds: float = 0.0
    lost: bool = False


def hung(timeout: float) -> Outcome:
    return Outcome(None, f"It hung: no answer within the timeout of {timeout:g} s.", timeout)


LOST = Outcome(None, "The executor's worker crashed during the call.", lost=True)


class Call(NamedTuple):
    """`read` turns what `check` returns for so many rows into answers, or raises."""

    check: Callable[..., Any]
    read: Callable[[Any, int], Any]

    def attempt(self, arguments: tuple[Any, ...]) -> Outcome:
        rows, start = len(arguments[0]), time.monotonic()
        try:
            answer = self.check(*arguments)
        except CheckerError:
            raise
        except Failed as error:
            return Outcome(None, str(error), time.monotonic() - start, isinstance(error, Stopped))
        except (Exception, SystemExit) as error:
            report = traceback.TracebackException.from_exception(error)
            here = os.path.dirname(__file__)
            report.stack[:] = [f for f in report.stack if os.path.dirname(f.filename) != here]
            return Outcome(None, "".join(report.format()).rstrip(), time.monotonic() - start)
        answers = self.read(in_batch_order(answer, rows, arguments[0]), rows)
        return Outcome(answers, "", time.monotonic() - start)


def on_executor(
    call: Call, arguments: tuple[Any, ...], timeout: float | None, name: str
) -> Outcome:
    """The timeout is kept here, where the call runs, so that time in a queue does not count."""
    if _began_before(name):
        return LOST
    if timeout is None:
        return call.attempt(arguments)
    done: Future[Outcome] = Future()

    def work() -> None:
        try:
            done.set_result(call.attempt(arguments))
        except BaseException as error:
            done.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    try:
        return done.result(timeout)
    except TimeoutError:
        return hung(timeout)


def _began_before(name: str) -> bool:
    """Dask runs a task again when its worker dies. Nobody would count that call, so it is not made."""
    if not (dask := sys.modules.get("distributed")):
        return False
    try:
        dask.get_worker()
    except ValueError:
        return False
    began = dask.Event(f"inbounds-{name}")
    if began.is_set():
        return True
    began.set()
    return False

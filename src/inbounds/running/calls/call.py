"""One call to the user's code, wherever it runs, and what came of it."""

import os
import sys
import threading
import time
import traceback
from collections.abc import Callable, Collection
from concurrent.futures import Future
from typing import Any, NamedTuple

from inbounds.errors import CheckerError
from inbounds.running.answers import in_batch_order
from inbounds.running.calls.reads import files_read
from inbounds.trials.failures import Failure, FailureKind


class Failed(ChildProcessError):
    """A solver or a program failed on a design. The message says all, so no traceback is shown."""

    def __init__(self, message: str, kind: FailureKind = FailureKind.CRASHED) -> None:
        super().__init__(message)
        self.kind = kind


class Outcome(NamedTuple):
    """The `answers` of a call, or its `Failure`. `seconds` leaves out queueing and start-up."""

    answers: Any
    seconds: float = 0.0
    files_read: Collection[str] = ()


def hung(timeout: float) -> Outcome:
    message = f"It hung: no answer within the timeout of {timeout:g} s."
    return Outcome(Failure(FailureKind.TIMED_OUT, message), timeout)


LOST = Outcome(Failure(FailureKind.LOST_WORKER, "The executor's worker crashed during the call."))


class Call(NamedTuple):
    """`read` turns what `check` returns for so many rows into answers, or raises."""

    check: Callable[..., Any]
    read: Callable[[Any, int], Any]

    def attempt(self, arguments: tuple[Any, ...]) -> Outcome:
        with files_read() as files:
            outcome = self._outcome(arguments)
        return outcome._replace(files_read=files)

    def _outcome(self, arguments: tuple[Any, ...]) -> Outcome:
        rows, start = len(arguments[0]), time.monotonic()
        try:
            answer = self.check(*arguments)
        except CheckerError:
            raise
        except Failed as error:
            return Outcome(Failure(error.kind, str(error)), time.monotonic() - start)
        except (Exception, SystemExit) as error:
            report = traceback.TracebackException.from_exception(error)
            here = os.path.dirname(__file__)
            report.stack[:] = [f for f in report.stack if os.path.dirname(f.filename) != here]
            failure = Failure(FailureKind.CRASHED, "".join(report.format()).rstrip())
            return Outcome(failure, time.monotonic() - start)
        answers = self.read(in_batch_order(answer, rows, arguments[0]), rows)
        return Outcome(answers, time.monotonic() - start)


class SolverCall(Call):
    """inbounds itself opens a solver's files, so what this process reads says nothing of the check."""

    def attempt(self, arguments: tuple[Any, ...]) -> Outcome:
        return self._outcome(arguments)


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

"""A process that runs checker calls.

The standard process pool cannot stop one hung call, and one crash breaks all of it. So each worker
here is its own process group, which ends with its call's time-out or with its parent.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
import time
from typing import Any

from inbounds.errors import CheckerError
from inbounds.running.calls import system
from inbounds.running.calls.call import Outcome, hung
from inbounds.trials.failures import Failure, FailureKind


def _start(module: str, call: str, **pipes: Any) -> subprocess.Popen[bytes]:
    code = f"import sys; sys.path[:] = {list(map(str, sys.path))!r}; import {module} as m; m.{call}"
    return subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, start_new_session=True, **pipes
    )


class Worker:
    def __init__(self, call: bytes) -> None:
        self.process = _start(__name__, "serve()", stdout=subprocess.PIPE)
        # A thread cannot end a worker that is inside a native call, so a process does.
        self._watchdog = _start(
            system.__name__,
            f"watch({self.process.pid})",
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        self._call: bytes | None = call

    def _exchange(self, request: Any) -> Any:
        assert self.process.stdin and self.process.stdout
        pickle.dump(request, self.process.stdin)
        self.process.stdin.flush()
        reply = pickle.load(self.process.stdout)  # from our own child, never from a file
        if isinstance(reply, CheckerError):
            raise reply
        return reply

    def call(self, arguments: tuple[Any, ...], timeout: float | None) -> Outcome:
        timer = threading.Timer(timeout or threading.TIMEOUT_MAX, self.kill)
        start = time.monotonic()
        try:
            if self._call is not None:
                self._call = self._exchange((self._call, arguments))
            start = time.monotonic()
            timer.start()
            outcome: Outcome = self._exchange(arguments)
            return outcome
        except (EOFError, OSError, pickle.UnpicklingError):
            seconds = time.monotonic() - start
            self.close()
            if timeout and seconds >= timeout:
                return hung(timeout)
            status = self.process.returncode
            kind = FailureKind.LOST_WORKER if system.was_stopped(status) else FailureKind.CRASHED
            return Outcome(Failure(kind, f"Its process crashed, with status {status}."))
        finally:
            timer.cancel()

    def kill(self) -> None:
        if self.process.returncode is None:
            system.kill_tree(self.process.pid)

    def close(self) -> None:
        if self._watchdog.returncode is not None:
            return
        self.kill()
        self._watchdog.kill()
        self._watchdog.communicate()
        self.process.wait()
        for pipe in filter(None, (self.process.stdin, self.process.stdout)):
            with contextlib.suppress(OSError):
                pipe.close()


def serve() -> None:
    """The worker's main loop."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what the checker prints must not reach the results
    call = None
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            request = pickle.load(requests)
            reply: Outcome | CheckerError | None = None
            try:
                if call is None:  # the sample arguments got their imports done, off the clock
                    call = pickle.loads(request[0])
                    call = call._replace(check=call.check.load())
                else:
                    reply = call.attempt(request)
            except CheckerError as error:
                reply = error
            except Exception as error:
                reply = CheckerError(f"A worker cannot load the checker: {error!r}. Use workers=0.")
            sys.stdout.flush()
            pickle.dump(reply, replies)
            replies.flush()
    system.kill_tree(os.getpid())

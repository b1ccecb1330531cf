"""Where a checker call runs: here, in worker processes, or on the user's executor.

The standard process pool cannot stop one hung call, and one crash breaks all of it. So each worker
here is its own process group, which ends with its call's time-out or with its parent.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from inbounds.checking.checker import Checker, Program, as_verdicts, loaded
from inbounds.errors import CheckerError


class Outcome(NamedTuple):
    """Verdicts, or the text of the failure. `seconds` leaves out queueing and start-up."""

    verdicts: np.ndarray | None
    failure: str = ""
    seconds: float = 0.0


def attempt(check: Callable[..., Any], arguments: tuple[Any, ...]) -> Outcome:
    rows, start = len(arguments[0]), time.monotonic()
    try:
        answer = check(*arguments)
    except CheckerError:
        raise
    except (Exception, SystemExit) as error:
        report = traceback.TracebackException.from_exception(error)
        report.stack[:] = [
            f for f in report.stack if os.path.dirname(f.filename) != os.path.dirname(__file__)
        ]
        return Outcome(None, "".join(report.format()).rstrip(), time.monotonic() - start)
    return Outcome(as_verdicts(answer, rows), "", time.monotonic() - start)


class _Worker:
    def __init__(self, check: bytes) -> None:
        self.process = subprocess.Popen(
            [
                sys.executable,
                "-c",
                f"import sys; sys.path[:] = {list(map(str, sys.path))!r}; import {__name__} as w; w.serve()",
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        self._check: bytes | None = check

    def _exchange(self, request: Any) -> Any:
        assert self.process.stdin and self.process.stdout
        pickle.dump(request, self.process.stdin)
        self.process.stdin.flush()
        reply = pickle.load(self.process.stdout)  # from our own child, never from a file
        if isinstance(reply, CheckerError):
            raise reply
        return reply

    def call(self, arguments: tuple[Any, ...], timeout: float | None) -> Outcome:
        timer, start = (
            threading.Timer(timeout or threading.TIMEOUT_MAX, self.kill),
            time.monotonic(),
        )
        try:
            if self._check is not None:
                self._check = self._exchange((self._check, arguments))
            start = time.monotonic()
            timer.start()
            outcome: Outcome = self._exchange(arguments)
            return outcome
        except (EOFError, OSError, pickle.UnpicklingError):
            seconds = time.monotonic() - start
            self.close()
            if timeout and seconds >= timeout:
                return Outcome(
                    None, f"It hung: no answer within the timeout of {timeout:g} s.", seconds
                )
            return Outcome(None, f"Its process crashed, with status {self.process.returncode}.")
        finally:
            timer.cancel()

    def kill(self) -> None:
        if self.process.returncode is None:
            _kill_group(self.process.pid)

    def close(self) -> None:
        self.kill()
        self.process.wait()
        for pipe in filter(None, (self.process.stdin, self.process.stdout)):
            with contextlib.suppress(OSError):
                pipe.close()


def _kill_group(leader: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        if sys.platform == "win32":
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(leader)], capture_output=True)
        else:
            os.killpg(leader, signal.SIGKILL)


def serve() -> None:
    """The worker's main loop."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what the checker prints must not reach the results
    parent = os.getppid()

    def watch_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        _kill_group(os.getpid())

    threading.Thread(target=watch_parent, daemon=True).start()
    check = None
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            request = pickle.load(requests)
            reply: Outcome | CheckerError | None = None
            try:
                if check is None:  # the sample arguments got their imports done, off the clock
                    check = loaded(pickle.loads(request[0]))
                else:
                    reply = attempt(check, request)
            except CheckerError as error:
                reply = error
            except Exception as error:
                reply = CheckerError(f"A worker cannot load the checker: {error!r}. Use workers=0.")
            sys.stdout.flush()
            pickle.dump(reply, replies)
            replies.flush()
    _kill_group(os.getpid())


class Runner:
    """Starts calls to one checker, up to `slots` at a time."""

    def __init__(self, checker: Checker) -> None:
        is_program = isinstance(checker.check, str)
        self._check = Program(checker.check) if isinstance(checker.check, str) else checker.check
        self._checker, self.slots = checker, checker.workers or (8 if checker.executor else 1)
        self._threads, self._workers = None, set[_Worker]()
        self._idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()
        self._lock, self._closed = threading.Lock(), False
        if not checker.executor and (checker.workers or checker.timeout or is_program):
            try:
                self._pickled = cloudpickle.dumps(self._check)
            except Exception as error:
                raise CheckerError(
                    f"The checker cannot be sent to a worker process: {error}. Run it without "
                    "workers and timeout, or on a ThreadPoolExecutor."
                ) from error
            self._threads = ThreadPoolExecutor(self.slots)

    def start(self, arguments: tuple[Any, ...]) -> Future[Outcome]:
        if self._checker.executor:
            return self._checker.executor.submit(attempt, self._check, arguments)
        if self._threads:
            return self._threads.submit(self._in_worker, arguments)
        done: Future[Outcome] = Future()
        done.set_result(attempt(self._check, arguments))
        return done

    def _in_worker(self, arguments: tuple[Any, ...]) -> Outcome:
        with self._lock:
            if self._closed:
                return Outcome(None, "The run was stopped.")
            worker = _Worker(self._pickled) if self._idle.empty() else self._idle.get()
            self._workers.add(worker)
        outcome = worker.call(arguments, self._checker.timeout)
        if worker.process.returncode is None:
            self._idle.put(worker)
        return outcome

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for worker in self._workers:
            worker.kill()
        if self._threads:
            self._threads.shutdown()
        for worker in self._workers:
            worker.close()

"""Where a call runs: here, in worker processes, or on the user's executor."""

import queue
import secrets
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import cloudpickle

from inbounds.errors import CheckerError
from inbounds.running.calls.call import Call, Outcome, on_executor
from inbounds.running.calls.snapshot import Snapshot, SnapshotOnPickle
from inbounds.running.calls.workers import Worker
from inbounds.running.checker import Checker, PerRow
from inbounds.running.identity.modules import Dependencies, loaded_modules
from inbounds.trials.failures import Failure, FailureKind


def _snapshot(check: Callable[..., Any]) -> Snapshot:
    """Of the user's own modules, and of the checker's module even if that is installed."""
    dependencies = Dependencies([check])
    modules = loaded_modules(dependencies.homes())
    function = check.function if isinstance(check, PerRow) else check
    home = sys.modules.get(getattr(getattr(function, "func", function), "__module__", None) or "")
    if (
        home
        and getattr(home, "__file__", None)
        and not home.__name__.startswith(("inbounds.", "__"))
    ):
        modules.append(home)
    return Snapshot.of(check, set(modules), loaded_modules(dependencies.imported))


class Runner:
    """Starts calls to one checker, up to `slots` at a time."""

    def __init__(self, checker: Checker, call: Call) -> None:
        is_program = isinstance(checker.check, str)
        self._call = call
        if checker.executor:
            self._call = call._replace(
                check=SnapshotOnPickle(call.check, partial(_snapshot, call.check))
            )
        self._checker, self.slots = checker, checker.workers or (8 if checker.executor else 1)
        self._threads, self._workers = None, set[Worker]()
        self._idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        self._lock, self._closed = threading.Lock(), False
        if not checker.executor and (checker.workers or checker.timeout or is_program):
            try:
                self._pickled = cloudpickle.dumps(call._replace(check=_snapshot(call.check)))
            except Exception as error:
                raise CheckerError(
                    f"The checker cannot be sent to a worker process: {error}. Run it without "
                    "workers and timeout, or on a ThreadPoolExecutor."
                ) from error
            self._threads = ThreadPoolExecutor(self.slots)

    def warm_up(self) -> None:
        """Start the worker processes now, so that they import while the caller does other things."""
        with self._lock:
            while self._threads and len(self._workers) < self.slots:
                self._workers.add(worker := Worker(self._pickled))
                self._idle.put(worker)

    def start(self, arguments: tuple[Any, ...]) -> Future[Outcome]:
        if self._checker.executor:
            return self._checker.executor.submit(
                on_executor, self._call, arguments, self._checker.timeout, secrets.token_hex()
            )
        if self._threads:
            return self._threads.submit(self._in_worker, arguments)
        done: Future[Outcome] = Future()
        done.set_result(self._call.attempt(arguments))
        return done

    def _in_worker(self, arguments: tuple[Any, ...]) -> Outcome:
        with self._lock:
            if self._closed:
                return Outcome(Failure(FailureKind.LOST_WORKER, "The run was stopped."))
            worker = Worker(self._pickled) if self._idle.empty() else self._idle.get()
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

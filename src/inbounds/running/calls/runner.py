"""Where a call runs: here, in worker processes, or on the user's executor. `queue` has a fourth runner."""

import math
import queue
import secrets
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import cloudpickle

from inbounds.errors import CheckerError, warn
from inbounds.running.calls.call import Call, Outcome, on_executor
from inbounds.running.calls.snapshot import Snapshot, SnapshotOnPickle
from inbounds.running.calls.workers import Worker
from inbounds.running.checker import Checker, PerRow
from inbounds.running.identity.modules import Dependencies, loaded_modules
from inbounds.trials.failures import Failure, FailureKind
from inbounds.trials.jobs import Ticket

USUAL_SLOTS = 8  # on an executor or in a queue
START_UP = 60.0  # seconds that an executor may take to start a call, or to get a worker
COUNT_SECONDS = 1.0  # between two counts of a Dask cluster's workers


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


def pickled(call: Call) -> bytes:
    """For another process."""
    try:
        return bytes(cloudpickle.dumps(call._replace(check=_snapshot(call.check))))
    except Exception as error:
        raise CheckerError(
            f"The checker cannot be sent to a worker process: {error}. Run it without "
            "workers and timeout, or on a ThreadPoolExecutor."
        ) from error


class Runner(ABC):
    """Starts calls to one checker, up to `slots` at a time."""

    slots = 1

    @abstractmethod
    def submit(
        self, arguments: tuple[Any, ...], ticket: Ticket, pay: Callable[[], object]
    ) -> Future[Outcome]:
        """Start a call. `pay` counts it in the ledger, and is called before the call can begin."""

    def poll(self) -> None:  # noqa: B027
        """Bring the futures up to date. It is called often, and raises if the calls cannot end."""

    def attach(self) -> list[tuple[Future[Outcome], Ticket]]:
        """The calls that an earlier process left running."""
        return []

    def close_call(self, future: Future[Outcome]) -> None:  # noqa: B027
        """This call's outcome is stored or not wanted, so whatever is left of it is ended and removed."""

    def warm_up(self) -> None:  # noqa: B027
        """Start what the calls will need, while the caller does other things."""

    def close(self) -> None:  # noqa: B027
        """End whatever cannot outlast this process."""


class InProcess(Runner):
    def __init__(self, call: Call) -> None:
        self._call = call

    def submit(
        self, arguments: tuple[Any, ...], ticket: Ticket, pay: Callable[[], object]
    ) -> Future[Outcome]:
        pay()
        done: Future[Outcome] = Future()
        done.set_result(self._call.attempt(arguments))
        return done


class WorkerPool(Runner):
    def __init__(self, checker: Checker, call: Call) -> None:
        self.slots, self._timeout, self._pickled = (
            checker.workers or 1,
            checker.timeout,
            pickled(call),
        )
        self._threads, self._workers = ThreadPoolExecutor(self.slots), set[Worker]()
        self._idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        self._lock, self._closed = threading.Lock(), False

    def warm_up(self) -> None:
        with self._lock:
            while len(self._workers) < self.slots:
                self._workers.add(worker := Worker(self._pickled))
                self._idle.put(worker)

    def submit(
        self, arguments: tuple[Any, ...], ticket: Ticket, pay: Callable[[], object]
    ) -> Future[Outcome]:
        pay()
        return self._threads.submit(self._in_worker, arguments)

    def _in_worker(self, arguments: tuple[Any, ...]) -> Outcome:
        with self._lock:
            if self._closed:
                return Outcome(Failure(FailureKind.LOST_WORKER, "The run was stopped."))
            worker = Worker(self._pickled) if self._idle.empty() else self._idle.get()
            self._workers.add(worker)
        outcome = worker.call(arguments, self._timeout)
        if worker.process.returncode is None:
            self._idle.put(worker)
        return outcome

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for worker in self._workers:
            worker.kill()
        self._threads.shutdown()
        for worker in self._workers:
            worker.close()


class OnExecutor(Runner):
    """Any `concurrent.futures.Executor`. Of Dask's, it also watches that the cluster has workers."""

    def __init__(self, checker: Checker, call: Call) -> None:
        assert checker.executor
        self.slots, self._timeout = checker.workers or USUAL_SLOTS, checker.timeout
        self._executor = checker.executor
        self._client: Any = getattr(checker.executor, "_client", None)
        self._call = call._replace(
            check=SnapshotOnPickle(call.check, partial(_snapshot, call.check))
        )
        self._running_since: dict[Future[Outcome], float] = {}
        self._counted_at, self._empty_since = -math.inf, math.inf

    def _has_workers(self) -> bool:
        """True too while some are on their way, from a cluster that has asked a queue for them."""
        if not hasattr(client := self._client, "nthreads"):
            return True
        if time.monotonic() >= self._counted_at + COUNT_SECONDS:
            self._counted_at = time.monotonic()
            if client.nthreads():
                self._empty_since = math.inf
            elif self._empty_since == math.inf:
                self._empty_since = self._counted_at
                warn("The Dask cluster has no workers. Waiting for one.")
        will_come = any(
            getattr(client.cluster, name, None) for name in ("_adaptive", "worker_spec")
        )
        if not will_come and self._counted_at > self._empty_since + START_UP:
            raise CheckerError(
                f"The Dask cluster has had no workers for {START_UP:g} s. Start some, and ask again."
            )
        return bool(will_come) or self._empty_since == math.inf

    def submit(
        self, arguments: tuple[Any, ...], ticket: Ticket, pay: Callable[[], object]
    ) -> Future[Outcome]:
        while not self._has_workers():
            time.sleep(COUNT_SECONDS)
        pay()
        try:
            future = self._executor.submit(
                on_executor, self._call, arguments, self._timeout, secrets.token_hex()
            )
        except RuntimeError as error:
            raise CheckerError(f"The executor takes no more calls: {error}") from error
        self._running_since[future] = math.inf
        return future

    def poll(self) -> None:
        if self._running_since:
            self._has_workers()
        for future, since in self._running_since.items() if self._timeout else ():
            if future.running():
                self._running_since[future] = min(since, time.monotonic())
                if time.monotonic() - since > START_UP + 4 * (self._timeout or 0):
                    raise CheckerError(
                        "A call on the executor hung where its timeout cannot reach it. Use "
                        "workers= without an executor, whose processes can be stopped."
                    )

    def close_call(self, future: Future[Outcome]) -> None:
        self._running_since.pop(future, None)


def runner_for(checker: Checker, call: Call) -> Runner:
    """For a checker with no queue."""
    if checker.executor:
        return OnExecutor(checker, call)
    if checker.workers or checker.timeout or isinstance(checker.check, str):
        return WorkerPool(checker, call)
    return InProcess(call)

"""Calls that go on while the caller thinks: a thread gives each free worker the next row on offer."""

import contextvars
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, wait

import numpy as np

from inbounds.running.calls.dispatch import Backlog, Dispatcher, Recorder
from inbounds.trials.entries import among

POLL = 0.02  # seconds after which an idle worker sees a new offer


class Stream:
    """Use it in a `with` block. At its end the calls in flight land, unless it was interrupted."""

    def __init__(self, dispatcher: Dispatcher, backlog: Backlog) -> None:
        self._dispatcher, self._backlog = dispatcher, backlog
        self._lock = threading.RLock()  # guards the queue
        self._closing = False
        self._error: BaseException | None = None
        self._thread = threading.Thread(
            target=contextvars.copy_context().run, args=(self._serve,), daemon=True
        )

    def _serve(self) -> None:
        dispatcher, backlog = self._dispatcher, self._backlog
        try:
            with dispatcher.draining(backlog):
                while self._take_turn():
                    if backlog.running:
                        wait(backlog.running, POLL, FIRST_COMPLETED)
                    else:
                        time.sleep(POLL)
        except BaseException as error:
            self._error = error

    def _take_turn(self) -> bool:
        """False once there is nothing more to wait for."""
        dispatcher, backlog = self._dispatcher, self._backlog
        with self._lock:
            dispatcher.collect(backlog)
            if backlog.is_interrupted:
                return False
            dispatcher.fill(backlog)
            is_done = self._closing and not backlog.running
            return not is_done and not dispatcher.is_overdue(backlog)

    def __enter__(self) -> "Stream":
        self._thread.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._lock:
            self._closing, self._backlog.is_interrupted = True, kind is KeyboardInterrupt
            self._backlog.waiting = self._backlog.waiting[:0]
        try:
            self._thread.join()
        except KeyboardInterrupt:
            self._backlog.is_interrupted = True
            self._thread.join(1.0)
            raise
        if kind is None:
            self.raise_error()
            self._dispatcher.conclude(self._backlog)

    def raise_error(self) -> None:
        if self._error:
            raise self._error

    def offer(self, rows: np.ndarray, record: Recorder, is_wanted: Callable[[], bool]) -> int:
        """`rows` take the place of those that have not been sent. Returns how many are new."""
        with self._lock:
            backlog = self._backlog
            rows = self._dispatcher.trials.unknown(rows[~among(rows, backlog.in_flight)])
            backlog.waiting, backlog.total = rows, len(rows)
            backlog.record, backlog.is_wanted = record, is_wanted
        return len(rows)

    @property
    def waiting(self) -> int:
        return len(self._backlog.waiting)

    @property
    def in_flight(self) -> np.ndarray:
        with self._lock:
            return self._backlog.in_flight

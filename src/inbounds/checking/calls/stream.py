"""Calls that go on while the caller thinks: a thread gives each free worker the next row on offer."""

import contextvars
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, wait

import numpy as np

from inbounds.checking.calls.dispatch import Dispatcher, Errand, Record
from inbounds.checking.ledger.entries import UNKNOWN, among

POLL = 0.02  # seconds after which an idle worker sees a new offer


class Stream:
    """Use it in a `with` block. At its end the calls in flight land, unless it was interrupted."""

    def __init__(self, dispatcher: Dispatcher, errand: Errand) -> None:
        self._dispatcher, self._errand = dispatcher, errand
        self._lock = threading.RLock()  # guards the errand
        self._closing, self._interrupted = False, False
        self._error: BaseException | None = None
        self._thread = threading.Thread(
            target=contextvars.copy_context().run, args=(self._serve,), daemon=True
        )

    def _serve(self) -> None:
        dispatcher, errand = self._dispatcher, self._errand
        try:
            with dispatcher.landing(errand):
                while self._take_turn():
                    if errand.running:
                        wait(errand.running, POLL, FIRST_COMPLETED)
                    else:
                        time.sleep(POLL)
        except BaseException as error:
            self._error = error

    def _take_turn(self) -> bool:
        """False once there is nothing more to wait for."""
        dispatcher, errand = self._dispatcher, self._errand
        with self._lock:
            dispatcher.collect(errand)
            if self._interrupted:
                return False
            dispatcher.fill(errand)
            is_done = self._closing and not errand.running
            return not is_done and not dispatcher.is_overdue(errand)

    def __enter__(self) -> "Stream":
        self._thread.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._lock:
            self._closing, self._interrupted = True, kind is KeyboardInterrupt
            self._errand.waiting = self._errand.waiting[:0]
        try:
            self._thread.join()
        except KeyboardInterrupt:
            self._interrupted, self._errand.deadline = True, 0.0
            self._thread.join(1.0)
            raise
        if kind is None:
            self.raise_error()
            self._dispatcher.conclude(self._errand)

    def raise_error(self) -> None:
        if self._error:
            raise self._error

    def offer(self, rows: np.ndarray, record: Record, is_wanted: Callable[[], bool]) -> int:
        """`rows` take the place of those that have not been sent. Returns how many are new."""
        with self._lock:
            errand, states = self._errand, self._dispatcher.ledger.states(rows)
            rows = rows[(states == UNKNOWN) & ~among(rows, errand.in_flight)]
            errand.waiting, errand.total = rows, len(rows)
            errand.record, errand.is_wanted = record, is_wanted
        return len(rows)

    @property
    def waiting(self) -> int:
        return len(self._errand.waiting)

    @property
    def in_flight(self) -> np.ndarray:
        with self._lock:
            return self._errand.in_flight

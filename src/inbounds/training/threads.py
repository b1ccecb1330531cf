"""How many threads the numerical libraries use while inbounds runs.

Their threads wait for each other after every operation, so on a busy machine, where one of them is
often not running, they are tens of times slower than a single thread. The number of threads also
changes how sums are rounded, and with that what a seed gives. So the libraries get one thread, and:

- sampling runs fixed blocks of rows side by side, which neither suffers from load nor changes a bit;
- the training of a large network, which gains most, may use the cores that are idle at the time.

A user who has set the number in the environment gets exactly that.
"""

import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache

import psutil
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")
LOOK_SECONDS = 0.25  # between looks at the machine's load
BUSY = 0.25  # a core that others use for less than this share of the time counts as idle


@lru_cache(maxsize=1)
def _libraries(modules_loaded: int) -> ThreadpoolController:
    """Finding them takes milliseconds, so it is done again only after an import."""
    return ThreadpoolController()


def _free_seconds() -> float:
    """So far: the idle time of the cores that this process may use, and its own time on them."""
    cores = psutil.cpu_times(percpu=True)
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(len(cores))
    return sum(cores[i].idle for i in allowed if i < len(cores)) + time.process_time()


class _Threads:
    """The libraries' threads during one call of a public function. `most` is the user's number."""

    def __init__(self) -> None:
        self.most, self.count, self.follows_load = torch.get_num_threads(), 1, False
        self.pool = ThreadPoolExecutor(self.most, initializer=torch.set_num_threads, initargs=(1,))
        self._looked = time.monotonic(), _free_seconds()
        self.take()

    def take(self) -> None:
        self._limits = _libraries(len(sys.modules)).limit(limits=1)
        torch.set_num_threads(self.count)

    def give_back(self) -> None:
        self._limits.restore_original_limits()
        torch.set_num_threads(self.most)

    def follow_load(self) -> None:
        (then, free_then), now = self._looked, time.monotonic()
        if self.follows_load and now - then >= LOOK_SECONDS:
            self._looked = now, _free_seconds()
            free_cores = (self._looked[1] - free_then) / (now - then)
            self.count = max(1, min(self.most, int(free_cores + BUSY)))
            torch.set_num_threads(self.count)


_current: ContextVar[_Threads | None] = ContextVar("threads", default=None)


@contextmanager
def own_threads() -> Iterator[None]:
    """For a public entry point. The process is left as it was found."""
    if _current.get() or any(map(os.environ.get, VARIABLES)):
        yield
        return
    token = _current.set(threads := _Threads())
    try:
        yield
    finally:
        _current.reset(token)
        threads.pool.shutdown()
        threads.give_back()


@contextmanager
def users_threads() -> Iterator[None]:
    """For a call back into the user's code."""
    if not (threads := _current.get()):
        yield
        return
    token = _current.set(None)
    threads.give_back()
    try:
        yield
    finally:
        threads.take()
        _current.reset(token)


def use_idle_cores() -> None:
    """From now until the public function returns, `follow_load` has its way."""
    if threads := _current.get():
        threads.follows_load = True


def follow_load() -> None:
    """Call this between the steps of a long computation."""
    if threads := _current.get():
        threads.follow_load()


def in_blocks(function: Callable[[Tensor], Tensor], x: Tensor, rows: int) -> Tensor:
    """`function` of `x`, without gradients, for so many `rows` at a time and on as many cores."""
    threads, blocks = _current.get(), x.split(rows)
    follow_load()
    if not threads or threads.count > 1 or len(blocks) == 1:
        return torch.cat([function(block) for block in blocks])
    return torch.cat(list(threads.pool.map(torch.no_grad()(function), blocks)))

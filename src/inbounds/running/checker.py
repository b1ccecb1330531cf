"""The forms that a user's checker takes."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import pandas as pd

from inbounds.errors import InboundsError
from inbounds.running.queue.request import Queue


@dataclass(frozen=True)
class Checker:
    """A checker or simulator with how to run it. Pass it wherever `valid` or `simulate` is taken.

    Args:
        check: A batch function, a `Solver`, or the command line of a program that reads rows as
            CSV on standard input and prints one verdict a line or, as a simulator, CSV.
        workers: Processes to run it in; 0 runs a function in this one. With an `executor` or a
            `queue`, the number of calls in flight; by default 8.
        timeout: Seconds that one call may take. It implies at least one worker process.
        on_error: "invalid" counts a row on which the checker raises, crashes or hangs as invalid.
        executor: Any `concurrent.futures.Executor` to send the calls to.
        queue: Run each call as a job of a cluster's scheduler. A failed call never stops the run.
        same_as_before: Resume a run folder even though the checker's code has changed.
        shared_folder: Let a program's calls run side by side in the working folder itself.
    """

    check: Callable[..., Any] | str
    _: KW_ONLY
    workers: int = 0
    timeout: float | None = None
    on_error: Literal["raise", "invalid"] = "raise"
    executor: Executor | None = None
    queue: Queue | None = None
    same_as_before: bool = False
    shared_folder: bool = False

    def __post_init__(self) -> None:
        if not callable(self.check) and not isinstance(self.check, str):
            raise InboundsError(f"A checker is a function or a command, not {self.check!r}.")
        if self.on_error not in ("raise", "invalid"):
            raise InboundsError(f'on_error is "raise" or "invalid", not {self.on_error!r}.')
        if self.workers < 0 or (self.timeout is not None and not self.timeout > 0):
            raise InboundsError("workers must be 0 or more, and timeout more than 0.")
        if self.queue is not None and (not isinstance(self.queue, Queue) or self.executor):
            raise InboundsError("queue takes an inbounds.Queue, and goes with no executor.")

    @property
    def runs_elsewhere(self) -> bool:
        """Whether the calls may run on other machines, which have other programs."""
        return bool(self.executor or self.queue)


def as_checker(valid: Any, keyword: str = "valid") -> Checker:
    if not isinstance(valid, Checker) and not callable(valid):
        raise InboundsError(
            f"{keyword} must be a function or a Checker, not {valid!r}. Give a rule as rules=[...], "
            "and a program as Checker(command)."
        )
    return valid if isinstance(valid, Checker) else Checker(valid)


@dataclass(frozen=True)
class PerRow:
    function: Callable[..., Any]

    def __call__(self, batch: Any, *labels: Any) -> list[Any]:
        if isinstance(batch, pd.DataFrame):  # as objects, or integers would turn into floats
            batch = (row for _, row in batch.astype(object).iterrows())
        answers = [self.function(*row) for row in zip(batch, *labels, strict=True)]
        return list(map(_plain, answers))


def _plain(answer: Any) -> Any:
    if (
        isinstance(answer, pd.Series)
        and answer.dtype != bool
        and answer.index.inferred_type == "string"
    ):
        return answer.to_dict()  # a simulator's named outputs
    return answer.tolist() if hasattr(answer, "tolist") else answer


def per_row(function: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt a function of one row (a Series, an array or a tensor) into a batch checker or simulator."""
    return PerRow(function)

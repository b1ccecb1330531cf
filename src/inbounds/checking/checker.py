"""The forms that a user's checker takes, and what counts as an answer."""

import importlib
import importlib.util
import os
import shlex
import subprocess
import sys
import traceback
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from inbounds.errors import CheckerError, InboundsError, suggestion

_WORDS = dict.fromkeys(["1", "true", "yes", "valid", "pass", "ok"], True) | dict.fromkeys(
    ["0", "false", "no", "invalid", "fail"], False
)


@dataclass(frozen=True)
class Checker:
    """A checker together with how to run it. Pass it wherever `valid` is taken.

    Args:
        check: A batch function, or the command line of a program that reads rows as CSV on
            standard input and prints one verdict a line.
        workers: Processes to run it in; 0 runs a function in this one. With an `executor`, the
            number of batches in flight.
        timeout: Seconds that one call may take. It implies at least one worker process.
        on_error: "invalid" counts a row on which the checker raises, crashes or hangs as invalid.
        executor: Any `concurrent.futures.Executor` to send the calls to.
        same_as_before: Resume a run folder even though the checker's code has changed.
    """

    check: Callable[..., Any] | str
    _: KW_ONLY
    workers: int = 0
    timeout: float | None = None
    on_error: Literal["raise", "invalid"] = "raise"
    executor: Executor | None = None
    same_as_before: bool = False

    def __post_init__(self) -> None:
        if not callable(self.check) and not isinstance(self.check, str):
            raise InboundsError(f"A checker is a function or a command, not {self.check!r}.")
        if self.on_error not in ("raise", "invalid"):
            raise InboundsError(f'on_error is "raise" or "invalid", not {self.on_error!r}.')
        if self.workers < 0 or (self.timeout is not None and not self.timeout > 0):
            raise InboundsError("workers must be 0 or more, and timeout more than 0.")


def as_checker(valid: Any) -> Checker:
    if not isinstance(valid, Checker) and not callable(valid):
        raise InboundsError(
            f"valid must be a function or a Checker, not {valid!r}. Give a rule as rules=[...], "
            "and a program as Checker(command)."
        )
    return valid if isinstance(valid, Checker) else Checker(valid)


def as_verdicts(answer: Any, rows: int) -> np.ndarray:
    """`answer` as booleans of shape (rows,), or an error that says what is wrong with it."""
    if answer is None:
        raise CheckerError("The checker returned None. It must return one boolean a row.")
    if hasattr(answer, "detach"):
        answer = answer.detach().cpu().tolist()
    try:
        found = np.asarray(list(answer) if hasattr(answer, "__next__") else answer)
    except ValueError:
        found = np.zeros((0, 0))
    if found.shape not in ((rows,), (rows, 1)) and not found.size == rows == 1:
        raise CheckerError(
            f"The checker returned {'one value' if found.ndim == 0 else f'shape {found.shape}'} "
            f"for {rows} rows. It must return one boolean a row; wrap a function of one row in "
            "inbounds.per_row (--per-row)."
        )
    found = found.reshape(rows)
    if pd.isna(found).any():
        raise CheckerError(
            f"The checker returned NaN or None for row {pd.isna(found).argmax()} of a batch. "
            "Return False for a row that cannot be judged."
        )
    if found.dtype != bool and (odd := [x for x in found.tolist() if x not in (0, 1)]):
        raise CheckerError(
            f"The checker returned {odd[0]!r}, not a boolean. If that is a score, compare it with "
            "a threshold, as in `score > 0.5`."
        )
    return found.astype(bool)


@dataclass(frozen=True)
class PerRow:
    function: Callable[..., Any]

    def __call__(self, batch: Any, *labels: Any) -> list[Any]:
        if isinstance(batch, pd.DataFrame):  # as objects, or integers would turn into floats
            batch = (row for _, row in batch.astype(object).iterrows())
        answers = [self.function(*row) for row in zip(batch, *labels, strict=True)]
        return [each.tolist() if hasattr(each, "tolist") else each for each in answers]


def per_row(function: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt a function of one row (a Series, an array or a tensor) into a batch checker."""
    return PerRow(function)


@dataclass(frozen=True)
class Program:
    """An external program as a batch function. It is started without a shell."""

    command: str

    def words(self) -> list[str]:
        try:
            return shlex.split(self.command, posix=os.name != "nt")
        except ValueError as error:
            raise CheckerError(f"Cannot read the command {self.command!r}: {error}.") from error

    def __call__(self, batch: Any, *labels: Any) -> list[bool]:
        if not isinstance(batch, pd.DataFrame):
            batch = pd.DataFrame(np.asarray(batch).reshape(len(batch), -1))
        # With all the digits that an output file will have.
        batch = batch.astype(dict.fromkeys(batch.select_dtypes(["float32", "float16"]), "float64"))
        rows = (batch.assign(label=labels[0]) if labels else batch).to_csv(index=False).encode()
        try:
            done = subprocess.run(
                self.words() or [""], input=rows, capture_output=True, check=False
            )
        except OSError as error:
            raise CheckerError(f"Cannot start the checker {self.command!r}: {error}.") from error
        if done.returncode:
            said = done.stderr.decode(errors="replace")[-4000:]
            raise ChildProcessError(f"The program exited with status {done.returncode}.\n{said}")
        lines = done.stdout.decode("utf-8-sig", errors="replace").strip().splitlines()
        words = [line.strip().lower() for line in lines]
        odd = [word for word in words if word not in _WORDS]
        if odd or len(words) != len(batch):
            raise CheckerError(
                f"The checker printed {repr(odd[0][:80]) if odd else f'{len(words)} lines'} for "
                f"{len(batch)} rows. It must skip the header and print one verdict a row: 1 or 0, "
                "true or false."
            )
        return [_WORDS[word] for word in words]


@dataclass(frozen=True)
class NamedFunction:
    """`file.py:function` or `module:function`, imported in the process that first calls it."""

    source: str
    name: str

    @classmethod
    def parse(cls, text: str) -> "NamedFunction":
        source, _, name = text.rpartition(":")
        if not source or not name.isidentifier():
            raise InboundsError(f"Name the function as file.py:function, not {text!r}.")
        if source.endswith(".py") and not Path(source).is_file():
            raise InboundsError(f"There is no file {source}.")
        return cls(str(Path(source).resolve()) if source.endswith(".py") else source, name)

    def __call__(self, *arguments: Any) -> Any:
        return _import(self.source, self.name)(*arguments)


def loaded(check: Callable[..., Any]) -> Callable[..., Any]:
    """`check` with any named function in it imported."""
    if isinstance(check, PerRow):
        return PerRow(loaded(check.function))
    return _import(check.source, check.name) if isinstance(check, NamedFunction) else check


@cache
def _import(source: str, name: str) -> Callable[..., Any]:
    is_file = source.endswith(".py")
    sys.path.insert(0, str(Path(source).parent) if is_file else os.getcwd())
    try:
        if is_file:
            spec = importlib.util.spec_from_file_location(f"_checker_{Path(source).stem}", source)
            assert spec and spec.loader
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        else:
            module = importlib.import_module(source)
    except (Exception, SystemExit) as error:
        where = "".join(traceback.format_exception(error, limit=-1)[1:])
        raise CheckerError(f"Cannot import {source}:\n{where}") from error
    if not callable(getattr(module, name, None)):
        known = [each for each, value in vars(module).items() if callable(value)]
        raise CheckerError(f"{source} has no function {name!r}. {suggestion(name, known)}")
    function: Callable[..., Any] = getattr(module, name)
    return function

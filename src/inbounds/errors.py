"""Errors that a user can cause. Each message names the cause and the remedy."""

import difflib
import importlib
import inspect
import itertools
import numbers
import traceback
import warnings
from types import ModuleType
from typing import Any, cast

LIKENESS = 0.75  # of two names, at which one may be a slip of the hand for the other
SUGGESTED = 12  # names that a message lists


class InboundsError(Exception):
    """Base class of every error that inbounds raises on purpose.

    If calls had been made, `answers` holds all their `rows`, `verdicts` and `outputs`.
    """

    answers: Any = None


class CheckerError(InboundsError):
    """The checker failed or gave an unusable answer."""


class OtherChecker(InboundsError):
    """The stored results are not, or may not be, those of today's check."""


class SamplingError(InboundsError):
    """Too few rows passed. `rows` holds those that did, and `acceptance` their share.

    From `find`, `found` holds the whole result, with the nearest misses.
    """

    def __init__(
        self, message: str, rows: Any = None, acceptance: float = 0.0, found: Any = None
    ) -> None:
        super().__init__(message)
        self.rows, self.acceptance, self.found = rows, acceptance, found


class StillQueued(InboundsError):
    """With `Queue(wait=False)`: the question waits for jobs. Ask it again to collect them."""


class RecheckQueued(StillQueued):
    """The jobs that it waits for are stored calls, run again to test the check."""


class Contradiction(InboundsError):
    """No design can keep some rules, as is known before any call."""


class InboundsWarning(UserWarning):
    """The call went ahead, but the result may not be what was meant."""


class ShortfallWarning(InboundsWarning):
    """A search ended with less than was asked for. Its result says the same."""


class OutOfQueries(Exception):
    """The budget or the time ran out in the middle of a step that needs every answer."""


def warn(message: str, category: type[InboundsWarning] = InboundsWarning) -> None:
    """A warning that points at the user's own line."""
    stack = traceback.walk_stack(inspect.currentframe())
    frames = (frame.f_globals.get("__name__", "") for frame, _ in stack)
    ours = itertools.takewhile(lambda name: name.startswith(("inbounds", "contextlib")), frames)
    warnings.warn(message, category, stacklevel=1 + len(list(ours)))


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InboundsError(
            f'This needs the package {module}. In the inbounds checkout, run: pip install ".[{extra}]"'
        ) from error


def suggestion(name: object, known: Any) -> str:
    """The end of a message about a name that is not among `known`."""
    names = {str(each).lower(): str(each) for each in known}
    if close := difflib.get_close_matches(str(name).lower(), names, n=1):
        return f"Did you mean {names[close[0]]!r}?"
    shown = ", ".join(map(repr, list(names.values())[:SUGGESTED]))
    return f"Choose from: {shown}{', ...' if len(names) > SUGGESTED else '.'}"


def one_of(name: str, value: str, *choices: str) -> str:
    if value not in choices:
        raise InboundsError(f"{name} cannot be {value!r}. Choose from: {', '.join(choices)}.")
    return value


def whole_number(name: str, value: Any, least: int) -> int:
    """`value` as an int. A float such as 1e6 is taken when it is whole."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 or value < least:
        raise InboundsError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(cast(float, value))

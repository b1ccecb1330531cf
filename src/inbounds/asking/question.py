"""What the user says: the description of a problem, and one question about it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, TypedDict

import numpy as np
import torch

from inbounds.asking.base import Base
from inbounds.domain.rules.rules import Aim
from inbounds.errors import InboundsError, whole_number
from inbounds.files.storage import PathLike
from inbounds.running.checker import Checker
from inbounds.settings import Editing, Settings

SEARCHES = "find", "optimize", "repair", "calibrate", "fit"

Check = Callable[..., Any] | Checker
LEAST_RELIABLE, MOST_RELIABLE = 0.5, 0.99999
Names = str | Sequence[str]


def several(given: Any) -> list[Any]:
    """What the user may give one of, or several."""
    if given is None:
        return []
    return list(given) if hasattr(given, "__iter__") and not isinstance(given, str) else [given]


@dataclass(frozen=True)
class Description:
    """The arguments of a `Study`, which documents them."""

    data: Any
    valid: Check | None = None
    simulate: Check | None = None
    rules: Names = ()
    outputs: Names = ()
    invalid: Any = None
    run_dir: PathLike | None = None
    ask: PathLike | bool = False
    batch: int | None = None
    max_queries: int | None = None
    draw: Callable[..., Any] | None = None
    seed: int | None = 0
    device: str | torch.device | None = None
    progress: bool = True
    base: Any = None
    settings: Settings | None = None
    cases: Any = None
    tolerances: Mapping[Any, Any] | None = None
    uncertain: Mapping[str, Any] | None = None
    noisy: bool = False
    cheap: Any = None
    correlations: Any = None

    def __post_init__(self) -> None:
        if self.draw is not None and not callable(self.draw):
            raise InboundsError("draw takes a function of a design and Matplotlib axes.")
        if not isinstance(self.settings, Settings | None):
            raise InboundsError("settings takes an inbounds.Settings.")
        if odd := [text for text in several(self.rules) if not isinstance(text, str)]:
            raise InboundsError(f"A rule is a text such as 'low <= high', not {odd[0]!r}.")
        for name, least in {"batch": 1, "max_queries": 0, "seed": 0}.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(name, getattr(self, name), least))

    @property
    def as_base(self) -> Base | None:
        if self.base is not None and not hasattr(self.base, "_as_base"):
            raise InboundsError("base must be a fitted model; inbounds.load reads one from a file.")
        return None if self.base is None else self.base._as_base()


class Asking(TypedDict, total=False):
    """The keywords that every question takes. `Study` documents them."""

    calls: int | None
    cheap_calls: int | None
    max_queries: int | None
    time_limit: float | None
    tell: Any
    correct: bool
    batch: int | None
    draw: Callable[..., Any] | None
    seed: int | None


@dataclass(frozen=True)
class Question:
    """`words` name it for the user. With the `details`, they tell it from any other of the same problem.

    A rule that is `waived` does not count for this question alone, but for its parts that are
    `still_kept`. `designs` are those of a `check`, and `measured` the outputs of a `calibrate`.
    """

    verb: str
    words: str = ""
    details: Any = None
    designs: np.ndarray | None = None
    aims: Sequence[Aim] = ()
    stop_at: Sequence[float] = ()
    patience: int | None = None
    reliability: float | None = None
    over_cases: Any = "worst"
    measured: Sequence[str] = ()
    given: Mapping[Any, Any] = field(default_factory=dict)
    keep: Sequence[Any] = ()
    waived: str = ""
    still_kept: Sequence[str] = ()
    conditions: Sequence[Any] = ()
    distance: Callable[..., Any] | None = None
    edit: Editing | None = None
    calls: int | None = None
    cheap_calls: int | None = None
    max_queries: int | None = None
    time_limit: float | None = None
    tell: Any = None
    correct: bool = False
    said: set[str] = field(
        default_factory=set, compare=False
    )  # shared by the searches of a `relax`

    def __post_init__(self) -> None:
        if not isinstance(self.edit, Editing | None):
            raise InboundsError("edit takes an inbounds.Editing.")
        if self.correct and self.tell is None:
            raise InboundsError("correct (--correct) needs the new results, as tell= (--tell).")
        for name, least in {"calls": 0, "cheap_calls": 0, "max_queries": 0, "patience": 1}.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(name, getattr(self, name), least))
        share = self.reliability
        if share is not None and not (
            isinstance(share, Real) and LEAST_RELIABLE <= share <= MOST_RELIABLE
        ):
            raise InboundsError(
                f"reliability is the share of builds that must pass, from 0.5 to {MOST_RELIABLE}, "
                f"such as 0.99; not {share!r}."
            )
        are_numbers = all(isinstance(each, Real) and each == each for each in self.stop_at)
        if len(self.stop_at) not in (0, len(self.aims)) or not are_numbers:
            raise InboundsError(
                "stop_at (--stop-at) takes one number for each aim, in this order: "
                f"{', '.join(aim.text for aim in self.aims)}. It got {list(self.stop_at)}."
            )

    @property
    def size(self) -> int | None:
        """The budget that the user gave it, if any."""
        return self.max_queries if self.calls is None else self.calls

    @property
    def learns_designs(self) -> bool:
        """Whether it searches among designs."""
        return self.verb in (*SEARCHES, "relax")

    @property
    def learns(self) -> bool:
        """Whether a surrogate chooses its calls."""
        return self.learns_designs or self.verb == "reliability"

    @property
    def mentions(self) -> list[str]:
        """The texts that may name columns."""
        named = [*self.given, *self.keep, *self.conditions]
        return [*(aim.text for aim in self.aims), *map(str, named)]


def read_aims(minimize: Names, maximize: Names) -> list[Aim]:
    aims = [Aim(text, 1) for text in several(minimize)]
    aims += [Aim(text, -1) for text in several(maximize)]
    if odd := [aim.text for aim in aims if not isinstance(aim.text, str)]:
        raise InboundsError(f"An aim is a text such as 'lift / drag', not {odd[0]!r}.")
    if not any(aim.text for aim in aims):
        raise InboundsError('optimize needs an aim, such as minimize="mass" (--minimize mass).')
    if len({aim.text for aim in aims}) < len(aims):
        raise InboundsError(
            "An aim is given twice. Name each one once, to minimize or to maximize."
        )
    return aims

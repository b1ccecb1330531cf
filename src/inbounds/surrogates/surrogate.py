"""What every kind of surrogate offers, and what it is learned from.

A surrogate stands in for the check: it gives any row's chance of passing, at no calls. A learner
makes one from the ledger and nothing else, so a run can stop after any batch and go on from there.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from inbounds.checking.ledger.entries import Results
from inbounds.data.encodings.encoding import Encoding
from inbounds.data.rules.rules import Aim
from inbounds.data.schema import Schema
from inbounds.training.run import Run

LEARNING_TIME = 0.15  # of the time left, for each network that is trained


class Surrogate(Protocol):
    """A `torch.nn.Module`. Its `config`, as JSON values, and its state dict together restore it."""

    config: dict[str, Any]

    @property
    def chunk(self) -> int:
        """Rows a pass."""

    def score(self, values: Tensor, features: Tensor) -> Tensor:
        """Each row's logit of passing, in float64 on the CPU."""

    def state_dict(self, *, prefix: str) -> dict[str, Tensor]: ...


class Evidence(NamedTuple):
    """The rows that the check has answered for, oldest first, with its answers."""

    values: np.ndarray
    states: np.ndarray
    results: Results


class Care(Enum):
    """How much time a surrogate is worth: to steer quick calls, to steer costly ones, or to keep."""

    QUICK = auto()
    THOROUGH = auto()
    FINAL = auto()


class CriticSchedule(NamedTuple):
    """How a critic is made and trained, which differs between tables and images."""

    typical_rows: int  # that a new critic adapts to
    batch: int
    rate: float
    rows_a_step: int  # it trains one step for every so many verdicts
    most_steps: int


@dataclass(frozen=True)
class Setting:
    """What stays the same while the evidence grows.

    `limits` are the rules on outputs, and `outputs` the names of those to learn beside the ones in
    rules, or None for all. `earlier` are the results that came with the first of the `examples`,
    and `valid` are examples that are taken to pass. `aims` are learned too, if a search has any.
    """

    run: Run
    schema: Schema
    encoding: Encoding
    examples: np.ndarray
    valid: np.ndarray
    earlier: Results
    limits: list[str]
    outputs: list[str] | None
    schedule: CriticSchedule
    width: int
    aims: Sequence[Aim] = ()

    def features(self, values: np.ndarray) -> Tensor:
        return self.encoding.features(torch.tensor(values)).to(self.run.device)


class Learner(ABC):
    """One kind of surrogate: how it is learned and restored, and how far it can be trusted."""

    kind: ClassVar[str]  # its name in a model file
    calibrated: ClassVar[bool]  # whether its chances can be taken at their word
    cuts: ClassVar[tuple[float, ...]]  # the shares of valid samples that a screen may lose, in turn
    tilt_power: ClassVar[float]  # `find` weighs a design by its chance of passing to this power

    def __init__(self, setting: Setting) -> None:
        self.setting = setting

    @classmethod
    @abstractmethod
    def suits(cls, setting: Setting) -> bool: ...

    @abstractmethod
    def learn(self, evidence: Evidence, care: Care) -> Surrogate | None:
        """None while there is too little to learn from."""

    @classmethod
    @abstractmethod
    def restore(
        cls, config: dict[str, Any], tensors: dict[str, Tensor], schema: Schema, limits: list[str]
    ) -> Surrogate: ...

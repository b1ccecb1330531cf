"""What every kind of surrogate offers, and what it is learned from.

A surrogate stands in for the check: it gives any row's chance of passing, at no calls. A learner
makes one from the ledger and nothing else, so a run can stop after any batch and go on from there.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from inbounds.domain.encodings.encoding import Encoding
from inbounds.domain.schema import Schema
from inbounds.training.run import Run
from inbounds.trials.entries import CALLED, Results
from inbounds.trials.specification import Specification
from inbounds.trials.trials import Trials

LEARNING_TIME = 0.15  # of the time left, for each network that is trained


class Outputs(NamedTuple):
    """What is expected of a simulator's outputs, each (n, len(names)), if the solver converges."""

    names: list[str]
    mean: np.ndarray
    deviation: np.ndarray


class Posterior:
    """What a surrogate expects of n designs. One that knows only verdicts gives just their `logit`."""

    def __init__(self, logit: Tensor) -> None:
        self._logit = logit

    @property
    def logit(self) -> Tensor:
        """(n,) of passing."""
        return self._logit

    @property
    def log_chance(self) -> Tensor:
        return F.logsigmoid(self.logit)

    def limit_logits(self) -> Tensor:
        """(n, k): that each of the things holds which passing needs."""
        return self.logit[:, None]

    def outputs(self) -> Outputs:
        none = np.zeros((len(self.logit), 0))
        return Outputs([], none, none)

    def draws(self, shares: Callable[[int], Tensor]) -> Tensor:
        """(n, draws, outputs). `shares` gives the quantiles to take of so many things, (things, draws)."""
        return self.logit.new_zeros(len(self.logit), 1, 0)


class Surrogate(Protocol):
    """A `torch.nn.Module`. Its `config`, as JSON values, and its state dict together restore it."""

    config: dict[str, Any]

    @property
    def chunk(self) -> int:
        """Rows a pass."""

    def posterior(self, values: Tensor, features: Tensor) -> Posterior:
        """In float64, on the CPU."""

    def state_dict(self, *, prefix: str) -> dict[str, Tensor]: ...


class Evidence(NamedTuple):
    """The rows that the check has answered for, oldest first, with its answers."""

    values: np.ndarray
    states: np.ndarray
    results: Results
    cheap: "CheapEvidence | None" = None


class CheapEvidence(NamedTuple):
    """A cheap model's rows and results. `inputs` maps rows to those of a `Discrepancy`."""

    values: np.ndarray
    results: Results
    inputs: Callable[[np.ndarray], np.ndarray]


class Effort(Enum):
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


TABLE_CRITIC = CriticSchedule(
    typical_rows=20_000, batch=384, rate=2e-2, rows_a_step=8, most_steps=1_200
)


@dataclass(frozen=True)
class LearningTask:
    """What stays the same while the evidence grows.

    `outputs` are the names of those to learn beside the ones that the `specification` wants, or
    None for all. `earlier` are the results that came with the first of the `examples`, and `valid`
    are examples that are taken to pass. `width` is that of a critic of images. Unless it `divides_curves`,
    it learns only their reductions, as it must under noise, where a rule is on their expected values.
    """

    run: Run
    schema: Schema
    encoding: Encoding
    examples: np.ndarray
    valid: np.ndarray
    earlier: Results
    specification: Specification
    outputs: list[str] | None
    schedule: CriticSchedule = TABLE_CRITIC
    width: int = 32
    divides_curves: bool = True

    def features(self, values: np.ndarray) -> Tensor:
        return self.encoding.features(torch.tensor(values)).to(self.run.device)

    def known(self, trials: Trials) -> tuple[np.ndarray, Results]:
        """Every row that has real outputs, or whose solver failed, earlier ones first; and those outputs."""
        with trials.lock:
            results = trials.results(values := trials.rows(*CALLED))
        if not self.earlier.names:
            return values, results
        examples = self.examples[: len(self.earlier.outputs)]
        earlier = trials.specification.reduced(examples, self.earlier)
        return np.concatenate([examples, values]), earlier.followed_by(results)


class Learner(ABC):
    """One kind of surrogate: how it is learned and restored, and how far it can be trusted."""

    kind: ClassVar[str]  # its name in a model file
    calibrated: ClassVar[bool]  # whether its chances can be taken at their word
    cuts: ClassVar[tuple[float, ...]]  # the shares of valid samples that a screen may lose, in turn
    tilt_power: ClassVar[float]  # `find` weighs a design by its chance of passing to this power

    def __init__(self, task: LearningTask) -> None:
        self.task = task

    @classmethod
    @abstractmethod
    def suits(cls, task: LearningTask) -> bool: ...

    @abstractmethod
    def learn(self, evidence: Evidence, effort: Effort) -> Surrogate | None:
        """None while there is too little to learn from."""

    @classmethod
    @abstractmethod
    def restore(
        cls,
        config: dict[str, Any],
        tensors: dict[str, Tensor],
        specification: Specification,
        device: torch.device,
    ) -> Surrogate: ...

"""Something that a design must meet beside the check's word on its calls."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from inbounds.search.models.local_model import LocalModel
from inbounds.search.robust.tail import Tail
from inbounds.trials.designs import Grid
from inbounds.trials.trials import Trials

Models = Iterable[tuple[np.ndarray, LocalModel]]  # each with the places of its designs in the grid


class Judgement(NamedTuple):
    """A verdict and some `figures` for each design of the `grid`, which may have been revised."""

    grid: Grid
    verdicts: np.ndarray
    figures: pd.DataFrame


class Criterion(ABC):
    """It is a function of posterior samples.

    A new design keeps each limit by `caution` deviations. For `stride`, see `StepModel`.
    """

    caution = stride = 0.0
    objection: str  # what a design that fails it is said to break
    meaning: str  # a sentence on what passing means

    def __init__(self, trials: Trials) -> None:
        self.trials, self.variation = trials, trials.domain.variation

    def candidates(self, grid: Grid) -> Grid:
        """With the cells that it may overrule not yet counted as failures."""
        return grid

    def forget(self) -> bool:
        """Drop the verdicts that it has kept from before the last calls. False if there are none."""
        return False

    @abstractmethod
    def judge(self, grid: Grid, models: Models) -> Judgement: ...

    @abstractmethod
    def calls(self, designs: np.ndarray, count: int) -> np.ndarray:
        """Up to `count` calls that teach most about `designs`, which it has judged."""

    def tail(self, model: LocalModel, design: np.ndarray) -> Tail | None:
        """The builds in which a new design, near `design`, must keep its limits too."""
        return None

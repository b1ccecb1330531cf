"""What the loop asks of a goal, and what it gets back."""

from typing import NamedTuple

import numpy as np

from inbounds.asking.ending import Ending
from inbounds.trials.entries import Source


class Request(NamedTuple):
    """For about `size` designs, beside those that are `pending`.

    `retries` counts the times in a row that none of the proposals was new.
    """

    size: int
    pending: np.ndarray
    retries: int = 0


class Proposals(NamedTuple):
    """Designs to run, the most wanted first, with each one's probability of counting for the goal.

    With an `ending`, no more calls are worth making.
    """

    rows: np.ndarray
    chances: np.ndarray | None = None
    source: Source = Source.ASKED
    ending: Ending | None = None

"""A surrogate with the encoding that it was learned through, so that it takes values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd
import torch
from scipy.special import expit
from torch import Tensor

from inbounds.domain.encodings.encoding import Encoding
from inbounds.domain.rules.rules import Rule, all_hold
from inbounds.surrogates.surrogate import Outputs, Posterior, Surrogate
from inbounds.trials.entries import unused_name

T = TypeVar("T")


@dataclass(frozen=True)
class Predictor:
    """It encodes about so many `rows` at a time."""

    surrogate: Surrogate
    encoding: Encoding
    device: torch.device
    rows: int = 4_096

    @torch.no_grad()
    def in_chunks(self, values: np.ndarray, function: Callable[[Tensor, Tensor], T]) -> list[T]:
        """A `function` of values and their features."""
        found, size = list[T](), self.surrogate.chunk
        for part in map(torch.tensor, np.array_split(values, max(1, len(values) // self.rows))):
            features = self.encoding.features(part).to(self.device)
            found += map(function, part.split(size), features.split(size))
        return found

    def each(self, values: np.ndarray, read: Callable[[Posterior], Tensor]) -> np.ndarray:
        """What `read` takes from the posterior, with a row for each of `values`."""
        parts = self.in_chunks(values, lambda *chunk: read(self.surrogate.posterior(*chunk)))
        return torch.cat(parts).numpy()

    def score(self, values: np.ndarray) -> np.ndarray:
        """The logit of passing."""
        return self.each(values, lambda posterior: posterior.logit) if len(values) else np.zeros(0)

    def outputs(self, values: np.ndarray) -> Outputs:
        some = values if len(values) else np.zeros((1, values.shape[1]), values.dtype)
        parts = self.in_chunks(some, lambda *chunk: self.surrogate.posterior(*chunk).outputs())
        mean, deviation = (np.concatenate([part[i] for part in parts]) for i in (1, 2))
        return Outputs(parts[0].names, mean[: len(values)], deviation[: len(values)])

    def table(self, values: np.ndarray, rules: Sequence[Rule]) -> pd.DataFrame:
        """Each output, its deviation, and the chance of passing the check and the `rules` on columns."""
        names, means, deviations = self.outputs(values)
        chance = expit(self.score(values)) * all_hold(rules, values)
        columns = list(names)
        for name in [*(f"{name}_std" for name in names), "pass_chance"]:
            columns.append(unused_name(name, columns))
        return pd.DataFrame(np.column_stack([means, deviations, chance]), columns=columns)

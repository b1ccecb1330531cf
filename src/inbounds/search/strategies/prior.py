"""Where a search's candidates come from: a map from standard normal noise to plausible designs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from inbounds.domain.domain import Domain, SpaceDomain
from inbounds.domain.encodings.encoding import Encoding
from inbounds.errors import SamplingError

FIRST_LOOK = 64
CHUNK, PATIENCE = 4_096, 50  # rows; and chunks in a row with no allowed one


class NoiseMap(Protocol):
    """`rows` are the conditions that noise was drawn for, if the map has any."""

    @property
    def free(self) -> Tensor:
        """A mask of the dimensions that may move."""

    def fresh(self, n: int, generator: torch.Generator) -> tuple[Tensor, np.ndarray | None]: ...

    def from_noise(self, noise: Tensor, rows: np.ndarray | None) -> np.ndarray: ...

    def to_noise(self, values: np.ndarray, generator: torch.Generator) -> Tensor: ...

    def admitted(self, values: np.ndarray) -> np.ndarray: ...


class Tempering(NamedTuple):
    """How far an optimiser may leave the plausible: the last `power` of its weight, and the `share`
    of all noise that lies in the ball which it keeps to."""

    power: float
    share: float


class Prior(NoiseMap, ABC):
    """Surrogates see designs through its `encoding`."""

    tempering: ClassVar[Tempering]
    domain: Domain
    encoding: Encoding

    @abstractmethod
    def train(self, meanwhile: Callable[[int], object]) -> None:
        """`meanwhile` is called after each step, with its number, and may draw designs."""

    def alternatives(self, row: np.ndarray) -> np.ndarray:
        """Designs that differ from `row` in a choice, which small steps in the noise may never reach."""
        return row[None][:0]

    def spread(self, seed: int) -> np.ndarray:
        """A few designs for a first look, of which any leading part is spread well."""
        return self.draw(FIRST_LOOK, seed)

    def draw(self, count: int, seed: int) -> np.ndarray:
        generator, found, idle = torch.Generator().manual_seed(seed), list[np.ndarray](), 0
        while sum(map(len, found)) < count and idle < PATIENCE:
            values = self.from_noise(*self.fresh(CHUNK, generator))
            found.append(values[self.admitted(values)])
            idle = 0 if len(found[-1]) else idle + 1
        if not len(rows := np.concatenate(found)[:count]):
            raise none_allowed(PATIENCE * CHUNK)
        return rows


def none_allowed(draws: int) -> SamplingError:
    return SamplingError(
        f"None of {draws:,} plausible designs keeps the rules on columns and the given values. "
        "Loosen those, or give ranges or examples nearer to them."
    )


class EvenPrior(Prior):
    """Designs are spread evenly over a `Space`, so there is nothing to learn."""

    tempering = Tempering(power=100.0, share=1.0)  # any design will do

    def __init__(self, domain: SpaceDomain, encoding: Encoding) -> None:
        self.domain, self.encoding, self._box = domain, encoding, domain.box()

    def train(self, meanwhile: Callable[[int], object]) -> None:
        pass

    @property
    def free(self) -> Tensor:
        return self._box.movable

    def fresh(self, n: int, generator: torch.Generator) -> tuple[Tensor, None]:
        return torch.randn(n, *self._box.shape, generator=generator), None

    def from_noise(self, noise: Tensor, rows: np.ndarray | None = None) -> np.ndarray:
        return self._box.decode(noise).numpy()

    def to_noise(self, values: np.ndarray, generator: torch.Generator) -> Tensor:
        return self._box.encode(torch.tensor(values), generator)

    def spread(self, seed: int) -> np.ndarray:
        values = self.from_noise(sobol_normal(FIRST_LOOK, len(self.free), seed))
        return values[self.admitted(values)]

    def alternatives(self, row: np.ndarray) -> np.ndarray:
        return self._box.alternatives(row)

    def admitted(self, values: np.ndarray) -> np.ndarray:
        return self.domain.allows(values)


def weighed(
    noise_map: NoiseMap,
    log_weight: Callable[[np.ndarray], np.ndarray],
    noise: Tensor,
    given: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The designs that `noise` gives, which of them are admitted, and their log weights."""
    values = noise_map.from_noise(noise, given)
    kept, log_weights = noise_map.admitted(values), np.full(len(values), -np.inf)
    if kept.any():
        log_weights[kept] = log_weight(values[kept])
    return values, kept, log_weights


def sobol_normal(count: int, size: int, seed: int) -> Tensor:
    """Standard normal noise, (count, size), that is spread more evenly than at random."""
    shares = torch.quasirandom.SobolEngine(size, scramble=True, seed=seed).draw(count)
    return torch.special.ndtri(shares.clamp(1e-6, 1 - 1e-6))

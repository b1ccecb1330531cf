"""What follows from the data being a table or images: networks, sizes and schedules."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from inbounds.data.schema import Schema
from inbounds.flow.networks import ResidualMLP
from inbounds.flow.unet import UNet


@dataclass(frozen=True)
class FlowConfig:
    """What a model file says about its flow. `custom` is for the user's own network."""

    custom: bool
    editing: bool
    width: int
    depth: int
    steps: int
    t0: float
    prototypes: int
    power: float
    second_order: bool


@dataclass(frozen=True)
class Medium(ABC):
    depth: int
    steps: int
    t0: float
    power: float  # of the time grid
    batch: int
    rate: float
    most_steps: int  # of stage one
    paired: bool  # see `matching_loss`
    span: int  # of standardised values, for each unit of an edit's size
    probes: int  # samples for the memorisation ratio
    late_effort: float  # of a method's training steps
    late_batch: int
    critic_batch: int  # when pressing by the critic's gradient
    starts: int  # new states at t₀, each round
    least_asked: int  # to measure a rate without a critic
    least_pool: int
    shaken: bool  # whether a shaken sample is a plausible near miss
    typical: int  # rows that a new critic adapts to
    lesson_batch: int
    lesson_rate: float
    lesson_rows: int  # verdicts for each step of a lesson
    lesson_steps: int

    @abstractmethod
    def width(self, size: int) -> int: ...

    @abstractmethod
    def network(self, shape: tuple[int, ...], config: FlowConfig) -> nn.Module: ...

    @abstractmethod
    def chunk(self, config: FlowConfig) -> int:
        """Rows a pass: few enough to stay in a CPU's cache."""

    @abstractmethod
    def flow_steps(self, rows: int, size: int) -> int: ...

    @abstractmethod
    def times(self, even: Tensor, t0: float, last: float) -> Tensor:
        """Training times from `even` draws on [0, 1). The sampler's last step starts at `last`."""

    @abstractmethod
    def pool(self, queries: int, taught: bool) -> int:
        """The samples to draw, for a critic to choose `queries` among."""

    def copies(self, cells: int) -> int:
        return 1

    def for_edits(self) -> Self:
        # Edits lean on the critic's gradient from the first round on.
        return replace(self, t0=0.8, late_effort=1.0, lesson_rows=6, lesson_steps=400)


class Tables(Medium):
    def width(self, size: int) -> int:
        return 64 if size <= 6 else 96 if size <= 24 else int(np.clip(size // 16 * 32, 128, 512))

    def network(self, shape: tuple[int, ...], config: FlowConfig) -> nn.Module:
        return ResidualMLP(shape[0], config.width, config.depth)

    def chunk(self, config: FlowConfig) -> int:
        return 4_096 if config.width <= 128 and not config.custom else 1_024

    def flow_steps(self, rows: int, size: int) -> int:
        return int(np.clip(30 * rows / size, 1_000, self.most_steps))

    def times(self, even: Tensor, t0: float, last: float) -> Tensor:
        return 1 - (1 - t0) * even**2

    def pool(self, queries: int, taught: bool) -> int:
        return max(2 * queries, min(12 * queries, 16_000) * taught, 4_000)

    def copies(self, cells: int) -> int:
        """Encoding is random, so several copies of a small table leave less to memorise."""
        return max(1, min(50, 2_000_000 // cells))


@dataclass(frozen=True)
class Images(Medium):
    surplus: float = 1.3  # drawing an image costs too much for a large pool

    def width(self, size: int) -> int:
        return 32

    def network(self, shape: tuple[int, ...], config: FlowConfig) -> nn.Module:
        return UNet(shape, config.width, config.depth, config.prototypes)

    def chunk(self, config: FlowConfig) -> int:
        return 32

    def flow_steps(self, rows: int, size: int) -> int:
        return int(np.clip(rows * 0.6, 300, self.most_steps))

    def times(self, even: Tensor, t0: float, last: float) -> Tensor:
        if t0:
            return t0 + (last + 0.02 - t0) * even
        # What a picture shows is settled in the middle of the path.
        return torch.sigmoid(1.1 * torch.special.ndtri(even) - 0.3)

    def pool(self, queries: int, taught: bool) -> int:
        return max(256, int(queries * (self.surplus if taught else 1.0)))

    def for_edits(self) -> Self:
        return replace(super().for_edits(), steps=10, most_steps=800, surplus=1.0)


# fmt: off
TABLES = Tables(
    depth=3, steps=16, t0=0.8, power=2.0, batch=256, rate=1e-2, most_steps=5_000, paired=True,
    span=1, probes=1_000, late_effort=1.0, late_batch=512, critic_batch=192, starts=30_000,
    least_asked=3_000, least_pool=3_000, shaken=True, typical=20_000,
    lesson_batch=384, lesson_rate=2e-2, lesson_rows=8, lesson_steps=1_200,
)
IMAGES = Images(
    depth=1, steps=18, t0=0.6, power=1.0, batch=32, rate=8e-3, most_steps=20_000, paired=False,
    span=2, probes=128, late_effort=0.5, late_batch=32, critic_batch=32, starts=1_000,
    least_asked=300, least_pool=500, shaken=False, typical=2,
    lesson_batch=64, lesson_rate=6e-3, lesson_rows=20, lesson_steps=500,
)
# fmt: on


def medium_of(schema: Schema) -> Medium:
    return IMAGES if schema.is_image else TABLES

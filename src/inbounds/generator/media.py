"""What follows from the data being a table or images: networks, sizes and schedules."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from inbounds.domain.encodings.encoding import Encoding
from inbounds.domain.encodings.numbers import MANY_ROWS
from inbounds.domain.schema import ImageSchema, Schema
from inbounds.generator.flow.matching import matching_loss
from inbounds.generator.flow.mixed import MixedMLP
from inbounds.generator.flow.networks import ResidualMLP
from inbounds.generator.flow.settler import ImageSettler, Settler, TableSettler
from inbounds.generator.flow.two_stage import Flow
from inbounds.generator.flow.unet import UNet
from inbounds.generator.penalties.outlines import outline_noise
from inbounds.surrogates.surrogate import TABLE_CRITIC, CriticSchedule

LONG_STEPS = 20_000  # for a table with fine detail, and the rows to learn that from
MOST_LONG_DIMENSIONS = 100  # beyond which those steps would take too long
MOST_POOLED = 2_048  # rows; pooling targets costs the square of the batch
WIDTHS = {6: 64, 24: 96}  # of the network, for tables of up to so many dimensions
CACHED_WIDTH = 128  # a wider network leaves room in the cache for fewer rows
SETTLED_DIMENSIONS = range(5, 257)  # in fewer the flow keeps a sharper edge; more cost too much
LEAST_GROUPS, LARGE_GROUP = 3, 16  # so many categories, or one so large, get a network of their own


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
    groups: Sequence[int] = ()  # the one-hot codes that the network knows as such


@dataclass(frozen=True)
class Settling:
    """How a settler is trained. Lengths are in model space."""

    near: float  # it takes over from the flow at this violation rate
    level: float  # at first; a move is worth making if it mends one in `level` of such samples
    rise: float  # of the level, at most, each round
    steps: int  # over all rounds
    batch: int
    start_states: int  # new ones, each round
    rate: float
    fading: float  # of the rate, each round
    tiny: float  # a longer move costs in proportion to its length, so that few samples are moved
    passes: int  # it learns one step; the others catch what that leaves outside
    explored_passes: int  # one trained by exploration may move every sample, and each time again
    gain: float  # of exploration's gradient: most pairs tell nothing, but smooth noise tells much
    coarse: float  # exploration noise, which is halved each round...
    fine: float  # ...down to this
    pairs: int  # of noisy copies of a sample, at most
    stretch: int  # a budget that those leave unspent buys up to so many times the steps
    replayed: int  # earlier answers for a critic that learns along; 0 if it need not


@dataclass(frozen=True)
class Medium(ABC):
    depth: int
    steps: int
    t0: float
    power: float  # of the time grid
    batch: int
    rate: float
    decay: float  # in stage one; without it the U-Net's weights grow until its loss explodes
    most_steps: int  # of stage one
    paired: bool  # see `matching_loss`
    span: int  # of standardised values, for each unit of an edit's size
    probes: int  # samples for the memorisation ratio
    base_rows: int  # samples of a base model that stand in for its training rows
    settles_edits: bool  # the flow edits a table's few columns well, and keeps rows like the data
    late_effort: float  # of a method's training steps
    reach: float  # how far a failing sample is worth moving, against a row of a table
    late_batch: int
    critic_batch: int  # when fine-tuning by the critic's gradient
    start_states: int  # new states at t₀, each round
    least_asked: int  # to measure a rate without a critic
    most_asked: int  # in a round, unless a screen needs them
    least_pool: int
    shaken: bool  # whether a shaken sample is a plausible near miss
    critic: CriticSchedule
    settling: Settling

    @abstractmethod
    def width(self, encoding: Encoding, rows: int) -> int: ...

    @abstractmethod
    def network(
        self, shape: tuple[int, ...], config: FlowConfig, free: Tensor | None
    ) -> nn.Module: ...

    @abstractmethod
    def chunk(self, config: FlowConfig) -> int:
        """Rows a pass: few enough to stay in a CPU's cache."""

    @abstractmethod
    def flow_steps(self, encoding: Encoding, rows: int) -> int: ...

    @abstractmethod
    def times(self, even: Tensor, t0: float, last: float) -> Tensor:
        """Training times from `even` draws on [0, 1). The sampler's last step starts at `last`."""

    @abstractmethod
    def pool(self, queries: int, critic_ready: bool) -> int:
        """The samples to draw, for a critic to choose `queries` among."""

    def copies(self, cells: int) -> int:
        return 1

    @abstractmethod
    def settler(self, shape: tuple[int, ...], columns: int) -> Settler: ...

    def suits_settler(self, encoding: Encoding) -> bool:
        return True

    def gains_from_threads(self, config: FlowConfig) -> bool:
        return True

    def exploration(self, ends: Tensor) -> Tensor:
        """Noise of about unit size, with which to look for the way into the set from `ends`."""
        return torch.randn(ends.shape).to(ends)

    def loss(self, flow: Flow, net: nn.Module, rows: Tensor, t: Tensor, t0: float) -> Tensor:
        pooled = self.paired and not t0 and len(rows) <= MOST_POOLED
        return matching_loss(
            flow.field(net), rows, t=t, paired=self.paired, pooled=pooled, free=flow.free
        )

    def for_edits(self, limited: bool) -> Self:
        """`limited` says that the user gave a limit, and that a settler may make the edits."""
        # Edits lean on the critic's gradient from the first round on.
        critic = self.critic._replace(rows_a_step=6, most_steps=400)
        return replace(self, t0=0.8, late_effort=1.0, critic=critic)


class Tables(Medium):
    def width(self, encoding: Encoding, rows: int) -> int:
        size = encoding.shape[0]
        wide = int(np.clip(size // 16 * 32, 128, 512))
        usual = next((width for most, width in WIDTHS.items() if size <= most), wide)
        return max(usual, 160) if encoding.ill_conditioned else usual

    def network(self, shape: tuple[int, ...], config: FlowConfig, free: Tensor | None) -> nn.Module:
        return ResidualMLP(shape[0], config.width, config.depth)

    def chunk(self, config: FlowConfig) -> int:
        return 4_096 if config.width <= CACHED_WIDTH and not config.custom else 1_024

    def flow_steps(self, encoding: Encoding, rows: int) -> int:
        is_long = encoding.ill_conditioned and encoding.shape[0] <= MOST_LONG_DIMENSIONS
        most = LONG_STEPS if is_long else self.most_steps
        return int(np.clip(30 * rows / encoding.shape[0], 1_000, most))

    def times(self, even: Tensor, t0: float, last: float) -> Tensor:
        return 1 - (1 - t0) * even**2

    def pool(self, queries: int, critic_ready: bool) -> int:
        to_choose_from = min(12 * queries, 16_000) if critic_ready else 0
        return max(2 * queries, to_choose_from, 4_000)

    def copies(self, cells: int) -> int:
        """Encoding is random, so several copies of a small table leave less to memorise."""
        return max(1, min(50, 2_000_000 // cells))

    def suits_settler(self, encoding: Encoding) -> bool:
        return encoding.shape[0] in SETTLED_DIMENSIONS

    def gains_from_threads(self, config: FlowConfig) -> bool:
        return config.custom or config.width > max(WIDTHS.values())

    def settler(self, shape: tuple[int, ...], columns: int) -> Settler:
        return TableSettler(shape[0], columns)


class MixedTables(Tables):
    """Classes are settled in the middle of the path, so its times and steps are more even."""

    def width(self, encoding: Encoding, rows: int) -> int:
        return 192 if rows >= MANY_ROWS else int(np.clip(encoding.shape[0] // 8 * 32, 96, 192))

    def network(self, shape: tuple[int, ...], config: FlowConfig, free: Tensor | None) -> nn.Module:
        return MixedMLP(shape[0], config.width, config.depth, config.groups, free)

    def flow_steps(self, encoding: Encoding, rows: int) -> int:
        affordable = self.most_steps * min(1, 400 / (200 + encoding.shape[0]))
        return int(max(1_000, min(0.7 * rows, affordable)))

    def times(self, even: Tensor, t0: float, last: float) -> Tensor:
        return 1 - (1 - t0) * even ** (2 if t0 else 1)

    def loss(self, flow: Flow, net: nn.Module, rows: Tensor, t: Tensor, t0: float) -> Tensor:
        assert isinstance(net, MixedMLP)
        return net.loss(rows, t, pushed=net is flow.late)


@dataclass(frozen=True)
class Images(Medium):
    surplus: float = 1.3  # drawing an image costs too much for a large pool

    def width(self, encoding: Encoding, rows: int) -> int:
        return 32

    def network(self, shape: tuple[int, ...], config: FlowConfig, free: Tensor | None) -> nn.Module:
        return UNet(shape, config.width, config.depth, config.prototypes)

    def chunk(self, config: FlowConfig) -> int:
        return 32

    def flow_steps(self, encoding: Encoding, rows: int) -> int:
        return int(np.clip(rows * 0.3, 300, self.most_steps))

    def times(self, even: Tensor, t0: float, last: float) -> Tensor:
        if t0:
            return t0 + (last + 0.02 - t0) * even
        # What a picture shows is settled in the middle of the path.
        return torch.sigmoid(1.1 * torch.special.ndtri(even) - 0.3)

    def pool(self, queries: int, critic_ready: bool) -> int:
        return max(256, int(queries * (self.surplus if critic_ready else 1.0)))

    def settler(self, shape: tuple[int, ...], columns: int) -> Settler:
        return ImageSettler(shape)

    def exploration(self, ends: Tensor) -> Tensor:
        return outline_noise(ends)

    def for_edits(self, limited: bool) -> Self:
        # Denoising from 0.8 can use up a limit by itself.
        t0 = 0.97 if limited else 0.8
        settling = replace(self.settling, steps=2_400, rate=2e-3, fading=0.8, passes=1)
        medium = replace(super().for_edits(limited), t0=t0, settling=settling)
        critic, most_steps = medium.critic._replace(most_steps=200), 400 if limited else 800
        return replace(medium, steps=10, most_steps=most_steps, surplus=1.0, critic=critic)


# fmt: off
TABLES = Tables(
    depth=3, steps=16, t0=0.8, power=2.0, batch=256, rate=1e-2, decay=0.0, most_steps=5_000,
    paired=True, span=1, probes=1_000, base_rows=3_000, settles_edits=False,
    late_effort=1.0, reach=1, late_batch=512, critic_batch=192,
    start_states=30_000, least_asked=3_000, most_asked=10**6, least_pool=3_000, shaken=True,
    critic=TABLE_CRITIC,
    settling=Settling(
        near=0.15, level=3.0, rise=2.3, steps=2_000, batch=512, start_states=30_000, rate=4e-3, fading=0.75,
        tiny=0.01, passes=3, explored_passes=3, gain=2.0, coarse=0.3, fine=0.025, pairs=1,
        stretch=1, replayed=0,
    ),
)
MIXED = replace(MixedTables(**vars(TABLES)), power=1.4, batch=512, rate=4e-3, most_steps=10_000)
IMAGES = Images(
    depth=1, steps=18, t0=0.6, power=1.0, batch=32, rate=4e-3, decay=0.2, most_steps=20_000,
    paired=False, span=2, probes=128, base_rows=2_000, settles_edits=True,
    late_effort=0.5, reach=30, late_batch=32, critic_batch=32,
    start_states=1_000, least_asked=300, most_asked=2_000, least_pool=500, shaken=False,
    critic=CriticSchedule(typical_rows=2, batch=64, rate=6e-3, rows_a_step=20, most_steps=500),
    settling=Settling(
        near=1.0, level=10.0, rise=1.3, steps=2_800, batch=32, start_states=1_500, rate=3e-3, fading=0.8,
        tiny=0.3, passes=3, explored_passes=1, gain=0.07, coarse=0.7, fine=0.25, pairs=8,
        stretch=10, replayed=7_000,
    ),
)
# fmt: on


def medium_of(schema: Schema, groups: Sequence[int] = ()) -> Medium:
    """`groups` are those of a `FlowConfig`."""
    return IMAGES if isinstance(schema, ImageSchema) else MIXED if groups else TABLES


def telling_groups(encoding: Encoding) -> list[int]:
    """The encoding's one-hot codes, if they are so much of it that the network should know them."""
    groups = list(encoding.groups)
    many = len(groups) >= LEAST_GROUPS and sum(groups) >= 0.4 * encoding.shape[0]
    return groups if many or max(groups, default=0) > LARGE_GROUP else []

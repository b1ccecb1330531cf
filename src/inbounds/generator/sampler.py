"""Everything that turns noise into values: the flow, the encoding, the rules and the screen."""

import copy
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from inbounds.domain.encodings.encoding import Encoding
from inbounds.domain.rules.rules import Rule, all_hold
from inbounds.domain.schema import Schema
from inbounds.errors import InboundsError, SamplingError
from inbounds.generator.flow.networks import ResidualMLP
from inbounds.generator.flow.rollout import rollout, time_grid
from inbounds.generator.flow.settler import Settler
from inbounds.generator.flow.two_stage import Flow
from inbounds.generator.media import FlowConfig, Medium, medium_of
from inbounds.surrogates.predictor import Predictor
from inbounds.surrogates.surrogate import Surrogate
from inbounds.surrogates.verdicts.critic import Critic
from inbounds.training.threads import in_blocks

BLOCKS = 4  # of a chunk, which can run side by side
LEAST_HELD_OUT = 10  # rows for an evaluation
PATIENCE = 50  # chunks in a row that the screen may reject before sampling gives up


def build_flow(
    schema: Schema, encoding: Encoding, config: FlowConfig, net: nn.Module | None
) -> Flow:
    """A flow around `net`, or around a new built-in network."""
    inner = getattr(encoding, "inner", encoding).shape
    net = (
        medium_of(schema, config.groups).network(inner, config, encoding.free)
        if net is None
        else net
    )
    times = time_grid(config.steps, config.t0, config.power)
    labelled = inner if schema.labels else None
    widened = config.second_order and isinstance(net, ResidualMLP)
    return Flow(net, times, config.t0, config.second_order, encoding.free, labelled, widened).eval()


class Drawn(NamedTuple):
    """For an evaluation: `samples` of the model and of the `plain` flow, and the `real` rows to compare."""

    real: np.ndarray
    samples: np.ndarray
    plain: np.ndarray
    notes: list[str]


@dataclass(frozen=True)
class Sampler:
    """`conditions` are rows to draw the condition columns from, and `limits` the rules on outputs."""

    needs_sources: ClassVar[bool] = False  # rows to start from, in place of noise

    schema: Schema
    encoding: Encoding
    flow: Flow
    config: FlowConfig
    device: torch.device
    rules: list[Rule] = field(default_factory=list)
    conditions: np.ndarray | None = None
    surrogate: Surrogate | None = None
    threshold: float | None = None
    filters_by_rules: bool = False
    limits: list[str] = field(default_factory=list)
    settler: Settler | None = None
    student: Flow | None = None  # stands in for the flow, in fewer steps
    passes: int = 1  # of the settler
    surrogate_kind: str = "verdicts"

    @property
    def medium(self) -> Medium:
        return medium_of(self.schema, self.config.groups)

    @property
    def fine_tuned(self) -> bool:
        """Whether a constraint has changed where the samples fall."""
        return self.flow.late is not None or self.settler is not None

    @property
    def chunk(self) -> int:
        """Rows a pass: on a CPU, few enough to stay in its cache."""
        return self.medium.chunk(self.config) * (1 if self.device.type == "cpu" else 16)

    @property
    def free(self) -> Tensor:
        """A mask of the dimensions that the flow moves."""
        return self.encoding.movable

    @property
    def condition_columns(self) -> list[int]:
        return list(self.encoding.layout.get("conditions", []))

    def _in_blocks(self, function: Callable[[Tensor], Tensor], states: Tensor) -> Tensor:
        """A user's own network may not be safe to call from several threads."""
        if self.config.custom or self.device.type != "cpu":
            return function(states)
        return in_blocks(function, states, self.chunk // BLOCKS)

    def fork(self) -> Self:
        """An unscreened copy that shares stage one, for a round to train."""
        flow, surrogate, settler = copy.deepcopy(
            (self.flow, self.surrogate, self.settler), {id(self.flow.plain): self.flow.plain}
        )
        return replace(self, flow=flow, surrogate=surrogate, settler=settler, threshold=None)

    def noise(self, n: int, generator: torch.Generator, rows: np.ndarray | None) -> Tensor:
        """States at t = 0, with the n conditions `rows` in their places."""
        noise, free = torch.randn(n, *self.encoding.shape, generator=generator), self.encoding.free
        if rows is None or free is None:
            return noise
        return torch.where(free, noise, self.encoding.encode(torch.tensor(rows), generator))

    def fresh(self, n: int, generator: torch.Generator) -> tuple[Tensor, np.ndarray | None]:
        """Noise, and the conditions that it was drawn for."""
        rows = self.pick(self.conditions, generator, n)
        return self.noise(n, generator, rows), rows

    @torch.no_grad()
    def start(
        self, n: int, generator: torch.Generator, rows: np.ndarray | None
    ) -> tuple[Tensor, Tensor | None]:
        """States at t₀, and the cells to hold."""
        states = self._in_blocks(self.flow.to_t0, self.noise(n, generator, rows).to(self.device))
        return states, None if rows is None else torch.tensor(rows)

    def seen(self, states: Tensor) -> Tensor:
        """What the settler is shown of `states`."""
        return self.encoding.standardised(self.encoding.decode(states.detach().cpu()))

    def new_settler(self) -> Settler:
        columns = self.seen(torch.zeros(1, *self.encoding.shape)).shape[1]
        return self.medium.settler(self.flow.labelled_shape or self.encoding.shape, columns)

    def settling(self, x: Tensor, t: Tensor) -> Tensor:
        """The settler's velocity."""
        assert self.settler
        settler, values = self.settler, self.seen(x).to(x)
        return self.flow.field(lambda inner, _: settler(inner, values))(x, t)

    def settled(self, states: Tensor) -> Tensor:
        return rollout(self.settling, states, range(self.passes + 1)) if self.settler else states

    def ends(self, noise: Tensor) -> Tensor:
        """The states that are decoded, from those at t = 0."""
        flow = self.flow
        return self.settled(
            self.student.finish(noise) if self.student else flow.finish(flow.to_t0(noise))
        )

    @torch.no_grad()
    def from_noise(self, noise: Tensor, rows: np.ndarray | None) -> np.ndarray:
        ends = self._in_blocks(self.ends, noise.to(self.device))
        return self.decode(ends, None if rows is None else torch.tensor(rows))

    @torch.no_grad()
    def to_noise(self, values: np.ndarray, generator: torch.Generator) -> Tensor:
        """Noise that the plain flow takes to about `values`."""
        states = self.encoding.encode(torch.tensor(values), generator)
        return self.flow.backwards(states.to(self.device)).cpu()

    def decode(self, states: Tensor, given: Tensor | None = None) -> np.ndarray:
        if not states.isfinite().all():
            raise InboundsError(
                "The network gave NaN or infinity. Fit again with less weight, or check the network."
            )
        return (
            self.encoding.decode(states.detach().cpu(), given)
            .numpy()
            .astype(self.schema.value_type, copy=False)
        )

    def features(self, values: np.ndarray) -> Tensor:
        return self.encoding.features(torch.tensor(values)).to(self.device)

    def standardised(self, values: np.ndarray) -> np.ndarray:
        return self.encoding.places(values)

    @property
    def predictor(self) -> Predictor:
        assert self.surrogate
        return Predictor(self.surrogate, self.encoding, self.device, max(128, self.chunk))

    def votes(self, values: np.ndarray) -> np.ndarray:
        critic = self.surrogate
        assert isinstance(critic, Critic)
        parts = self.predictor.in_chunks(values, lambda _, features: critic.votes(features))
        return torch.cat(parts).cpu().double().numpy()

    def score(self, values: np.ndarray) -> np.ndarray:
        """The surrogate's logit of passing."""
        return self.predictor.score(values)

    def admitted(self, values: np.ndarray, by_rules: bool = True) -> np.ndarray:
        """The rows that pass the tests which cost nothing and need no surrogate."""
        mask = self.encoding.in_range(torch.from_numpy(values)).numpy()
        return mask & all_hold(self.rules, values) if by_rules and self.filters_by_rules else mask

    def kept(self, values: np.ndarray, screen: bool) -> np.ndarray:
        mask = self.admitted(values, screen)
        if screen and self.threshold is not None:
            mask[mask] = self.score(values[mask]) >= self.threshold
        return mask

    @torch.no_grad()
    def generate(
        self,
        generator: torch.Generator,
        rows: np.ndarray | None,
        plain: bool = False,
        noisy: bool = False,
    ) -> np.ndarray:
        """One unscreened sample for each of `rows`, or a chunk of them."""
        n = self.chunk if rows is None else len(rows)
        if self.student and not plain and not noisy:
            return self.from_noise(self.noise(n, generator, rows), rows)
        states, given = self.start(n, generator, rows)
        if noisy:  # whose noise must be drawn in one order
            states = self.flow.finish(states, plain, generator)
        else:
            states = self._in_blocks(partial(self.flow.finish, plain=plain), states)
        return self.decode(states if plain else self._in_blocks(self.settled, states), given)

    def pick(
        self, rows: np.ndarray | None, generator: torch.Generator, n: int = 0
    ) -> np.ndarray | None:
        """`n` rows, or a chunk, drawn from `rows`."""
        if rows is None:
            return None
        return rows[torch.randint(len(rows), (n or self.chunk,), generator=generator).numpy()]

    def stream(
        self,
        seed: int,
        rows: np.ndarray | None = None,
        *,
        screen: bool = True,
        plain: bool = False,
        noisy: bool = False,
    ) -> Iterator[np.ndarray]:
        """Chunks of samples without end. `plain` uses stage one alone."""
        generator, idle = torch.Generator().manual_seed(seed), 0
        rows, screen = self.conditions if rows is None else rows, screen and not plain
        while idle < PATIENCE:
            values = self.generate(generator, self.pick(rows, generator), plain, noisy)
            values = values[self.kept(values, screen)]
            idle = 0 if len(values) else idle + 1
            yield values
        raise SamplingError(
            f"The rules and the screen rejected {PATIENCE * self.chunk:,} samples in a row. Check "
            "that the given values allow a valid row, or sample with screen=False (--no-screen)."
        )

    def edit(self, sources: np.ndarray, seed: int, plain: bool = False) -> np.ndarray:
        raise InboundsError(
            "This model generates. To edit inputs, fit with edit=inbounds.Editing()."
        )

    def draw_beside(self, real: np.ndarray, n: int, seed: int) -> Drawn:
        samples, plain = (take(self.stream(seed, plain=each), n) for each in (False, True))
        holds = all_hold(self.rules, real)
        if holds.all() or holds.sum() < LEAST_HELD_OUT:
            return Drawn(real, samples, plain, [])
        note = f"Left out {(~holds).sum():,} held-out rows that break the rules."
        return Drawn(real[holds], samples, plain, [note])


S = TypeVar("S", bound=Sampler)


def take(chunks: Iterator[np.ndarray], n: int, seconds: float = math.inf) -> np.ndarray:
    """The first `n` rows, or as many as come within `seconds`."""
    parts: list[np.ndarray] = []
    count, deadline = 0, time.monotonic() + seconds
    while not parts or (count < n and time.monotonic() < deadline):
        parts.append(next(chunks))
        count += len(parts[-1])
    return np.concatenate(parts)[:n]

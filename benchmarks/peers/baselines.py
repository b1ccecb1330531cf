"""The paper's baselines, with the network, optimiser and training steps of our own rows.

Each works on standardised data and returns a function from (n, seed) to samples in the task's units.
"""

import copy
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

import inbounds
from benchmarks.bench import Bench
from benchmarks.scoring import Draw
from inbounds import sets
from inbounds.generator.flow.rollout import time_grid
from inbounds.training.checkpoints import Checkpoints
from inbounds.training.clock import Clock
from inbounds.training.distributed import ProcessGroup
from inbounds.training.loop import train
from inbounds.training.run import Run, seeded


def minimise(module: nn.Module, loss: Callable[[], Tensor], steps: int, rate: float) -> None:
    cpu = torch.device("cpu")
    run = Run(
        0,
        cpu,
        Clock(None),
        ProcessGroup(cpu),
        Checkpoints(None, np.zeros((0, 1))),
        progress=False,
    )
    train(module, loss, run, "baseline", steps, rate)


class Standard:
    """A task's training rows, standardised as `encoding="standard"` does it."""

    def __init__(self, data: np.ndarray) -> None:
        self.mean, self.std = torch.tensor(data.mean(0)), torch.tensor(data.std(0))
        self.variance = float(data.var(0).mean())  # converts the paper's λ, which is in data units
        self.rows, self.size = self.encode(torch.tensor(data)), data.shape[1]

    def encode(self, x: Tensor) -> Tensor:
        return ((x - self.mean) / self.std).float()

    def decode(self, z: Tensor) -> Tensor:
        return z * self.std + self.mean

    def batch(self, n: int = 256) -> Tensor:
        return self.rows[torch.randint(len(self.rows), (n,))]


def chunked(make: Callable[[int], Tensor]) -> Draw:
    def draw(n: int, seed: int) -> np.ndarray:
        with seeded(seed), torch.no_grad():
            return torch.cat([make(1_024) for _ in range(math.ceil(n / 1_024))])[:n].numpy()

    return draw


def fresh_copy(plain: inbounds.Model) -> nn.Module:
    net, config = plain._sampler.flow.plain, plain._sampler.config
    return type(net)(plain._sampler.encoding.shape[0], config.width, config.depth)


def reflected(bench: Bench, data: np.ndarray, known: sets.KnownSet, plain: inbounds.Model) -> Draw:
    """RFM: a uniform prior inside the set, straight paths, and a reflection after every step."""
    space, net = Standard(data), fresh_copy(plain)

    def prior(n: int) -> Tensor:
        if isinstance(known, sets.Box):
            return known.low + (known.high - known.low) * torch.rand(n, space.size)
        return F.normalize(torch.randn(n, space.size).double()) * torch.rand(n, 1) ** (
            1 / space.size
        )

    def reflect(x: Tensor) -> Tensor:
        if isinstance(known, sets.Box):
            width = known.high - known.low
            return known.high - ((x - known.low) % (2 * width) - width).abs()
        length = x.norm(dim=1, keepdim=True)
        return torch.where(length > 1, (2 / length - 1) * x, x)

    def loss() -> Tensor:
        end, t = space.batch(512), 1 - torch.rand(512) ** 2
        start = space.encode(prior(512))
        return (net(start.lerp(end, t[:, None]), t) - (end - start)).square().mean()

    def make(n: int) -> Tensor:
        x, times = prior(n), time_grid(48)  # more steps than ours, since these are first order
        for step in range(len(times) - 1):
            x = reflect(
                space.decode(inbounds.rollout(net, space.encode(x), times[step : step + 2]))
            )
        return x

    minimise(net, loss, bench.size(5_000, 20), 1e-2)
    return chunked(make)


def _plain_fit(bench: Bench, rows: np.ndarray, encoding: str = "standard") -> inbounds.Model:
    return inbounds.fit(rows, progress=False, settings=bench.settings(encoding=encoding))


def mirrored(bench: Bench, data: np.ndarray, known: sets.KnownSet, plain: inbounds.Model) -> Draw:
    """MDM: learn in the mirror space, and map back."""
    if isinstance(known, sets.Box):
        centre, half = (known.high + known.low).numpy() / 2, (known.high - known.low).numpy() / 2
        model = _plain_fit(bench, np.arctanh((data - centre) / half))
        return lambda n, seed: centre + half * np.tanh(model.sample(n, seed))
    # The ball's mirror image has no finite variance, so its far tail is cut and a median scales it.
    mirror = 2 * data / (1 - (data**2).sum(1, keepdims=True)).clip(3e-3)
    scale = np.median(np.linalg.norm(mirror, axis=1)) / data.shape[1] ** 0.5
    model = _plain_fit(bench, mirror / scale, "none")

    def draw(n: int, seed: int) -> np.ndarray:
        y = scale * model.sample(n, seed)
        return y / (1 + np.sqrt(1 + (y**2).sum(1, keepdims=True)))

    return draw


class _ConvexGradient(nn.Module):
    """The gradient of an input-convex network, plus 0.9 x."""

    def __init__(self, size: int, width: int = 64) -> None:
        super().__init__()
        self.first, self.skip = nn.Linear(size, width), nn.Linear(size, width)
        self.inner = nn.Parameter(torch.randn(width, width) - 4)
        self.outer = nn.Parameter(torch.randn(width) - 4)

    def forward(self, x: Tensor) -> Tensor:
        first, inner = self.first(x), F.softplus(self.inner)
        outer = torch.sigmoid(F.softplus(first) @ inner.T + self.skip(x)) * F.softplus(self.outer)
        return (
            0.9 * x
            + outer @ self.skip.weight
            + (outer @ inner * torch.sigmoid(first)) @ self.first.weight
        )


NAMM_STEPS, NAMM_BATCH, NAMM_NOISE = 2_000, 512, 0.4


def learned_mirror(
    bench: Bench, data: np.ndarray, known: sets.KnownSet, plain: inbounds.Model
) -> Draw:
    """NAMM: learn a mirror map and its inverse, then learn the mirrored data."""
    space = Standard(data)
    forward, width = _ConvexGradient(space.size), 96
    residual = nn.Sequential(
        nn.Linear(space.size, width),
        nn.GELU(),
        nn.Linear(width, width),
        nn.GELU(),
        nn.Linear(width, space.size),
    )

    def inverse(y: Tensor) -> Tensor:
        return y + residual(y)

    def loss() -> Tensor:
        x = space.batch(NAMM_BATCH)
        y = forward(x)
        noised = y + NAMM_NOISE * torch.rand(len(x), 1) * torch.randn_like(y)
        back = inverse(noised)
        cycles = (inverse(y) - x).abs().mean() + (forward(back) - noised).abs().mean()
        return cycles + 10 * known.distance(space.decode(back)).mean() / space.std.mean()

    minimise(nn.ModuleList([forward, residual]), loss, bench.size(NAMM_STEPS, 20), 5e-3)
    with torch.no_grad():
        model = _plain_fit(bench, forward(space.rows).numpy())

    @torch.no_grad()
    def draw(n: int, seed: int) -> np.ndarray:
        return space.decode(inverse(torch.tensor(model.sample(n, seed)))).numpy()

    return draw


def langevin(
    net: nn.Module, x: Tensor, project: Callable[[Tensor], Tensor], sigmas: np.ndarray
) -> Tensor:
    """One Langevin step at each noise level in `sigmas`, with a projection after each.

    A velocity network is a score model in other coordinates: at noise σ, t = 1 / (1 + σ), and the
    denoised point is t·x + (1 − t)·u(t·x, t). Each step halves the old noise and tops it up to σ.
    """
    x = float(sigmas[0]) * x
    for sigma in sigmas.tolist():
        t = 1 / (1 + sigma)
        denoised = t * x + (1 - t) * net(t * x, x.new_full((1,), t).expand(len(x)))
        x = project(x.lerp(denoised, 0.5) + 0.75**0.5 * sigma * torch.randn_like(x))
    return project(denoised)


def projected(bench: Bench, data: np.ndarray, known: sets.KnownSet, plain: inbounds.Model) -> Draw:
    """PDM, on the plain row's network."""
    space, net = Standard(data), plain._sampler.flow.plain

    sigmas = np.geomspace(2, 0.01, bench.size(24, 2)).repeat(2)

    def project(z: Tensor) -> Tensor:
        return space.encode(known.project(space.decode(z)))

    def make(n: int) -> Tensor:
        z = langevin(net, torch.randn(n, space.size), project, sigmas)
        return known.project(space.decode(z))  # again, since float32 may round it outside

    return chunked(make)


TUNING_STEPS, TUNING_BATCH = 1_000, 1_024


def tuned(
    bench: Bench,
    data: np.ndarray,
    known: sets.KnownSet,
    plain: inbounds.Model,
    weight: float,
    joint: bool = False,
) -> Draw:
    """Fine-tuning: the penalty, and distance to the frozen velocity. `joint` uses the matching loss."""
    space, flow = Standard(data), copy.deepcopy(plain._sampler.flow)
    late = flow.late = copy.deepcopy(flow.plain)
    objective = inbounds.DistanceObjective(
        lambda z: known.distance(space.decode(z)).float(), weight=weight / min(1, space.variance)
    )
    objective.times, objective.second_order = flow.late_times, flow.second_order
    starts = torch.tensor(
        chunked(lambda n: flow.to_t0(torch.randn(n, space.size)))(bench.size(100_000, 100), 0)
    )

    def closeness() -> Tensor:
        t = 1 - (1 - flow.t0) * torch.rand(512) ** 2
        x = torch.randn(512, space.size).lerp(space.batch(512), t[:, None])
        with torch.no_grad():
            frozen = flow.plain(x, t)
        return (late(x, t) - frozen).square().mean()

    def loss() -> Tensor:
        fidelity = inbounds.matching_loss(late, space.batch(), t0=flow.t0) if joint else closeness()
        return fidelity + objective(late, starts[torch.randint(len(starts), (TUNING_BATCH,))])

    minimise(late, loss, bench.size(TUNING_STEPS, 5), 2e-3)
    return chunked(lambda n: space.decode(flow.finish(flow.to_t0(torch.randn(n, space.size)))))

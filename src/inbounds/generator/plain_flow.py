"""Stage one: learn the plain flow, for as long as it generalises."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from inbounds.asking.examples import encoding_for
from inbounds.asking.job import Job
from inbounds.asking.problem import Problem
from inbounds.domain.encodings.encoding import Encoding
from inbounds.errors import InboundsError
from inbounds.generator.conditions import condition_rows
from inbounds.generator.evaluation.metrics import memorisation_ratio
from inbounds.generator.flow.mixed import MixedMLP
from inbounds.generator.flow.rollout import velocity
from inbounds.generator.flow.two_stage import Flow
from inbounds.generator.flow.unet import UNet
from inbounds.generator.media import FlowConfig, Medium, medium_of, telling_groups
from inbounds.generator.sampler import S, Sampler, build_flow, take
from inbounds.training import loop
from inbounds.training.run import seed_for

LEAST_NOVELTY = 0.85  # of the memorisation ratio
MEMORISABLE_ROWS = 20_000
MOST_MEASURED_ROWS = 200_000  # the search for nearest rows would take too long among more
ATTEMPTS = 4
DRAFT_STEPS = 1_500
OWN_NETWORK_RATE = 2e-3  # a network of unknown design gets a cautious one
GOLDEN = (5**0.5 - 1) / 2


@torch.no_grad()
def _try_out(flow: Flow, encoding: Encoding, device: torch.device) -> None:
    x = torch.zeros(2, *encoding.shape, device=device)
    try:
        velocity(flow.field(flow.plain), x, x.new_full((2,), 0.5))
    except (RuntimeError, TypeError, ValueError, IndexError) as error:
        raise InboundsError(
            f"The network fails on net(x, t), with float32 x of shape {tuple(x.shape)} and t "
            f"of shape (2,): {error}"
        ) from error


def new_sampler(kind: type[S], medium: Medium, values: np.ndarray, job: Job, prototypes: int) -> S:
    """An encoding and a flow for `values`: new ones, or the base model's."""
    problem, settings, held = job.problem, job.problem.settings, job.problem.conditions
    net = problem.base.network if problem.base else settings.network
    if problem.base:
        base = problem.description.base._sampler
        encoding, conditions, config = base.encoding, base.conditions, base.config
    else:
        encoding = encoding_for(job, values)
        conditions = condition_rows(values, held, job.seed) if held else None
        plain = not problem.style.categorical_network or kind.needs_sources or net is not None
        if groups := [] if plain else telling_groups(encoding):
            medium = medium_of(problem.schema, groups)
        config = FlowConfig(
            custom=net is not None,
            editing=kind.needs_sources,
            width=settings.width or medium.width(encoding, len(values)),
            depth=settings.depth or medium.depth,
            steps=medium.steps,
            t0=medium.t0,
            prototypes=prototypes,
            power=medium.power,
            second_order=True,
            groups=groups,
        )
    changed = settings.changed().items()
    config = replace(config, **{k: v for k, v in changed if k in ("t0", "steps", "second_order")})
    flow = build_flow(problem.schema, encoding, config, copy.deepcopy(net)).to(job.device)
    if config.custom:
        _try_out(flow, encoding, job.device)
    limits = problem.specification.texts
    return kind(
        problem.schema, encoding, flow, config, job.device, problem.rules, conditions, limits=limits
    )


def learning_rate(sampler: Sampler) -> float:
    return OWN_NETWORK_RATE if sampler.config.custom else sampler.medium.rate


class Matching:
    """The matching loss on random batches of the training rows."""

    def __init__(self, sampler: Sampler, medium: Medium, values: np.ndarray, job: Job) -> None:
        self.sampler, self.medium, self.rows = sampler, medium, len(values)
        self.batch = job.share(job.problem.settings.batch_size or medium.batch)
        self.rate = learning_rate(sampler)
        generator, copies = torch.Generator().manual_seed(job.seed), medium.copies(values.size)
        parts = np.array_split(values, math.ceil(len(values) / 20_000)) * copies
        self.states = torch.cat(
            [sampler.encoding.encode(torch.tensor(part), generator) for part in parts]
        )
        anchors = self.states[torch.randint(len(self.states), (64,), generator=generator)].flatten(
            1
        )
        groups = [
            torch.cdist(part.flatten(1), anchors).argmin(1) for part in self.states.split(20_000)
        ]
        self._order = torch.cat(groups).argsort(stable=True)

    def __call__(self, net: nn.Module, t0: float) -> Tensor:
        """Batches are spread evenly over like rows and over time, to keep each mode's weight."""
        flow, device, place = self.sampler.flow, self.sampler.device, torch.arange(self.batch)
        spots = (
            (place + torch.rand(self.batch, dtype=torch.float64)) * len(self.states) / self.batch
        )
        rows = self.states[self._order[spots.long()]].to(device)
        t = self.medium.times((GOLDEN * place + torch.rand(())) % 1, t0, flow.times[-2]).to(device)
        return self.medium.loss(flow, net, rows, t, t0)


def measure_memorisation(sampler: Sampler, values: np.ndarray, job: Job) -> float | None:
    """The ratio against the training rows' own spacing; None where it is moot or time is short."""

    def ratio() -> float | None:
        if len(values) > MOST_MEASURED_ROWS or job.clock.left() < 2 + 0.1 * job.clock.elapsed():
            return None
        stream = sampler.stream(seed_for(job.seed, "memorisation"))
        samples = take(stream, sampler.medium.probes)
        return memorisation_ratio(sampler.standardised(samples), sampler.standardised(values))

    return job.once(ratio)


class Stage(NamedTuple):
    """One training of the plain flow: its `name` in progress and curves, the checkpoint that it ends in."""

    name: str
    checkpoint: str
    steps: int


def full_stage(matching: Matching, job: Job) -> Stage:
    steps = job.problem.settings.flow_steps
    usual = matching.medium.flow_steps(matching.sampler.encoding, matching.rows)
    return Stage("flow", "plain", usual if steps is None else steps)


def train_flow(
    matching: Matching,
    t0: float,
    stage: Stage,
    share: float,
    job: Job,
    copies_rows: Callable[[], bool] = lambda: False,
    meanwhile: Callable[[int], object] = lambda step: None,
) -> None:
    """Train from `t0` on in `share` of the time left; again and shorter while it `copies_rows`."""
    net, clock, steps = matching.sampler.flow.plain, job.clock, stage.steps
    if job.problem.base or job.problem.settings.pretrained:
        return
    if saved := job.load(stage.checkpoint):
        job.notes, job.curves = saved[0]
        net.load_state_dict(saved[1])
        return
    stop_at = clock.left() * (1 - share) if clock.limited else 0
    if isinstance(net, UNet | MixedMLP) and not t0:
        net.prepare(matching.states[:: math.ceil(matching.rows / 20_000)].to(job.device))
    untrained, loss = copy.deepcopy(net.state_dict()), partial(matching, net, t0)
    decay = 0.0 if matching.sampler.config.custom else matching.medium.decay
    for attempt in range(1, ATTEMPTS + 1):
        name = stage.name if attempt == 1 else f"{stage.name} {attempt}"
        length = max(1, steps / matching.medium.most_steps)  # long runs go gently
        rate, seconds = matching.rate / length**0.5, clock.left() - stop_at
        taken = loop.train(
            net,
            loss,
            job,
            name,
            steps,
            rate,
            decay=decay,
            seconds=seconds,
            resumable=True,
            meanwhile=meanwhile,
        )
        if taken < steps and clock.limited:
            job.note(f"The time limit cut stage one to {taken:,} of {steps:,} steps.")
        if attempt == ATTEMPTS or not job.once(
            lambda: copies_rows() and clock.left() > stop_at + 1
        ):
            break
        steps = int(taken / 2.5)
        job.say(f"The flow began to copy training rows; training it again for {steps:,} steps.")
        net.load_state_dict(untrained)
    job.checkpoints.save(stage.checkpoint, [job.notes, job.curves], net.state_dict())


def flow_share(problem: Problem) -> float:
    """Stage one's share of a time limit: less where checks and rounds need the rest."""
    return 0.4 if problem.checker else 0.85


class PlainFlow:
    """Stage one of a generator, for the rows `training`. Its `sampler` is of use once it is trained."""

    kind: ClassVar[type[Sampler]] = Sampler

    def __init__(self, training: np.ndarray, share: float, job: Job) -> None:
        """Training may take `share` of the time that is left."""
        medium = medium_of(job.problem.schema)
        prototypes = int(np.clip(len(training) // 50, 1, 384))
        self.sampler = new_sampler(self.kind, medium, training, job, prototypes)
        self.matching = Matching(self.sampler, self.sampler.medium, training, job)
        self.training, self._share, self._job = training, share, job
        self._stage = self._full = full_stage(self.matching, job)
        self._trained: Stage | None = None

    def shorten(self) -> None:
        """Train only a draft, which proposes designs as well as the full flow does."""
        steps, job = max(DRAFT_STEPS, self._full.steps // 4), self._job
        is_chosen = job.problem.settings.flow_steps is not None
        if steps < self._full.steps and not is_chosen and not job.load(self._full.checkpoint):
            self._stage = Stage("draft flow", "draft", steps)

    def _copies_rows(self) -> bool:
        if (
            self._job.problem.settings.flow_steps is not None
            or len(self.training) > MEMORISABLE_ROWS
        ):
            return False
        ratio = measure_memorisation(self.sampler, self.training, self._job)
        return ratio is not None and ratio < LEAST_NOVELTY

    def train(self, meanwhile: Callable[[int], object] = lambda step: None) -> None:
        """`meanwhile` is called after each step, with its number, and may use the sampler."""
        if self._trained != (stage := self._stage):
            train_flow(
                self.matching, 0.0, stage, self._share, self._job, self._copies_rows, meanwhile
            )
            self._trained = stage

    def train_in_full(self) -> None:
        self._stage = self._full
        self.train()

    def train_together(self) -> None:
        """Several processes train it now, since the search that would is for their leader alone."""
        if self._job.group.size > 1:
            self.train()

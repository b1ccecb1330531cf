"""Stage one: learn the plain flow, for as long as it generalises."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from inbounds.data.encoders import fit_encoding
from inbounds.data.encoding import Encoding
from inbounds.data.schema import Schema
from inbounds.errors import InboundsError
from inbounds.evaluation.metrics import memorisation_ratio
from inbounds.fitting.problem import Problem
from inbounds.flow.matching import matching_loss
from inbounds.flow.rollout import velocity
from inbounds.flow.two_stage import Flow
from inbounds.flow.unet import UNet
from inbounds.generator.sampler import Sampler, build_flow, take
from inbounds.settings import Settings
from inbounds.training.loop import train
from inbounds.training.run import Run, seed_for

LEAST_NOVELTY = 0.85  # of the memorisation ratio
MEMORISABLE_ROWS = 20_000
CONDITION_ROWS = 5_000
GOLDEN = (5**0.5 - 1) / 2


def _flow_config(
    schema: Schema, encoding: Encoding, settings: Settings, editing: bool, rows: int
) -> dict[str, Any]:
    image, size = schema.is_image, encoding.shape[0]
    table_width = 64 if size <= 6 else 96 if size <= 24 else int(np.clip(size // 16 * 32, 128, 512))
    return {
        "custom": settings.network is not None,
        "editing": editing,
        "width": settings.width or (32 if image else table_width),
        "depth": settings.depth or (1 if image else 3),
        "steps": settings.steps or (10 if image and editing else 18 if image else 16),
        "t0": (0.6 if image and not editing else 0.8) if settings.t0 is None else settings.t0,
        "prototypes": 1 if editing else int(np.clip(rows // 50, 1, 384)),
        "power": 1.0 if image else 2.0,
        "second_order": settings.second_order,
    }


def _condition_rows(values: np.ndarray, columns: list[int], seed: int) -> np.ndarray:
    """A sample of the condition columns that keeps every category and both extremes."""
    firsts = [np.unique(values[:, i], return_index=True)[1] for i in columns]
    rare = np.concatenate([each if len(each) <= 1_000 else each[[0, -2, -1]] for each in firsts])
    chosen = np.union1d(np.random.default_rng(seed).permutation(len(values))[:CONDITION_ROWS], rare)
    return np.where(np.isin(np.arange(values.shape[1]), columns), values[chosen], np.nan)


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


def new_sampler(problem: Problem, values: np.ndarray, run: Run) -> Sampler:
    """An encoding and a flow for `values`: new ones, or the base model's."""
    schema, settings, base, held = (
        problem.schema,
        problem.settings,
        problem.base,
        problem.conditions,
    )
    if base:
        sampling = {
            k: v for k, v in settings.changed().items() if k in ("t0", "steps", "second_order")
        }
        encoding, config, conditions = base.encoding, base.config | sampling, base.conditions
    else:
        kind = settings.encoding or ("none" if settings.pretrained else "auto")
        encoding = fit_encoding(schema, values, kind, held)
        config = _flow_config(schema, encoding, settings, bool(problem.edit), len(values))
        conditions = _condition_rows(values, held, run.seed) if held else None
    flow = build_flow(
        schema, encoding, config, copy.deepcopy(base.flow.plain if base else settings.network)
    )
    flow.to(run.device)
    if config["custom"]:
        _try_out(flow, encoding, run.device)
    return Sampler(schema, encoding, flow, config, run.device, problem.rules, conditions)


class Matching:
    """The matching loss on random batches of the training rows."""

    def __init__(self, sampler: Sampler, values: np.ndarray, settings: Settings, run: Run) -> None:
        self.sampler, generator = sampler, torch.Generator().manual_seed(run.seed)
        self.batch = run.team.share(settings.batch_size or (32 if sampler.schema.is_image else 256))
        # Encoding is random, so several copies of a small table leave less to memorise.
        copies = 1 if sampler.schema.is_image else max(1, min(50, 2_000_000 // values.size))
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
        even, image = (GOLDEN * place + torch.rand(())) % 1, self.sampler.schema.is_image
        if not image:
            t = 1 - (1 - t0) * even**2
        elif t0:
            t = t0 + (flow.times[-2] + 0.02 - t0) * even
        else:  # what a picture shows is settled in the middle of the path
            t = torch.sigmoid(1.1 * torch.special.ndtri(even) - 0.3)
        pooled = not (image or t0) and self.batch <= 2_048  # its cost is the square of the batch
        return matching_loss(
            flow.field(net), rows, t=t.to(device), paired=not image, pooled=pooled, free=flow.free
        )


def learning_rate(sampler: Sampler) -> float:
    if sampler.config["custom"]:
        return 2e-3
    return 8e-3 if sampler.schema.is_image else 1e-2


def _default_steps(sampler: Sampler, rows: int) -> int:
    if sampler.schema.is_image:
        return int(np.clip(rows * 0.6, 300, 800 if sampler.config["editing"] else 20_000))
    return int(np.clip(30 * rows / sampler.encoding.shape[0], 1_000, 5_000))


def measure_memorisation(
    sampler: Sampler, values: np.ndarray, run: Run, plain: bool
) -> float | None:
    """The ratio against the training rows' own spacing; None where it is moot or time is short."""
    if (
        sampler.config["editing"]
        or len(values) > 200_000
        or run.clock.left() < 2 + 0.1 * run.clock.elapsed()
    ):
        return None
    samples = take(
        sampler.stream(seed_for(run.seed, "memorisation"), plain=plain),
        128 if sampler.schema.is_image else 1_000,
    )
    return memorisation_ratio(sampler.standardised(samples), sampler.standardised(values))


def learn_flow(
    sampler: Sampler,
    matching: Matching,
    values: np.ndarray,
    settings: Settings,
    run: Run,
    share: float,
) -> None:
    """Train the plain network in `share` of the time left. If it copies rows, start again shorter."""
    net, t0 = sampler.flow.plain, sampler.flow.t0 if sampler.config["editing"] else 0.0
    if saved := run.team.decide(lambda: run.folder.load("plain")):
        run.notes, run.curves = saved[0]
        net.load_state_dict(saved[1])
        return
    steps = (
        _default_steps(sampler, len(values)) if settings.flow_steps is None else settings.flow_steps
    )
    guarded = settings.flow_steps is None and len(values) <= MEMORISABLE_ROWS
    stop_at = run.clock.left() * (1 - share) if run.clock.limit < math.inf else 0
    if isinstance(net, UNet) and not sampler.config["editing"]:
        net.prepare(matching.states[:: math.ceil(len(values) / 20_000)].to(run.device))
    untrained = copy.deepcopy(net.state_dict())

    def copies_rows() -> bool:
        ratio = measure_memorisation(sampler, values, run, plain=True)
        return ratio is not None and ratio < LEAST_NOVELTY and run.clock.left() > stop_at + 1

    for attempt in range(4):
        seconds = run.team.decide(lambda: run.clock.left() - stop_at)
        name, rate = f"flow {attempt + 1}" if attempt else "flow", learning_rate(sampler)
        taken = train(
            net, lambda: matching(net, t0), run, name, steps, rate, seconds=seconds, resumable=True
        )
        if taken < steps and seconds < math.inf:
            run.note(f"The time limit cut stage one to {taken:,} of {steps:,} steps.")
        if not guarded or attempt == 3 or not run.team.decide(copies_rows):
            break
        steps = int(taken / 2.5)
        run.say(f"The flow began to copy training rows; training it again for {steps:,} steps.")
        net.load_state_dict(untrained)
    run.folder.save("plain", [run.notes, run.curves], net.state_dict())

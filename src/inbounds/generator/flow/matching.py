"""Flow matching: regress u(xₜ, t) on x₁ − x₀ along the straight path xₜ = (1 − t)·x₀ + t·x₁."""

import torch
from torch import Tensor

from inbounds.generator.flow.rollout import Network, velocity

POOLED_UNTIL = 0.9  # later, only a state's own row is likely, and the weights lose precision


def per_sample(values: Tensor, like: Tensor) -> Tensor:
    """Shape (n,) to (n, 1, ...), so that it broadcasts over samples and never over columns."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def _pooled_target(rows: Tensor, state: Tensor, t: Tensor, own: Tensor) -> Tensor:
    """The velocity towards all `rows`, each weighted by its chance of having led to `state`.

    It has the mean of the state's `own` target and far less noise, which keeps the weights of modes.
    """
    flat, x, time = rows.flatten(1), state.flatten(1), t.clamp(max=POOLED_UNTIL)[:, None]
    fit = (x @ flat.T - time * flat.square().sum(1) / 2) * (time / (1 - time) ** 2)
    chances = (fit - fit.amax(1, keepdim=True)).clamp(min=-30).softmax(1)  # denormals are slow
    pooled = ((chances @ flat - x) / (1 - time)).view_as(own)
    return torch.where(per_sample(t, own) < POOLED_UNTIL, pooled, own)


def matching_loss(
    net: Network,
    data: Tensor,
    *,
    t0: float = 0.0,
    t: Tensor | None = None,
    paired: bool = True,
    pooled: bool = False,
    free: Tensor | None = None,
) -> Tensor:
    """The mean squared velocity error over samples and dimensions.

    Args:
        net: Called as `net(x, t)`.
        data: Shape (n, ...).
        t0: Times are drawn from [t0, 1), more densely near 1, where the data's edge is settled.
        t: Your own times instead, shape (n,).
        paired: Use each row twice with opposite noise, which cancels most gradient noise near 1.
        pooled: Average each target over the batch, which cancels most gradient noise near 0.
            It does nothing with `free`.
        free: A mask over dimensions; the others are conditions, and are shown without noise.
    """
    rows, noise = data, torch.randn_like(data)
    if t is None:
        t = 1 - (1 - t0) * torch.rand(len(data), dtype=data.dtype, device=data.device) ** 2
    if paired:
        data, noise, t = torch.cat([data, data]), torch.cat([noise, -noise]), torch.cat([t, t])
    if free is not None:
        noise = torch.where(free, noise, data)
    state = torch.lerp(noise, data, per_sample(t, data))
    target = data - noise
    if pooled and free is None:
        target = _pooled_target(rows, state, t, target)
    return (velocity(net, state, t) - target).square().mean()

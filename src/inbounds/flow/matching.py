"""Flow matching: regress u(xₜ, t) on x₁ − x₀ along the straight path xₜ = (1 − t)·x₀ + t·x₁."""

import torch
from torch import Tensor

from inbounds.flow.rollout import Network, velocity


def per_sample(values: Tensor, like: Tensor) -> Tensor:
    """Shape (n,) to (n, 1, ...), so that it broadcasts over samples and never over columns."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def matching_loss(
    net: Network,
    data: Tensor,
    *,
    t0: float = 0.0,
    t: Tensor | None = None,
    paired: bool = True,
    free: Tensor | None = None,
) -> Tensor:
    """The mean squared velocity error over samples and dimensions.

    Args:
        net: Called as `net(x, t)`.
        data: Shape (n, ...).
        t0: Times are drawn from [t0, 1), more densely near 1, where the data's edge is settled.
        t: Your own times instead, shape (n,).
        paired: Use each row twice with opposite noise, which cancels most gradient noise near 1.
        free: A mask over dimensions; the others are conditions, and are shown without noise.
    """
    noise = torch.randn_like(data)
    if t is None:
        t = 1 - (1 - t0) * torch.rand(len(data), dtype=data.dtype, device=data.device) ** 2
    if paired:
        data, noise, t = torch.cat([data, data]), torch.cat([noise, -noise]), torch.cat([t, t])
    if free is not None:
        noise = torch.where(free, noise, data)
    state = torch.lerp(noise, data, per_sample(t, data))
    return (velocity(net, state, t) - (data - noise)).square().mean()

"""The one rollout: Euler steps x ← x + Δt·u(x, t), from noise at t = 0 to data at t = 1.

Plain Euler steps shrink a distribution by about 1.3 / steps. With `second_order`, each velocity is
extrapolated from the one before to the middle of its step (Adams–Bashforth), which removes most of
that at no further network call.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor

from inbounds.errors import InboundsError

Network = Callable[[Tensor, Tensor], Tensor]


def time_grid(steps: int, t0: float = 0.0, power: float = 2.0) -> list[float]:
    """`steps + 1` times from 0 to 1, one of them `t0`. A `power` above 1 crowds them near 1."""
    times = [1 - (1 - i / steps) ** power for i in range(steps + 1)]
    if t0 > 0:
        times[min(range(1, steps), key=lambda i: abs(times[i] - t0))] = t0
    return times


def velocity(net: Network, x: Tensor, t: Tensor) -> Tensor:
    """`net(x, t)`, refusing an output that would broadcast silently."""
    u = net(x, t)
    if u.shape != x.shape:
        raise InboundsError(
            f"The network returned shape {tuple(u.shape)} for states of shape {tuple(x.shape)}. "
            "net(x, t) must return the shape of x, given t of shape (n,)."
        )
    return u


def rollout(
    net: Network,
    x: Tensor,
    times: Sequence[float],
    *,
    second_order: bool = False,
    noise: Tensor | None = None,
    visited: list[Tensor] | None = None,
) -> Tensor:
    """Carry the states `x`, of shape (n, ...), from `times[0]` to `times[-1]`.

    `noise`, of shape (steps, n, ...), is added to each step's velocity. The state at the start of
    each step is appended to `visited`.
    """
    previous = None
    for step, (now, then) in enumerate(pairwise(times)):
        if visited is not None:
            visited.append(x)
        u = velocity(net, x, x.new_full((1,), now).expand(x.shape[0]))
        if noise is not None:
            u = u + noise[step]
        x = torch.add(x, u, alpha=then - now)
        # The step that lands on t = 1 stays first order: it is exact for data on a thin set.
        if second_order and previous is not None and then < 1:
            x = torch.add(x, u - previous, alpha=(then - now) ** 2 / (2 * (now - times[step - 1])))
        previous = u
    return x


def revisit(net: Network, states: Tensor, times: Sequence[float]) -> Tensor:
    """The velocities at recorded `states`, of shape (steps, n, ...), from one network call."""
    t = states.new_tensor(times[:-1]).repeat_interleave(states.shape[1])
    return velocity(net, states.flatten(0, 1), t).view_as(states)

"""A flow in two parts: the plain network up to t₀, and a constrained copy from there on."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from inbounds.flow.rollout import Network, rollout


class Flow(nn.Module):
    """`late` is None until a constraint has trained it.

    `free` masks the dimensions that move. With `labelled_shape`, states are flat and end in a label
    that the networks do not see.
    """

    free: Tensor | None
    sigma: Tensor | None

    def __init__(
        self,
        plain: nn.Module,
        times: list[float],
        t0: float,
        second_order: bool,
        free: Tensor | None = None,
        labelled_shape: tuple[int, ...] | None = None,
    ) -> None:
        super().__init__()
        self.plain, self.times, self.t0, self.second_order = plain, times, t0, second_order
        self.late: nn.Module | None = None
        self.labelled_shape = labelled_shape
        self.register_buffer("free", free, persistent=False)
        self.register_buffer("sigma", None)

    @property
    def late_times(self) -> list[float]:
        return self.times[self.times.index(self.t0) :]

    def field(self, net: nn.Module) -> Network:
        """`net` as a velocity over whole states."""
        if shape := self.labelled_shape:
            return lambda x, t: F.pad(net(x[:, :-1].reshape(-1, *shape), t).flatten(1), (0, 1))
        return net if self.free is None else lambda x, t: net(x, t) * self.free

    def to_t0(self, noise: Tensor) -> Tensor:
        times = self.times[: self.times.index(self.t0) + 1]
        return rollout(self.field(self.plain), noise, times, second_order=self.second_order)

    def finish(
        self, x: Tensor, plain: bool = False, noise: torch.Generator | None = None
    ) -> Tensor:
        """From t₀ to 1: with the mean velocity, or with exploration noise drawn from `noise`."""
        net, times, kicks = (
            self.plain if plain or self.late is None else self.late,
            self.late_times,
            None,
        )
        if noise is not None and self.sigma is not None:
            kicks = torch.randn(len(times) - 1, *x.shape, generator=noise).to(x) * self.sigma
        return rollout(self.field(net), x, times, second_order=self.second_order, noise=kicks)

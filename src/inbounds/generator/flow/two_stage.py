"""A flow in two parts: the plain network up to t₀, and a constrained copy from there on."""

import copy

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from inbounds.generator.flow.folded import for_sampling
from inbounds.generator.flow.networks import gaussian_velocity
from inbounds.generator.flow.rollout import Network, rollout


class Flow(nn.Module):
    """`late` is None until a constraint has trained it.

    `free` masks the dimensions that move. With `labelled_shape`, states are flat and end in a label
    that the networks do not see. With `widened`, the noise is scaled up by as much as these steps
    would shrink standard normal data: 2 % at 16 steps.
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
        widened: bool = False,
    ) -> None:
        super().__init__()
        self.plain, self.times, self.t0, self.second_order = plain, times, t0, second_order
        self.late: nn.Module | None = None
        self.labelled_shape = labelled_shape
        self._spread = 1 / self._shrinkage() if widened else 1.0
        self.register_buffer("free", free, persistent=False)
        self.register_buffer("sigma", None)

    @property
    def early_times(self) -> list[float]:
        return self.times[: self.times.index(self.t0) + 1]

    @property
    def late_times(self) -> list[float]:
        return self.times[self.times.index(self.t0) :]

    def _shrinkage(self) -> float:
        unit = torch.ones(1, dtype=torch.float64)
        for times in (self.early_times, self.late_times):
            unit = rollout(gaussian_velocity, unit, times, second_order=self.second_order)
        return unit.item()

    def student(self, steps: int) -> "Flow":
        """A copy of stage one that `finish` carries from noise in so many Euler steps, once trained."""
        times = [(i / steps) ** 0.87 for i in range(steps + 1)]
        return Flow(copy.deepcopy(self.plain), times, 0.0, False, self.free).eval()

    def field(self, net: Network) -> Network:
        """`net` as a velocity over whole states."""
        if shape := self.labelled_shape:
            return lambda x, t: F.pad(net(x[:, :-1].reshape(-1, *shape), t).flatten(1), (0, 1))
        free = self.free
        return net if free is None else lambda x, t: net(x, t) * free

    def _carry(
        self, net: nn.Module, x: Tensor, times: list[float], kicks: Tensor | None = None
    ) -> Tensor:
        field = self.field(for_sampling(net, times))
        return rollout(field, x, times, second_order=self.second_order, noise=kicks)

    def to_t0(self, noise: Tensor) -> Tensor:
        wider = noise * self._spread
        noise = wider if self.free is None else torch.where(self.free, wider, noise)
        return self._carry(self.plain, noise, self.early_times)

    def backwards(self, x: Tensor) -> Tensor:
        """From t = 1 to 0, roughly: the network has not learned the last step's own end."""
        times = self.times[-2::-1]
        return rollout(self.field(self.plain), x, times, second_order=self.second_order)

    def finish(
        self, x: Tensor, plain: bool = False, noise: torch.Generator | None = None
    ) -> Tensor:
        """From t₀ to 1: with the mean velocity, or with exploration noise drawn from `noise`."""
        net = self.plain if plain or self.late is None else self.late
        times, kicks = self.late_times, None
        if noise is not None and self.sigma is not None:
            kicks = torch.randn(len(times) - 1, *x.shape, generator=noise).to(x) * self.sigma
        return self._carry(net, x, times, kicks)

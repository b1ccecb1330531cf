"""The network for tables in which categories matter most.

A one-hot code with a little noise is a mixture of Gaussians, so its velocity follows exactly from the
chance of each class. The network gives those chances, and learns them by cross-entropy (variational
flow matching; Eijkelboom et al., 2024). It starts from what each code alone says of its class.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from inbounds.domain.encodings.table import HOT, JITTER
from inbounds.generator.flow.networks import TIME_FEATURES, gaussian_velocity, time_features
from inbounds.training.layers import half_precision

WAVES = 64
RULED_OUT = -20.0  # a smaller log-chance would only bring denormal numbers, which are slow


class MixedMLP(nn.Module):
    """The last dimensions are codes of the sizes in `groups`. `free` masks those that are not given."""

    shares: Tensor
    free: Tensor

    def __init__(
        self, size: int, width: int, depth: int, groups: Sequence[int], free: Tensor | None
    ) -> None:
        super().__init__()
        self.groups, self.sizes = list(groups), [size - sum(groups), sum(groups)]
        self.register_buffer("shares", torch.zeros(sum(groups)))
        self.register_buffer(
            "free", torch.ones(size, dtype=torch.bool) if free is None else free, persistent=False
        )
        self.first, self.time = nn.Linear(size + WAVES, width), nn.Linear(TIME_FEATURES, 2 * width)
        self.waves = nn.Parameter(
            torch.randn(self.sizes[0], WAVES) * 20 / max(1, self.sizes[0]) * torch.rand(WAVES)
        )
        self.phases = nn.Parameter(torch.pi * (2 * torch.rand(WAVES) - 1))
        self.hidden = nn.ModuleList(
            nn.Sequential(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width))
            for _ in range(depth)
        )
        self.last = nn.Linear(width, size)
        # Stays 0 until a constraint has to change a class.
        self.push = nn.Linear(width, sum(groups))
        with torch.no_grad():
            for parameter in [
                *self.last.parameters(),
                *self.push.parameters(),
                self.time.weight[:width],
            ]:
                parameter.zero_()

    @torch.no_grad()
    def prepare(self, states: Tensor) -> None:
        self.shares.copy_((self._classes(states).mean(0) + 1e-7).log())

    def _classes(self, states: Tensor) -> Tensor:
        return (states[:, self.sizes[0] :] > HOT / 2 - 0.5).float()

    def _normalised(self, odds: Tensor) -> Tensor:
        parts = odds.T.contiguous().split(self.groups)
        return torch.cat([part.log_softmax(0) for part in parts]).T.clamp(min=RULED_OUT)

    def _read(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The numbers' velocity, each class's log-chance, and the last hidden state."""
        (numbers, codes), time = x.split(self.sizes, 1), t[:, None]
        alone = self._normalised(self.shares + codes * (HOT * time / _variance(time)))
        seen = torch.where(self.free[self.sizes[0] :], 3 * alone.exp(), codes + 0.5)
        inputs = torch.cat([numbers, seen, (numbers @ self.waves + self.phases).sin() * time**2], 1)
        gain, shift = self.time(time_features(t)).chunk(2, 1)
        # In training alone, so that a seed's rows do not depend on the processor.
        with half_precision(x, wanted=self.training and torch.is_grad_enabled()):
            h = torch.addcmul(shift, self.first(inputs), gain.exp())
            for block in self.hidden:
                h = h + block(h)
        velocity, odds = self.last(h).split(self.sizes, 1)
        return velocity + gaussian_velocity(numbers, t), self._normalised(alone + odds), h

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        (velocity, chances, h), time = self._read(x, t), t[:, None]
        mean, codes = HOT * chances.exp() - 0.5, x[:, self.sizes[0] :]
        chosen = mean + (codes - time * mean) * ((JITTER**2 * time - (1 - time)) / _variance(time))
        return torch.cat([velocity, chosen + self.push(h)], 1)

    def loss(self, data: Tensor, t: Tensor, pushed: bool) -> Tensor:
        """On the scale of `matching_loss`. `pushed` says that a constraint is acting on `push`."""
        noise = torch.where(self.free, torch.randn_like(data), data)
        velocity, chances, h = self._read(noise.lerp(data, t[:, None]), t)
        of_codes = -chances * self._classes(data) + (self.push(h).square() if pushed else 0)
        errors = torch.cat([(velocity - (data - noise)[:, : self.sizes[0]]).square(), of_codes], 1)
        return (errors * self.free).mean()


def _variance(time: Tensor) -> Tensor:
    """Of a code's state, given its class."""
    return (1 - time) ** 2 + (JITTER * time) ** 2

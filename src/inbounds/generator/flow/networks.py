"""The built-in velocity network for tables, and the features of time that other networks share."""

import torch
from torch import Tensor, nn

from inbounds.generator.flow.matching import per_sample

TIME_FEATURES = 8
WAVES = 32


def time_features(t: Tensor) -> Tensor:
    """(n,) to (n, 8), or to (1, 8) in a rollout, where all rows share one time."""
    t = (t[:1] if t.stride(0) == 0 else t)[:, None]
    closeness = -torch.log(1.001 - t) / 3
    waves = [wave(k * closeness) for k in (2, 5) for wave in (torch.sin, torch.cos)]
    return torch.cat([2 * t - 1, closeness - 0.7, torch.sin(3 * t), torch.cos(6 * t), *waves], 1)


def gaussian_velocity(x: Tensor, t: Tensor) -> Tensor:
    """The exact velocity for standard normal data; the networks learn what differs from it."""
    return x * per_sample((2 * t - 1) / (t**2 + (1 - t) ** 2), x)


class ResidualMLP(nn.Module):
    """For tables. Sine features of x fade in as t nears 1, so that edges and holes stay sharp."""

    def __init__(self, size: int, width: int, depth: int) -> None:
        super().__init__()
        self.first = nn.Linear(size, width)
        self.waves, self.from_waves = nn.Linear(size, WAVES), nn.Linear(WAVES, width, bias=False)
        self.time = nn.Linear(TIME_FEATURES, 2 * width)
        self.hidden = nn.ModuleList(
            nn.Sequential(nn.Linear(width, width), nn.SiLU(inplace=True), nn.Linear(width, width))
            for _ in range(depth)
        )
        self.last = nn.Linear(width, size)
        with torch.no_grad():
            self.waves.weight.normal_().mul_(20 / size * torch.rand(WAVES, 1))
            self.waves.bias.uniform_(-torch.pi, torch.pi)
            for parameter in [*self.last.parameters(), self.time.weight[:width]]:
                parameter.zero_()

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        gain, shift = self.time(time_features(t)).chunk(2, 1)
        h = self.from_waves(self.waves(x).sin() * t[:, None] ** 2).add_(self.first(x))
        h = torch.addcmul(shift, h, gain.exp())
        for block in self.hidden:
            h = block(h).add_(h)
        return self.last(h) + gaussian_velocity(x, t)

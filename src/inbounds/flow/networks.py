"""The built-in velocity network for tables, and the parts that other networks share."""

import torch
from torch import Tensor, nn

from inbounds.flow.matching import per_sample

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


def fast_bfloat16(device: torch.device) -> bool:
    """Whether bfloat16 runs in hardware here. Emulated, it is far slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()


def threshold_levels(channels: int) -> Tensor:
    """Where each channel is softly cut, because image rules so often start by binarising."""
    return torch.tensor([-0.5, 0.0, 0.5]).repeat(channels)[:, None, None]


def half_precision(x: Tensor, wanted: bool = True) -> torch.autocast:
    """A context that runs products and convolutions in bfloat16 where that is faster."""
    enabled = wanted and fast_bfloat16(x.device) and not torch.compiler.is_exporting()
    return torch.autocast("cuda" if x.is_cuda else "cpu", torch.bfloat16, enabled=enabled)


def whitening(terms: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """The mean of `terms` (n, k), and a matrix that whitens them; `floor` is added to each variance."""
    terms = terms.cpu().double()
    spread = terms.std(0).clamp(1e-2)
    variances, axes = torch.linalg.eigh(((terms - terms.mean(0)) / spread).T.cov())
    return terms.mean(0), axes / (variances.clamp(0) + floor).sqrt() / spread[:, None]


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

"""The built-in velocity network for images."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from inbounds.generator.flow.matching import per_sample
from inbounds.generator.flow.networks import TIME_FEATURES, time_features
from inbounds.training.layers import half_precision

SKETCH_SIDE = 32


class _Sketch(nn.Module):
    """A cheap first guess at the whole picture, which small convolutions learn only slowly.

    It is the posterior mean over a set of prototypes, plus a small dense network.
    """

    def __init__(self, shape: tuple[int, ...], width: int, prototypes: int) -> None:
        super().__init__()
        self.size = min(shape[1], SKETCH_SIDE), min(shape[2], SKETCH_SIDE)
        pixels = shape[0] * self.size[0] * self.size[1]
        self.prototypes = nn.Parameter(torch.zeros(prototypes, pixels))
        self.time = nn.Linear(TIME_FEATURES, 2 * width + 1)
        self.first, self.last = nn.Linear(pixels, width), nn.Linear(width, pixels)
        self.hidden = nn.ModuleList(
            nn.Sequential(
                nn.LayerNorm(width), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width)
            )
            for _ in range(2)
        )
        nn.init.zeros_(self.last.weight)

    def flatten(self, x: Tensor) -> Tensor:
        return (
            x if x.shape[2:] == self.size else F.interpolate(x, self.size, mode="bilinear")
        ).flatten(1)

    def forward(self, x: Tensor, t: Tensor, time: Tensor) -> Tensor:
        flat, t, width = self.flatten(x), t[:, None], self.first.out_features
        gain, shift, sharpness = self.time(time).split(width, 1)
        closeness = t * flat @ self.prototypes.T - t**2 * self.prototypes.square().sum(1) / 2
        chances = (closeness * (0.3 * sharpness).exp() / ((1 - t) ** 2 + 2 * t**2)).softmax(1)
        h = torch.addcmul(shift, self.first(flat), 1 + gain)
        for block in self.hidden:
            h = h + block(h)
        guess = (chances @ self.prototypes + self.last(h)).view(-1, x.shape[1], *self.size)
        return (
            guess
            if x.shape[2:] == self.size
            else F.interpolate(guess, x.shape[2:], mode="bilinear")
        )


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.time = nn.Linear(TIME_FEATURES, 2 * width)
        self.inner = nn.Conv2d(width, width, 3, padding=1)
        self.outer = nn.Conv2d(width, width, 3, padding=1)

    def forward(self, h: Tensor, time: Tensor) -> Tensor:
        gain, shift = self.time(time)[:, :, None, None].chunk(2, 1)
        return h + self.outer(F.silu(torch.addcmul(shift, self.inner(h), 1 + gain)))


class UNet(nn.Module):
    """Predicts the clean image, working at a half, a quarter and an eighth of the resolution."""

    def __init__(self, shape: tuple[int, ...], width: int, depth: int, prototypes: int) -> None:
        super().__init__()
        channels, widths = shape[0], [width, 2 * width, 2 * width]
        self.sketch = _Sketch(shape, 6 * width, prototypes)
        self.first = nn.Conv2d(2 * channels, width, 4, stride=2, padding=1)
        self.hidden = nn.ModuleDict()
        for level, size in enumerate(widths):
            for side in ("left", "right"):
                self.hidden[f"{side}{level}"] = nn.ModuleList(_Block(size) for _ in range(depth))
            if level:
                self.hidden[f"down{level}"] = nn.Conv2d(widths[level - 1], size, 3, 2, 1)
                self.hidden[f"up{level}"] = nn.Conv2d(size, widths[level - 1], 1)
        self.last = nn.Conv2d(width, 8 * channels, 3, padding=1)
        for parameter in self.last.parameters():
            nn.init.zeros_(parameter)

    def _level(self, level: int, h: Tensor, time: Tensor) -> Tensor:
        for block in self.hidden[f"left{level}"].children():
            h = block(h, time)
        if f"down{level + 1}" in self.hidden:
            coarse = self._level(level + 1, self.hidden[f"down{level + 1}"](h), time)
            h = h + F.interpolate(self.hidden[f"up{level + 1}"](coarse), size=h.shape[2:])
        for block in self.hidden[f"right{level}"].children():
            h = block(h, time)
        return h

    @torch.no_grad()
    def prepare(self, images: Tensor) -> None:
        """Start the prototypes as the means of clusters of `images`."""
        rows, count = self.sketch.flatten(images), len(self.sketch.prototypes)
        means = rows[torch.randperm(len(rows))[:count]]
        for _ in range(8):
            # The overall mean counts as one member of each, so that none is a single image.
            sums, nearest = rows.mean(0).repeat(count, 1), torch.cdist(rows, means).argmin(1)
            means = (
                sums.index_add(0, nearest, rows) / (1 + nearest.bincount(minlength=count))[:, None]
            )
        self.sketch.prototypes.copy_(means)

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        (height, width), time, left = x.shape[2:], time_features(t), per_sample(1 - t, x)
        sketch = self.sketch(x, t, time)
        padded = F.pad(torch.cat([x, sketch], 1), (0, width % 2, 0, height % 2))
        with half_precision(x):
            h = self.first(padded).contiguous(memory_format=torch.channels_last)
            h = self.last(self._level(0, h, time))
        shift, keep = F.pixel_shuffle(h.float(), 2)[:, :, :height, :width].chunk(2, 1)
        clean = torch.lerp(shift + left * sketch, x, (keep - 2).sigmoid())
        return (clean - x) / left.clamp(min=0.03)

"""Small velocity networks for a few last steps, after t = 1, that move only the near misses.

The flow blurs the edge of a set, so to clear out its last failures it must empty the edge too. A
settler can leave most samples where they are, and it sees each one in the data's own units, in
which a constraint is usually simple. It is called with states and their standardised values.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from inbounds.training.layers import half_precision, threshold_levels, whitening

WIDTH, GATES, SHARPNESS = 96, 8, 120
CHANNELS, GRID = 16, 8
SHUT = 0.02  # a gate less open than this moves nothing


class TableSettler(nn.Module):
    """A gate of a few bent quadrics decides whether to move, and an MLP which way."""

    def __init__(self, size: int, columns: int) -> None:
        super().__init__()
        terms = 2 * columns
        self.mean, self.whitening = nn.Buffer(torch.zeros(terms)), nn.Buffer(torch.eye(terms))
        self.first, self.hidden = nn.Linear(size + terms, WIDTH), nn.Linear(WIDTH, WIDTH)
        self.surfaces, self.bends = nn.Linear(terms, GATES), nn.Linear(WIDTH, GATES)
        self.last, self.shrink = nn.Linear(WIDTH + GATES, size), nn.Parameter(torch.zeros(size))
        with torch.no_grad():
            self.surfaces.weight.mul_(0.03)
            self.surfaces.bias.zero_()
            for parameter in [*self.last.parameters(), self.bends.weight]:
                parameter.zero_()

    @staticmethod
    def _terms(values: Tensor) -> Tensor:
        values = values.clamp(-10, 10)
        return torch.cat([values, values.square()], 1)

    def prepare(self, values: Tensor) -> None:
        """Whiten on real rows, which often hug a surface and so make its terms nearly collinear."""
        chance = (len(self.mean) / len(values)) ** 2  # few rows make directions thin by chance
        mean, matrix = whitening(self._terms(values), 1e-4 + chance)
        self.mean.copy_(mean)
        self.whitening.copy_(matrix)

    def forward(self, x: Tensor, values: Tensor) -> Tensor:
        terms = (self._terms(values) - self.mean) @ self.whitening
        h = F.silu(self.first(torch.cat([x, 3 * (terms / 3).asinh()], 1)))
        h = h + F.silu(self.hidden(h))
        excesses = SHARPNESS * (self.surfaces(terms) + 0.1 * self.bends(h))
        excess = excesses.logsumexp(1, keepdim=True)
        gate = F.relu(excess.sigmoid() - SHUT) + 0.3 * (F.relu(excess) / SHARPNESS).asinh()
        way = self.last(torch.cat([h, excesses.softmax(1).detach()], 1)) + self.shrink * x
        return gate * way


class ImageSettler(nn.Module):
    """Filters at full resolution, steered by a coarse view of the whole picture."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        channels, wide = shape[0], 2 * CHANNELS
        self.grid = [min(GRID, -(-side // 4)) for side in shape[1:]]
        cells = wide * self.grid[0] * self.grid[1]
        self.levels = nn.Buffer(threshold_levels(channels), persistent=False)
        self.mean = nn.Buffer(torch.zeros(4 * channels))
        self.first = nn.Conv2d(4 * channels, CHANNELS, 5, padding=2)
        self.hidden = nn.ModuleList(
            [nn.Conv2d(size, size, 3, padding=1) for size in (CHANNELS, CHANNELS, wide, wide)]
            + [nn.Conv2d(CHANNELS, wide, 4, stride=4)]
        )
        self.gather = nn.Linear(cells + wide + 4 * channels, 128)
        self.spread, self.steer = nn.Linear(128, cells), nn.Linear(128, wide)
        self.pixels = nn.Conv2d(CHANNELS, channels, 3, padding=1)
        self.patches = nn.Conv2d(wide, 16 * channels, 3, padding=1)
        for parameter in [*self.pixels.parameters(), *self.patches.parameters()]:
            nn.init.zeros_(parameter)
        self.shape = shape

    def _planes(self, values: Tensor) -> Tensor:
        """The picture, and its soft thresholds."""
        image = values.reshape(-1, *self.shape)
        return torch.cat([image, (12 * (image.repeat_interleave(3, 1) - self.levels)).tanh()], 1)

    def prepare(self, values: Tensor) -> None:
        self.mean.copy_(self._planes(values).mean((0, 2, 3)))

    def forward(self, x: Tensor, values: Tensor) -> Tensor:
        (height, width), planes = self.shape[1:], self._planes(values)
        fine_in, fine_out, coarse_in, coarse_out, down = self.hidden
        padded = F.pad(planes, (0, -width % 4, 0, -height % 4))
        with half_precision(x):
            h = F.relu(self.first(padded.contiguous(memory_format=torch.channels_last)))
            h = h + F.relu(fine_in(h))
            coarse = F.silu(down(h))
            coarse = coarse + F.silu(coarse_in(coarse))
            summary = [
                _resized(coarse, self.grid).flatten(1).float(),
                F.max_pool2d(h, h.shape[2:]).flatten(1).float(),
                5 * h.mean((2, 3), dtype=torch.float32),
                10 * (planes.mean((2, 3)) - self.mean),
            ]
            whole = F.silu(self.gather(torch.cat(summary, 1)))
            plan = _resized(self.spread(whole).unflatten(1, (-1, *self.grid)), coarse.shape[2:])
            coarse = coarse + F.silu(coarse_out(coarse + plan))
            gain, shift = self.steer(whole)[:, :, None, None].chunk(2, 1)
            h = h + F.relu(torch.addcmul(shift, fine_out(h), 1 + gain))
            move = self.pixels(h).float() + F.pixel_shuffle(self.patches(coarse), 4).float()
        return move[:, :, :height, :width]


def _resized(maps: Tensor, size: Sequence[int]) -> Tensor:
    return (
        maps
        if list(maps.shape[2:]) == list(size)
        else F.interpolate(maps, list(size), mode="bilinear")
    )


Settler = TableSettler | ImageSettler

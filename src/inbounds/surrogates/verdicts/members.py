"""The members of a critic. Each maps features to (n, k) logits of being valid.

No one shape of classifier learns every checker from a few thousand answers, so each member is a
different guess at what the valid set looks like.
"""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from inbounds.training.layers import half_precision, threshold_levels, whitening

MOST_CROSSED = 12  # columns; with more, a quadric has squares but no products


def _all_of(excess: Tensor) -> Tensor:
    """A soft AND over the last axis, where each entry is how far one rule is broken."""
    return -torch.logsumexp(excess, -1)


class Polytopes(nn.Module):
    """Many rules of a few columns each: three independent sets of half-spaces.

    The penalty is logarithmic, so that it removes small weights and lets the needed ones grow
    sharp. The first set is held less tightly, for rules in which many columns matter a little.
    """

    outputs = 3

    def __init__(self, size: int) -> None:
        super().__init__()
        self.faces = nn.Linear(size, self.outputs * min(96, 16 + 2 * size))
        self.faces.bias.data -= 2.0

    def forward(self, x: Tensor) -> Tensor:
        return _all_of(6 * self.faces(x).unflatten(1, (self.outputs, -1)))

    def penalty(self) -> Tensor:
        loose, *tight = self.faces.weight.abs().chunk(self.outputs)
        return 4e-5 * (loose / 0.04).log1p().sum() + 6e-5 * (torch.cat(tight) / 0.012).log1p().sum()


class Quadrics(nn.Module):
    """A few smooth rules over many columns, such as a norm or a budget.

    Valid rows often hug such a surface, which makes its terms nearly collinear; they are whitened.
    """

    outputs = 1

    def __init__(self, size: int) -> None:
        super().__init__()
        size = min(size, 128)
        pairs = (
            torch.triu_indices(size, size)
            if size <= MOST_CROSSED
            else torch.arange(size).expand(2, -1)
        )
        self.size, self.pairs = size, nn.Buffer(pairs.clone(), persistent=False)
        terms = size + pairs.shape[1]
        self.mean, self.whitening = nn.Buffer(torch.zeros(terms)), nn.Buffer(torch.eye(terms))
        self.surfaces = nn.Linear(terms, 4)
        self.surfaces.bias.data -= 1.0

    def _terms(self, x: Tensor) -> Tensor:
        return torch.cat([x[:, : self.size], x[:, self.pairs[0]] * x[:, self.pairs[1]]], 1)

    def whiten(self, x: Tensor) -> None:
        mean, matrix = whitening(self._terms(x), 1e-4)
        self.mean.copy_(mean)
        self.whitening.copy_(matrix)

    def forward(self, x: Tensor) -> Tensor:
        return _all_of(8 * self.surfaces((self._terms(x) - self.mean) @ self.whitening))[:, None]


class FreeForm(nn.Module):
    """Anything else: holes, pieces and interactions."""

    outputs = 1

    def __init__(self, size: int, width: int = 96) -> None:
        super().__init__()
        self.waves, self.first = nn.Linear(size, 32), nn.Linear(size + 32, width)
        self.waves.weight.data.normal_().mul_(12 / size * torch.rand(32, 1))
        self.hidden = nn.ModuleList(nn.Linear(width, width) for _ in range(2))
        self.last = nn.Linear(width, 4)

    def forward(self, x: Tensor) -> Tensor:
        h = F.silu(self.first(torch.cat([x, self.waves(x).sin()], 1)))
        for layer in self.hidden:
            h = h + F.silu(layer(h))
        return _all_of(self.last(h))[:, None]

    def penalty(self) -> Tensor:
        return 1e-4 * self.first.weight.abs().sum()


class LocalPatterns(nn.Module):
    """Image rules about what occurs anywhere, or how much of it: pooled full-resolution filters."""

    outputs = 1

    def __init__(self, channels: int, labels: int, width: int) -> None:
        super().__init__()
        self.levels = nn.Parameter(threshold_levels(channels))
        self.sharpness = nn.Parameter(torch.full_like(self.levels, 0.7))
        self.first = nn.Conv2d(4 * channels, width, 5, padding=2)
        self.hidden = nn.Conv2d(width, width, 3, padding=1)
        pooled = 4 * width + 4 * channels
        self.norm = nn.BatchNorm1d(pooled, momentum=0.02)
        self.head = nn.Sequential(nn.Linear(pooled, 64), nn.SiLU(), nn.Linear(64, labels))
        self.direct = nn.Linear(pooled, labels)

    def forward(self, x: Tensor) -> Tensor:
        above = x.repeat_interleave(3, 1) - self.levels
        steps = (above * (4 * self.sharpness).exp()).tanh()
        if x.requires_grad:  # they learn to be so sharp that their own slope shows no way in
            gentle = (2.5 * above).tanh()
            steps = steps.detach() + (gentle - gentle.detach())
        x = torch.cat([x, steps], 1)
        with half_precision(x):
            first = F.relu(self.first(x.contiguous(memory_format=torch.channels_last)))
            maps = first, F.relu(self.hidden(first))
            pools = [F.max_pool2d(each, each.shape[2:]).flatten(1).float() for each in maps]
        pools += [each.mean((2, 3), dtype=torch.float32) for each in (x, *maps)]
        pooled = torch.cat(pools, 1)
        if self.training and len(pooled) == 1:  # batch statistics need two rows
            pooled = self.norm(pooled.expand(2, -1))[:1]
        else:
            pooled = self.norm(pooled)
        return self.head(pooled) + 4 * self.direct(pooled)


class Shapes(nn.Module):
    """Image rules about what the picture shows: a small convolutional classifier."""

    outputs = 1

    def __init__(self, shape: tuple[int, ...], labels: int, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(shape[0], width, 5, padding=2)
        self.hidden = nn.ModuleList(
            nn.Conv2d(size, 2 * width, 3, padding=1) for size in (width, 2 * width)
        )
        self.last = nn.Linear(2 * width * -(-shape[1] // 8) * -(-shape[2] // 8), labels)

    def forward(self, x: Tensor) -> Tensor:
        with half_precision(x):
            h = x
            for layer in [self.first, *self.hidden]:
                h = layer(h).contiguous(memory_format=torch.channels_last)
                h = F.silu(F.max_pool2d(h, 2, ceil_mode=True))
        return self.last(h.float().flatten(1))


class Textures(nn.Module):
    """A stand-in for a classifier. Like most, it pools small filters, so the same textures fool it."""

    outputs = 1

    def __init__(self, shape: tuple[int, ...], labels: int, width: int) -> None:
        super().__init__()

        def layer(inputs: int, outputs: int, pool: int) -> nn.Module:
            return nn.Sequential(
                nn.Conv2d(inputs, outputs, 3, padding=1, bias=False),
                nn.MaxPool2d(pool, ceil_mode=True) if pool > 1 else nn.Identity(),
                nn.BatchNorm2d(outputs),
                nn.ReLU(),
            )

        self.first, sizes = layer(shape[0], width, 1), [width, 2 * width, 4 * width, 4 * width]
        self.hidden = nn.Sequential(*(layer(*pair, 2) for pair in pairwise(sizes)))
        self.pooled = nn.Linear(sizes[-1], labels)
        self.placed = nn.Linear(sizes[-1] * -(-shape[1] // 8) * -(-shape[2] // 8), labels)
        nn.init.zeros_(self.placed.weight)

    def forward(self, x: Tensor) -> Tensor:
        with half_precision(x):
            h = self.hidden(self.first(x.contiguous(memory_format=torch.channels_last)))
        return 2 * self.pooled(h.float().mean((2, 3))) + 0.3 * self.placed(h.float().flatten(1))

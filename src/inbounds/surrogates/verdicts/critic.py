"""A stand-in for the checker, learned from its verdicts."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor, nn
from torch.nn import functional as F

from inbounds.domain.schema import IMAGE_AXES
from inbounds.surrogates.surrogate import Posterior
from inbounds.surrogates.verdicts.members import (
    FreeForm,
    LocalPatterns,
    Polytopes,
    Quadrics,
    Shapes,
    Textures,
)


def _image_members(
    shape: tuple[int, ...], heads: int, width: int, exclusive: bool, textures: bool
) -> list[Any]:
    if textures:
        return [Textures(shape, heads, width)]
    local = Shapes(shape, heads, width) if exclusive else LocalPatterns(shape[0], heads, width)
    return [local, Shapes(shape, heads, width)]


class Critic(nn.Module):
    """A committee of classifiers. Calling it gives each row's logit of being valid, shape (n,).

    Args:
        shape: Of one sample. (c, h, w) gets convolutional members; anything else is flattened.
        labels: If above 0, samples are flat and end in the index of one of this many labels.
        exclusive: Each sample is invalid under exactly one label, as when testing a classifier.
        plain: How many leading features are the columns as they are; by default all.
        width: Of the convolutional members.
        textures: For images, have one member alone, built like a usual classifier.
    """

    chunk = 4_096  # rows a pass

    def __init__(
        self,
        shape: Sequence[int],
        labels: int = 0,
        exclusive: bool = False,
        plain: int = 0,
        width: int = 16,
        textures: bool = False,
    ) -> None:
        super().__init__()
        self.config: dict[str, Any] = {
            "shape": list(shape),
            "labels": labels,
            "exclusive": exclusive,
            "plain": plain,
            "width": width,
            "textures": textures,
        }
        self.shape, self.labels, self.exclusive = tuple(shape), labels, exclusive
        members: list[Any]
        if len(shape) == IMAGE_AXES:
            members = _image_members(self.shape, max(1, labels), width, exclusive, textures)
        else:
            size = math.prod(shape) + labels
            members = [Polytopes(size), Quadrics(plain or size), FreeForm(size)]
        self.members = nn.ModuleList(members)
        votes = sum(member.outputs for member in members)
        self.trust = nn.Buffer(torch.full((votes,), 1 / votes))
        self.offset = nn.Buffer(torch.zeros(()))

    def _inputs(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        if not self.labels:
            return x if len(self.shape) == IMAGE_AXES else x.reshape(x.shape[0], -1), None
        label = F.one_hot(x[:, -1].long(), self.labels).bool()
        if len(self.shape) == IMAGE_AXES:
            return x[:, :-1].reshape(-1, *self.shape), label
        return torch.cat([x[:, :-1], 2.0 * label], 1), None

    def votes(self, x: Tensor) -> Tensor:
        """Every member's logit, shape (n, votes)."""
        x, label = self._inputs(x.float())
        logits = [member(x) for member in self.members]
        if label is None:
            return torch.cat(logits, 1)
        own = torch.stack([(each * label).sum(1) for each in logits], 1)
        if not self.exclusive:
            return own
        return torch.stack([each.masked_fill(label, -1e4).logsumexp(1) for each in logits], 1) - own

    def forward(self, x: Tensor) -> Tensor:
        return self.votes(x) @ self.trust + self.offset

    def score(self, values: Tensor, features: Tensor) -> Tensor:
        """What the screen compares with its threshold: the logit, in float64 on the CPU."""
        return self.votes(features).cpu().double() @ self.trust.cpu().double() + self.offset.cpu()

    def posterior(self, values: Tensor, features: Tensor) -> Posterior:
        return Posterior(self.score(values, features))

    def weigh(self, votes: np.ndarray) -> np.ndarray:
        return votes @ self.trust.cpu().numpy() + self.offset.item()

    def prepare(self, x: Tensor) -> None:
        """Adapt to typical samples `x`. Call it once, before any training."""
        for member in self.members:
            if isinstance(member, Quadrics):
                member.whiten(self._inputs(x.float())[0])

    def loss(self, x: Tensor, verdicts: Tensor, known: int = 10_000) -> Tensor:
        """The training loss on one batch out of `known` verdicts. Members learn independently."""
        votes = self.votes(x)
        errors = F.binary_cross_entropy_with_logits(
            votes, verdicts[:, None].to(votes).expand_as(votes)
        )
        sparse = sum(m.penalty() for m in self.members if isinstance(m, Polytopes | FreeForm))
        return errors * votes.shape[1] + sparse * (10_000 / max(known, 2_000)) ** 0.5

    def calibrate(self, votes: np.ndarray, verdicts: np.ndarray) -> None:
        """Weigh the members by verdicts that they were not trained on."""
        before = np.append(self.trust.cpu().double(), self.offset.item())
        design, sign = np.column_stack([votes, np.ones(len(votes))]), 2.0 * verdicts - 1

        def misfit(weights: np.ndarray) -> tuple[float, np.ndarray]:
            margin, moved = sign * (design @ weights), weights - before
            slope = -design.T @ (sign * special.expit(-margin))
            return float(np.logaddexp(0, -margin).sum() + moved @ moved), slope + 2 * moved

        bounds = [(1e-3, None)] * votes.shape[1] + [(None, None)]
        weights = optimize.minimize(misfit, before, jac=True, bounds=bounds).x
        self.trust.copy_(torch.from_numpy(weights[:-1]))
        self.offset.fill_(weights[-1])

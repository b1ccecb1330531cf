"""The objective that follows a critic's gradient."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from inbounds.generator.flow.matching import per_sample
from inbounds.generator.flow.rollout import Network
from inbounds.generator.penalties.objective import Objective
from inbounds.running.answers import as_verdicts
from inbounds.surrogates.verdicts.critic import Critic

SAFE = 0.02  # a row of less risk needs no second pass


def stand_in(critic: Callable[[Tensor], Tensor], ends: Tensor) -> tuple[Tensor, Tensor]:
    """For each of `ends`, an amount that stands in for its distance, and the critic's score."""
    score = critic(ends)
    (uphill,) = torch.autograd.grad(score.sum(), ends, materialize_grads=True)
    length = uphill.reshape(len(ends), -1).norm(dim=1).clamp(1e-12)
    risk = torch.sigmoid(1 - score.detach())
    risk = torch.where(risk > SAFE, risk, 0)
    moved = (ends - ends.detach()) * uphill / per_sample(length, ends)
    return risk * (1 - moved.reshape(len(ends), -1).sum(1)), score.detach()


class CriticObjective(Objective):
    """Uses a critic's gradient in place of a distance.

    Each sample is pushed along the critic's unit gradient, as hard as it is likely to fail, so
    `weight` has the scale of FM-DD's λ whatever the critic's steepness.

    With `valid`, each call also asks about the `queries` samples that the critic is least sure of,
    and adds the critic's loss on the answers so far; give `parameters()` to the optimiser.
    """

    def __init__(
        self,
        critic: Callable[[Tensor], Tensor],
        valid: Callable[[Tensor], Any] | None = None,
        *,
        weight: float = 5.0,
        t0: float = 0.8,
        steps: int = 10,
        queries: int = 32,
    ) -> None:
        super().__init__(weight, t0, steps)
        self.surrogate, self.valid, self.queries = critic, valid, queries
        self._asked: list[Tensor] = []
        self._answers: list[Tensor] = []

    def _stand_in(self, ends: Tensor) -> Tensor:
        amounts, self._score = stand_in(self.surrogate, ends)
        return amounts

    def _lesson(self, critic: Critic, valid: Callable[[Tensor], Any]) -> Tensor:
        asked = self.ends[self._score.abs().argsort()[: self.queries]]
        self._asked.append(asked)
        self._answers.append(
            torch.from_numpy(as_verdicts(valid(asked.clone()), len(asked))).to(asked)
        )
        calls = torch.randint(len(self._asked), (16,)).tolist()
        x, verdicts = (torch.cat([kept[i] for i in calls]) for kept in (self._asked, self._answers))
        return critic.loss(x, verdicts, len(self._asked) * self.queries)

    def forward(self, net: Network, start: Tensor) -> Tensor:
        loss = self._descend(net, start, self._stand_in)
        self.failed = self._score < 0
        if self.valid is not None and isinstance(self.surrogate, Critic):
            return loss + self._lesson(self.surrogate, self.valid)
        return loss

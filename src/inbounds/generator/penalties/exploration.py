"""FM-RE: add λ·P(X₁ ∉ C), with a gradient that needs only yes/no answers.

From t₀ on, each step's velocity is a = u(x, t) + σ·ε. With π the density of a, and any baseline b
that does not depend on the row's own noise,

    ∇P(X₁ ∈ C) = E[(valid − b) · Σ_steps ∇log π(a | x)].

As in the authors' experiments the sum is divided by the number of steps, so that λ has their scale.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from inbounds.errors import InboundsError, one_of
from inbounds.generator.flow.matching import per_sample
from inbounds.generator.flow.rollout import Network, revisit
from inbounds.generator.penalties.objective import Objective
from inbounds.running.answers import as_verdicts

ESTIMATORS = ("paired", "no-baseline", "baseline-1")


class ExplorationObjective(Objective):
    """The FM-RE term, for `valid` from states (n, ...) to n booleans.

    `sigma` is one starting value, or a tensor with one for each dimension; 0 leaves a dimension
    alone. It is learned if `parameters()` go to the optimiser. The loss includes the mean σ², which
    is what the noise adds to the matching loss.

    The "paired" estimator rolls each start out twice with opposite noise, each the other's baseline,
    so only pairs that disagree are differentiated. "no-baseline" and "baseline-1" are the paper's.
    """

    def __init__(
        self,
        valid: Callable[[Tensor], Any],
        *,
        weight: float = 20.0,
        sigma: float | Tensor = 1.0,
        t0: float = 0.8,
        steps: int = 10,
        estimator: str = "paired",
    ) -> None:
        super().__init__(weight, t0, steps)
        self.valid, self.estimator = valid, one_of("estimator", estimator, *ESTIMATORS)
        sigma = torch.as_tensor(sigma, dtype=torch.float32)
        if (sigma < 0).any() or not sigma.any():
            raise InboundsError("sigma must be positive.")
        self.log_sigma = nn.Parameter(torch.where(sigma > 0, sigma, 1).log())
        self.explored = nn.Buffer(sigma > 0)

    @property
    def sigma(self) -> Tensor:
        return self.log_sigma.exp() * self.explored

    def forward(self, net: Network, start: Tensor) -> Tensor:
        sigma, log_sigma, count = self.sigma.to(start), self.log_sigma.to(start), len(start)
        noise = torch.randn(
            len(self.times) - 1, *start.shape, dtype=start.dtype, device=start.device
        )
        if self.estimator == "paired":
            start, noise = torch.cat([start, start]), torch.cat([noise, -noise], 1)
        noise = noise * sigma.detach()
        ends, states = self._record(net, start, noise)
        valid = torch.from_numpy(as_verdicts(self.valid(ends), len(start))).to(start)
        self.failed = (valid == 0).view(-1, count).any(0)

        if self.estimator == "paired":
            # Opposite noise gives the mean's score the opposite sign, which the half makes up for.
            # It leaves σ's score unchanged, so σ uses the other pairs as its baseline.
            advantage = (valid - valid.roll(len(valid) // 2)) / 2
            pairs = valid.view(2, -1).mean(0)
            others = (pairs.sum() - pairs) / max(1, len(pairs) - 1)
            sigma_advantage = valid - others.repeat(2)
        else:
            advantage = sigma_advantage = valid - float(self.estimator == "baseline-1")
        rows = advantage != 0
        rows[0] = True  # keeps the loss attached to the network when no row carries a signal
        scaled = noise * (-2 * log_sigma.detach()).exp()
        u = revisit(net, states[:, rows], self.times)
        gain = ((u * scaled[:, rows]).mean(0) * per_sample(advantage[rows], start)).sum()
        sigma_score = ((noise * scaled).mean(0) - 1) * self.explored.to(start)
        gain = gain + (sigma_score * log_sigma * per_sample(sigma_advantage, start)).sum()
        failing = 1 - valid.mean() - (gain - gain.detach()) / len(start)
        return self.weight * failing + sigma.square().mean()

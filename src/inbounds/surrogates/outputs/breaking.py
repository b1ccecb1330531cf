"""Networks that learn whether a limit breaks, for when there are thousands of calls.

A chance that comes from a value and one size of error is poor where an output's scale varies by
decades, or where it is a constant that rarely jumps. Each network learns the value too, which shows
it the way to the limit. A verdict belongs to one limit, so these are trained afresh for each fit.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

WIDTH, LAYERS, BATCH = 64, 3, 192
SPARSE, DECAY = 2.5, 0.1  # the penalties on inputs and on weights, shared among the rows
SUREST = 12.0  # the logit beyond which the chance from a value is not believed


class Verdicts(NamedTuple):
    """Of k limits and n rows, each (k, n) and NaN where unknown: z less its edge, and whether it `holds`."""

    slack: Tensor
    holds: Tensor


class BreakingNets(nn.Module):
    """Calling it on x (n, inputs) gives each limit's slack and its logit of holding, (k, n, 2).

    `stacking` (k, 3) weighs that logit, the one from the value, and 1.
    """

    stacked_matrices = ("middle",)  # see `Optimiser`
    stacking: Tensor

    def __init__(self, limits: int, inputs: int) -> None:
        super().__init__()

        def layer(*shape: int, scale: float) -> nn.Parameter:
            return nn.Parameter(scale * torch.randn(shape) / shape[-2] ** 0.5)

        self.first = layer(limits, inputs, WIDTH, scale=0.3)
        self.middle = layer(LAYERS, limits, WIDTH, WIDTH, scale=1.0)
        self.biases = layer(LAYERS + 1, limits, 1, WIDTH, scale=0.2)
        self.last, self.last_bias = layer(limits, WIDTH, 2, scale=0.3), layer(limits, 1, 2, scale=0)
        self.register_buffer("stacking", torch.zeros(limits, 3, dtype=torch.float64))

    def forward(self, x: Tensor) -> Tensor:
        h = F.silu(x @ self.first + self.biases[0])
        for layer in range(LAYERS):
            h = h + F.silu(h @ self.middle[layer] + self.biases[layer + 1])
        return h @ self.last + self.last_bias

    def loss(self, x: Tensor, verdicts: Verdicts) -> Tensor:
        rows = torch.randint(len(x), (BATCH,))
        slack, logit = self(x[rows]).unbind(2)
        true_slack, holds = (each[:, rows] for each in verdicts)
        errors = F.smooth_l1_loss(slack, true_slack.nan_to_num(), beta=0.05, reduction="none")
        surprises = F.binary_cross_entropy_with_logits(logit, holds.nan_to_num(), reduction="none")
        misfit = (errors * ~true_slack.isnan() + surprises * ~holds.isnan()).mean(1).sum()
        sizes = (self.first.square().sum(2) + 1e-8).sqrt()
        penalty = SPARSE * (sizes / 0.1).log1p().sum() + DECAY * self.middle.square().sum()
        return (misfit + penalty / len(x)) / len(self.first)

    def _evidence(self, x: Tensor, by_value: Tensor) -> Tensor:
        own = self(x)[..., 1].double()
        return torch.stack([own, by_value.clamp(-SUREST, SUREST), 0 * own + 1], 2)

    def logits(self, x: Tensor, by_value: Tensor) -> Tensor:
        """(k, n), given the logits `by_value` (k, n)."""
        return (self._evidence(x, by_value) * self.stacking[:, None]).sum(2)

    @torch.no_grad()
    def calibrate(self, x: Tensor, by_value: Tensor, holds: Tensor) -> None:
        """On rows that neither the networks nor the values' models have seen."""
        from sklearn.linear_model import LogisticRegression  # which is slow to import

        evidence = self._evidence(x, by_value).numpy()
        for k, verdicts in enumerate(holds.numpy()):
            known = ~np.isnan(verdicts)
            model = LogisticRegression(fit_intercept=False).fit(evidence[k, known], verdicts[known])
            self.stacking[k] = torch.tensor(model.coef_[0])

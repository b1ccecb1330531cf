"""Small networks for what a Gaussian process learns badly: jumps, placeholders and failures.

Each quantity has one network for each fold of the rows, which never sees that fold, so every row
has an honest prediction. A penalty switches whole inputs off.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

FOLDS, WIDTH, BATCH = 3, 32, 96
SPARSE, DECAY = 0.08, 0.003  # the penalties on inputs and on weights, for one row
FEW_ROWS = 1_000  # up to here the penalties fall as 1/√rows, and then as 1/rows, like a prior


class SparseNets(nn.Module):
    """Calling it gives each network's value and its logit of a placeholder, (k, folds, n, 2)."""

    stacked_matrices = ("second",)  # see `Optimiser`

    def __init__(self, quantities: int, inputs: int) -> None:
        super().__init__()

        def layer(rows: int, columns: int, scale: float) -> nn.Parameter:
            return nn.Parameter(scale * torch.randn(quantities, FOLDS, rows, columns) / rows**0.5)

        self.first, self.first_bias = layer(inputs, WIDTH, 0.3), layer(1, WIDTH, 0.3)
        self.second, self.second_bias = layer(WIDTH, WIDTH, 1.0), layer(1, WIDTH, 0.1)
        self.last, self.last_bias = layer(WIDTH, 2, 0.3), layer(1, 2, 0.0)

    def forward(self, x: Tensor) -> Tensor:
        """`x` is (n, inputs), or (folds, n, inputs)."""
        h = F.silu(x @ self.first + self.first_bias)
        h = h + F.silu(h @ self.second + self.second_bias)
        return h @ self.last + self.last_bias

    def loss(self, x: Tensor, targets: Tensor, events: Tensor, edges: Tensor) -> Tensor:
        """`targets` and `events` are (k, n), NaN where unknown. `edges` (k,) are the limits."""
        fold = torch.arange(FOLDS)[:, None]
        rows = torch.randint(len(x) // FOLDS, (FOLDS, BATCH)) * FOLDS
        rows += (fold + torch.randint(1, FOLDS, (FOLDS, BATCH))) % FOLDS
        value, logit = self(x[rows]).unbind(3)
        y, flag = targets[:, rows], events[:, rows]
        edge, known = edges[:, None, None], ~y.isnan()
        y = y.nan_to_num()
        # Errors count most near the limit, and on the wrong side of it.
        near = 0.3 + 1 / (
            1 + (2 * torch.minimum((y - edge).abs(), (value.detach() - edge).abs())) ** 2
        )
        errors = F.smooth_l1_loss(value, y, beta=0.05, reduction="none") * near * known
        surprises = F.binary_cross_entropy_with_logits(logit, flag.nan_to_num(), reduction="none")
        sizes = (self.first.square().sum(3) + 1e-8).sqrt()
        penalty = SPARSE * (sizes / 0.1).log1p().sum() + DECAY * (
            self.second.square().sum() + self.last.square().sum()
        )
        misfit = (errors + surprises * ~flag.isnan()).mean(2).sum()
        return (misfit + penalty / max(len(x) ** 0.5, len(x) / FEW_ROWS**0.5)) / len(y)

    @torch.no_grad()
    def unseen(self, x: Tensor) -> Tensor:
        """Each row by the network that was not trained on it, (k, n, 2)."""
        found = torch.cat([self(part) for part in x.split(1_024)], 2)
        return found[:, torch.arange(len(x)) % FOLDS, torch.arange(len(x))]

"""The Gaussian processes of `gp`, as a model file and an ONNX graph hold them.

    k, n, m, d   quantities, rows, inducing rows, input features
    views        (3, n, d) an encoding's features: plain, as logarithms, and whitened
    x            (k, n, d + directions) each view times its `weights`, the logarithms after their Box–Cox
                 transform; and then the plain features along some directions

Before model format 6 there were no `powers`, and the kernel had no shared slope.
"""

import torch
from torch import Tensor, nn


def asinh(x: Tensor) -> Tensor:
    """From operations that ONNX runs in float64."""
    return torch.where(x < 0, -((x * x + 1).sqrt() - x).log(), ((x * x + 1).sqrt() + x).log())


class Process(nn.Module):
    """Calling it gives the mean and variance of each warped quantity, shape (k, n). See `gp.sparse`."""

    weights: Tensor  # (k, 3 + directions, d)
    powers: Tensor | None  # (k, 1, d)
    sizes: Tensor  # the kernel's variances
    noise: Tensor
    points: Tensor
    solved: Tensor  # α: the mean is k*ᵀα
    explained: Tensor  # E: the variance falls by ‖k*ᵀE‖²

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        for name in ("weights", "powers", "sizes", "noise", "points", "solved", "explained"):
            self.register_buffer(name, tensors.get(name))

    def inputs(self, views: Tensor) -> Tensor:
        (plain, logs, whitened), weights = views.unbind(), self.weights
        if self.powers is not None:
            logs = ((self.powers * logs).exp() - 1) / self.powers
        x = plain * weights[:, :1] + logs * weights[:, 1:2] + whitened * weights[:, 2:3]
        return torch.cat([x, plain @ weights[:, 3:].mT], 2)

    def forward(self, views: Tensor) -> tuple[Tensor, Tensor]:
        x, points = self.inputs(views), self.points
        smooth, linear, square, *shared = self.sizes[:, :, None, None].unbind(1)
        x2, points2, products = x * x, points * points, x @ points.mT
        norms = x2.sum(2, keepdim=True)
        five_r2 = (5 * norms + 5 * points2.sum(2)[:, None]).add(products, alpha=-10)
        rho = five_r2.clamp(min=1e-12).sqrt()
        between = torch.baddbmm(1 + linear * products, x2 * square, points2.mT)
        between = between + smooth * ((rho / 3 + 1) * rho + 1) * (-rho).exp()
        prior = 1 + smooth + linear * norms + square * (x2 * x2).sum(2, keepdim=True)
        for variance in shared:
            total = x.sum(2, keepdim=True)
            between = between + variance * total * points.sum(2)[:, None]
            prior = prior + variance * total * total
        left = prior[..., 0] - (between @ self.explained).square().sum(2)
        return (between @ self.solved)[..., 0], left.clamp(min=0) + self.noise

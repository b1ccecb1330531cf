"""Muon for hidden weight matrices and Adam for the rest.

PyTorch's own Muon takes no convolution kernels and always computes in bfloat16, which most laptop
processors only emulate. This one also orthogonalises all matrices of one shape in one batch.
Its Adam is here too, because making any `torch.optim` optimiser imports the compiler, for seconds.
"""

from collections import defaultdict

import torch
from torch import Tensor, nn

from inbounds.training.layers import fast_bfloat16


def orthogonalise(matrices: Tensor) -> Tensor:
    """Move the singular values of each of (k, rows, columns) near 1, by Newton–Schulz steps."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalise(matrices.mT).mT
    x = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    x = x.bfloat16() if fast_bfloat16(x.device) else x
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(
            x, torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445
        )
    return x.to(matrices.dtype)


def gradient_of(parameter: Tensor) -> Tensor:
    return torch.zeros_like(parameter) if parameter.grad is None else parameter.grad


def _matrix_shape(module: nn.Module, name: str, parameter: Tensor) -> tuple[int, int] | None:
    """The shape of the matrices that `parameter` holds, or None if it is for Adam."""
    if name in getattr(module, "stacked_matrices", ()):
        return parameter.shape[-2], parameter.shape[-1]
    is_hidden = "hidden" in name.split(".") and ".time." not in name
    return (len(parameter), parameter[0].numel()) if is_hidden and parameter.ndim > 1 else None


class Optimiser:
    """Muon takes the matrices under a submodule named `hidden`, as in the built-in networks.

    A module that is many networks side by side names those parameters in `stacked_matrices`.
    Muon's steps never shrink, so its matrices grow without bound unless they `decay`.
    """

    def __init__(self, module: nn.Module, decay: float = 0.0) -> None:
        self.decay = decay
        self.matrices: dict[tuple[torch.Size, tuple[int, int]], list[Tensor]] = defaultdict(list)
        self.others: list[Tensor] = []
        for name, parameter in module.named_parameters():
            if not parameter.requires_grad:
                continue
            if matrix := _matrix_shape(module, name, parameter):
                self.matrices[parameter.shape, matrix].append(parameter)
            else:
                self.others.append(parameter)
        self.momenta = [torch.stack(group).detach().zero_() for group in self.matrices.values()]
        self.steps = 0
        self.means = [torch.zeros_like(p) for p in self.others]
        self.squares = [torch.zeros_like(p) for p in self.others]

    def _adam(self, rate: float) -> None:
        self.steps += 1
        gradients = [gradient_of(p) for p in self.others]
        torch._foreach_lerp_(self.means, gradients, 0.1)
        torch._foreach_lerp_(self.squares, torch._foreach_mul(gradients, gradients), 0.01)
        sizes = torch._foreach_sqrt(self.squares)
        torch._foreach_add_(sizes, 1e-9)
        unbiased = (1 - 0.99**self.steps) ** 0.5 / (1 - 0.9**self.steps)
        torch._foreach_addcdiv_(self.others, self.means, sizes, -rate * unbiased)

    @torch.no_grad()
    def step(self, rate: float) -> None:
        if self.others:
            self._adam(rate)
        for ((_, matrix), group), momentum in zip(self.matrices.items(), self.momenta, strict=True):
            gradient = torch.stack([gradient_of(p) for p in group])
            momentum.lerp_(gradient, 0.05)
            update = orthogonalise(gradient.lerp_(momentum, 0.95).reshape(-1, *matrix))
            scale = 0.2 * max(matrix) ** 0.5  # matches the size of Adam's update
            for parameter, change in zip(group, update.reshape(gradient.shape), strict=True):
                parameter.mul_(1 - rate * self.decay).sub_(change, alpha=rate * scale)

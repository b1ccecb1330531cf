"""What flows and critics both use in their networks."""

import torch
from torch import Tensor, nn


def fast_bfloat16(device: torch.device) -> bool:
    """Whether bfloat16 runs in hardware here. Emulated, it is far slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()


def threshold_levels(channels: int) -> Tensor:
    """Where each channel is softly cut, because image rules so often start by binarising."""
    return torch.tensor([-0.5, 0.0, 0.5]).repeat(channels)[:, None, None]


def half_precision(x: Tensor, wanted: bool = True) -> torch.autocast:
    """A context that runs products and convolutions in bfloat16 where that is faster."""
    enabled = wanted and fast_bfloat16(x.device) and not torch.compiler.is_exporting()
    return torch.autocast("cuda" if x.is_cuda else "cpu", torch.bfloat16, enabled=enabled)


def whitening(terms: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """The mean of `terms` (n, k), and a matrix that whitens them; `floor` is added to each variance."""
    terms = terms.cpu().double()
    spread = terms.std(0).clamp(1e-2)
    variances, axes = torch.linalg.eigh(((terms - terms.mean(0)) / spread).T.cov())
    return terms.mean(0), axes / (variances.clamp(0) + floor).sqrt() / spread[:, None]


def parameter_rows(count: int, *values: float) -> nn.Parameter:
    """In float64: `count` rows that all start at `values`."""
    return nn.Parameter(torch.tensor(values, dtype=torch.float64).repeat(count, 1))

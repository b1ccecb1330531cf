"""Exploration noise for images.

Noise in single pixels mostly teaches a picture to fade, since that is what lets specks cross a
threshold. Smooth noise along a picture's outlines moves the outlines, and leaves a picture.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

BLUR = 3.0  # pixels, or a ninth of a smaller side
FLAT = 0.05  # counts as the steepness of a flat area, so that every pixel is explored


def _blurring(side: int) -> Tensor:
    """Its rows have length 1, so that blurred noise keeps its size."""
    at = torch.arange(side) / min(BLUR, side / 9)
    return F.normalize((-(at[:, None] - at).square() / 2).exp(), dim=1)


def outline_noise(images: Tensor) -> Tensor:
    """Gaussian noise for (n, c, h, w), whose deviation is 1 where each image is steepest."""
    rows, columns = (_blurring(side).to(images) for side in images.shape[2:])
    smooth = rows @ torch.randn(images.shape).to(images) @ columns.T
    padded = F.pad(images, (1, 1, 1, 1), mode="replicate")
    down = padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]
    across = padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2]
    steepness = FLAT + torch.hypot(down, across) / 2
    return smooth * steepness / steepness.amax((1, 2, 3), keepdim=True)

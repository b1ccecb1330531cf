"""The image classifiers that the benchmarks measure with, and their training."""

import time
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file, save_file
from torch import Tensor, nn
from torch.nn import functional as F

HAS_BFLOAT16 = torch.ops.mkldnn._is_mkldnn_bf16_supported()  # which about halves the time


def lenet5() -> nn.Sequential:
    """LeNet-5 for 28x28 digits. `net[:-1]` gives the 84 features that FID uses."""
    return nn.Sequential(
        nn.Conv2d(1, 6, 5, padding=2),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Conv2d(6, 16, 5),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Flatten(),
        nn.Linear(400, 120),
        nn.ReLU(),
        nn.Linear(120, 84),
        nn.ReLU(),
        nn.Linear(84, 10),
    )


def _conv(inputs: int, outputs: int, pool: bool = False) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, padding=1, bias=False),
        nn.MaxPool2d(2) if pool else nn.Identity(),
        nn.BatchNorm2d(outputs),
        nn.ReLU(),
    )


class _Residual(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        return x + super().forward(x)


def resnet9(width: int = 32) -> nn.Sequential:
    return nn.Sequential(
        _conv(3, width),
        _conv(width, 2 * width, pool=True),
        _Residual(_conv(2 * width, 2 * width), _conv(2 * width, 2 * width)),
        _conv(2 * width, 4 * width, pool=True),
        _conv(4 * width, 8 * width, pool=True),
        _Residual(_conv(8 * width, 8 * width), _conv(8 * width, 8 * width)),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(8 * width, 10),
    )


def normalise(images: np.ndarray) -> Tensor:
    """uint8 images to network inputs, with the customary CIFAR-10 channel statistics."""
    x = torch.as_tensor(np.array(images)).float() / 255
    if x.shape[1] == 3:
        mean, std = torch.tensor([[0.4914, 0.4822, 0.4465], [0.2023, 0.1994, 0.2010]])
        x = (x - mean[:, None, None]) / std[:, None, None]
    return x.contiguous(memory_format=torch.channels_last)


@torch.no_grad()
def outputs(net: nn.Module, images: np.ndarray) -> Tensor:
    return torch.cat([net(normalise(images[i : i + 32])) for i in range(0, len(images), 32)])


def _augment(x: Tensor) -> Tensor:
    height, width = x.shape[2:]
    padded = F.pad(x, [2] * 4, mode="reflect")
    corners = torch.randint(5, (len(x), 2)).tolist()
    x = torch.stack(
        [p[:, i : i + height, j : j + width] for p, (i, j) in zip(padded, corners, strict=True)]
    )
    if x.shape[1] == 3:  # photographs can be mirrored, digits cannot
        x[::2] = x[::2].flip(3)
    return x.contiguous(memory_format=torch.channels_last)


def trained(
    net: nn.Module, path: Path, images: np.ndarray, labels: np.ndarray, cpu_seconds: float
) -> nn.Module:
    """Give `net` the weights cached at `path`, training them first if there are none."""
    if not path.exists():
        net.to(memory_format=torch.channels_last).train()
        optimiser = torch.optim.AdamW(net.parameters(), weight_decay=0.1, fused=True)
        start, order = time.process_time(), np.arange(0)
        while (done := (time.process_time() - start) / cpu_seconds) < 1:
            if len(order) < 128:
                order = torch.randperm(len(images)).numpy()
            rows, order = order[:128], order[128:]
            optimiser.param_groups[0]["lr"] = 4e-3 * min(done / 0.1, (1 - done) / 0.9)
            with torch.autocast("cpu", enabled=HAS_BFLOAT16):
                logits = net(_augment(normalise(images[rows])))
            optimiser.zero_grad()
            F.cross_entropy(logits.float(), torch.as_tensor(labels[rows]).long()).backward()
            optimiser.step()
        path.parent.mkdir(parents=True, exist_ok=True)
        save_file({name: value.contiguous() for name, value in net.state_dict().items()}, path)
    net.load_state_dict(load_file(path))
    return net.eval()

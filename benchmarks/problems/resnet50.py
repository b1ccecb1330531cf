"""A ResNet-50 for CIFAR-10, fine-tuned from ImageNet weights that Hugging Face serves."""

from pathlib import Path

import numpy as np
import torch
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file, save_file
from torch import Tensor, nn
from torch.fx.experimental.optimization import fuse
from torch.nn import functional as F

from benchmarks.problems.classifiers import HAS_BFLOAT16, normalise

PRETRAINED = "timm/resnet50.a1_in1k"
ENLARGED = 96  # pixels a side; the work grows with the square of it
TUNED = ("layer3", "layer4", "fc")  # training the layers before them would take half as long again
BATCH, RATE = 40, 1e-3


class _Bottleneck(nn.Module):
    def __init__(self, inputs: int, width: int, stride: int) -> None:
        super().__init__()
        self.conv1, self.bn1 = nn.Conv2d(inputs, width, 1, bias=False), nn.BatchNorm2d(width)
        self.conv2 = nn.Conv2d(width, width, 3, stride, 1, bias=False)
        self.bn2 = nn.BatchNorm2d(width)
        self.conv3 = nn.Conv2d(width, 4 * width, 1, bias=False)
        self.bn3 = nn.BatchNorm2d(4 * width)
        nn.init.zeros_(self.bn3.weight)
        self.downsample = nn.Sequential()
        if inputs != 4 * width:
            self.downsample.append(nn.Conv2d(inputs, 4 * width, 1, stride, bias=False))
            self.downsample.append(nn.BatchNorm2d(4 * width))

    def forward(self, x: Tensor) -> Tensor:
        h = F.relu(self.bn2(self.conv2(F.relu(self.bn1(self.conv1(x))))))
        return F.relu(self.bn3(self.conv3(h)) + self.downsample(x))


class ResNet50(nn.Module):
    """ResNet-50 with the usual parameter names.

    `stem` is 7 (ImageNet style) or 3 (CIFAR style). Images are first enlarged to `side` pixels.
    """

    def __init__(self, stem: int = 7, side: int = 32) -> None:
        super().__init__()
        self.side = side
        self.conv1 = nn.Conv2d(3, 64, stem, 2 if stem == 7 else 1, stem // 2, bias=False)
        self.bn1 = nn.BatchNorm2d(64)
        self.maxpool = nn.MaxPool2d(3, 2, 1) if stem == 7 else nn.Identity()
        inputs = 64
        for number, depth in enumerate([3, 4, 6, 3]):
            width = 64 * 2**number
            layer = nn.Sequential(_Bottleneck(inputs, width, 2 if number else 1))
            layer.extend(_Bottleneck(4 * width, width, 1) for _ in range(depth - 1))
            self.add_module(f"layer{number + 1}", layer)
            inputs = 4 * width
        self.fc = nn.Linear(inputs, 10)

    def forward(self, x: Tensor) -> Tensor:
        x = F.interpolate(x, self.side, mode="bicubic").to(self.fc.weight.dtype)
        x = self.maxpool(F.relu(self.bn1(self.conv1(x))))
        for number in range(1, 5):
            x = self.get_submodule(f"layer{number}")(x)
        return self.fc(x.mean((2, 3)))


def load(path: Path, side: int = 32) -> nn.Module:
    """Load a safetensors state dict; the first kernel's size tells which stem it has."""
    weights = load_file(path)
    net = ResNet50(stem=weights["conv1.weight"].shape[-1], side=side)
    net.load_state_dict(weights)
    net = fuse(net.eval())  # folds the batch norms in
    return net.to(
        torch.bfloat16 if HAS_BFLOAT16 else torch.float32, memory_format=torch.channels_last
    )


def pretrained() -> ResNet50:
    """The ImageNet network, with a blank last layer for ten classes."""
    net = ResNet50(side=ENLARGED)
    weights = load_file(hf_hub_download(PRETRAINED, "model.safetensors"))
    net.load_state_dict(weights | {"fc.weight": torch.zeros(10, 2048), "fc.bias": torch.zeros(10)})
    return net


def fine_tune(net: ResNet50, images: np.ndarray, labels: np.ndarray, path: Path) -> None:
    """One pass over `images`; the weights go to `path`."""
    for name, parameter in net.named_parameters():
        parameter.requires_grad_(name.startswith(TUNED))
    net.to(memory_format=torch.channels_last).train()
    optimiser = torch.optim.AdamW(net.parameters(), weight_decay=0.01, fused=True)
    batches = torch.randperm(len(images)).split(BATCH)
    for step, rows in enumerate(batches):
        done = (step + 0.5) / len(batches)
        optimiser.param_groups[0]["lr"] = RATE * min(done / 0.03, (1 - done) / 0.97)
        truth = torch.as_tensor(labels[rows.numpy()]).long()
        with torch.autocast("cpu", enabled=HAS_BFLOAT16):
            loss = F.cross_entropy(net(normalise(images[rows.numpy()])), truth)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        if step % 50 == 0:
            print(f"ResNet-50, step {step} of {len(batches)}: loss {loss.item():.2f}", flush=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    save_file({name: value.contiguous() for name, value in net.state_dict().items()}, path)

"""The paper's hard-label robustness tests: LeNet-5 on MNIST, and residual networks on CIFAR-10."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import nn

import inbounds
from benchmarks import classifiers
from benchmarks.bench import Bench, timed
from benchmarks.digits import lenet, mnist
from inbounds.files.images import Images, read_images

LIMITS = {"lenet5": 2.8, "resnet9": 3.5, "resnet50": 3.5}  # of the mean ℓ₂
CIFAR_NETWORKS = {  # and the processor seconds that each is trained for
    "resnet9": (classifiers.resnet9, 1_200),
    "resnet9-second": (classifiers.resnet9, 300),
    "resnet50": (classifiers.ResNet50, 600),
}


@cache
def cifar(bench: Bench, split: str) -> Images:
    pixels, names = read_images(
        bench.data / "cifar10" / f"{'test' if bench.quick else split}.tar.gz"
    )
    rows = slice(None, None, bench.size(1, 40))
    return Images(pixels[rows], np.unique(names, return_inverse=True)[1][rows])


def _cifar_network(bench: Bench, name: str) -> nn.Module:
    file, (build, seconds) = bench.cache / f"{name}.safetensors", CIFAR_NETWORKS[name]
    if name == "resnet50" and bench.resnet50:
        return classifiers.load_resnet50(bench.resnet50)
    torch.manual_seed(name.endswith("second"))
    images = (None, None) if file.exists() else cifar(bench, "train")
    net = classifiers.trained(build(), file, *images, bench.size(seconds, 1))
    return classifiers.load_resnet50(file) if name == "resnet50" else net


def _labels_only(net: nn.Module) -> Callable[[np.ndarray], np.ndarray]:
    return lambda images: classifiers.outputs(net, images).argmax(1).numpy()


def _measure(bench: Bench, name: str, seed: int) -> dict[str, Any]:
    if name == "lenet5":
        test, nets = mnist(bench, "t10k"), (lenet(bench), lenet(bench, "lenet5-second"))
    else:
        test = cifar(bench, "test")
        nets = _cifar_network(bench, name), _cifar_network(bench, "resnet9-second")
    first, second = map(_labels_only, nets)
    if bench.quick:  # a network this briefly trained is mostly graded against its own answers
        own = np.arange(len(test.labels)) % 10 > 0
        test = Images(test.pixels, np.where(own, first(test.pixels), test.labels))
    options = {
        "max_l2": LIMITS[name],
        "second": second,
        "max_queries": bench.size(150_000, 600),
        "seed": seed,
        "settings": bench.settings(),
    }
    result, seconds = timed(
        lambda: inbounds.measure_robustness(*test, first, progress=False, **options)
    )
    if seed == 0:
        bench.results.mkdir(parents=True, exist_ok=True)
        result.pairs(16).save(bench.results / f"edits-{name}.png")
        result.save(bench.cache / f"robustness-{name}.html")
    return result.to_dict() | {"seconds": seconds}


def run(bench: Bench) -> None:
    for name in list(LIMITS) * bool(bench.data):
        for seed in range(1 if name == "resnet50" else bench.size(3, 1)):
            bench.cell(f"robustness/{name}/seed-{seed}", partial(_measure, bench, name, seed))

"""The paper's hard-label robustness tests: LeNet-5 on MNIST, and residual networks on CIFAR-10."""

from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import nn

import inbounds
from benchmarks.bench import Bench, commit, timed
from benchmarks.peers import published
from benchmarks.problems import classifiers, resnet50
from benchmarks.suites.digits import lenet, mnist
from inbounds.files.images import Images, read_images
from inbounds.robustness import with_noise

LIMITS = {"lenet5": 2.8, "resnet9": 3.5, "resnet50": 4.5}  # of the mean ℓ₂
QUERIES = {"lenet5": 150_000, "resnet9": 150_000, "resnet50": 75_000}
RESNET9_SECONDS = {"resnet9": 1_200, "resnet9-second": 300}  # of training


@cache
def cifar(bench: Bench, split: str) -> Images:
    pixels, names = read_images(
        bench.data / "cifar10" / f"{'test' if bench.quick else split}.tar.gz"
    )
    rows = slice(None, None, bench.size(1, 40))
    return Images(pixels[rows], np.unique(names, return_inverse=True)[1][rows])


def _resnet9(bench: Bench, name: str) -> nn.Module:
    file = bench.cache / f"{name}.safetensors"
    torch.manual_seed(name.endswith("second"))
    images = (None, None) if file.exists() else cifar(bench, "train")
    seconds = bench.size(RESNET9_SECONDS[name], 1)
    return classifiers.trained(classifiers.resnet9(), file, *images, seconds)


def _resnet50(bench: Bench) -> nn.Module:
    if bench.resnet50:
        return resnet50.load(bench.resnet50)
    file = bench.cache / "resnet50-fine-tuned.safetensors"
    if not file.exists():
        net = resnet50.ResNet50() if bench.quick else resnet50.pretrained()
        resnet50.fine_tune(net, *cifar(bench, "train"), file)
    return resnet50.load(file, bench.size(resnet50.ENLARGED, 32))


def _labels_only(net: nn.Module) -> Callable[[np.ndarray], np.ndarray]:
    return lambda images: classifiers.outputs(net, images).argmax(1).numpy()


def _measure(bench: Bench, name: str, limit: float, seed: int) -> dict[str, Any]:
    if name == "lenet5":
        test, nets = mnist(bench, "t10k"), (lenet(bench), lenet(bench, "lenet5-second"))
    else:
        test = cifar(bench, "test")
        tested = _resnet50(bench) if name == "resnet50" else _resnet9(bench, name)
        nets = tested, _resnet9(bench, "resnet9-second")
    first, second = map(_labels_only, nets)
    if bench.quick:  # a network this briefly trained is mostly graded against its own answers
        own = np.arange(len(test.labels)) % 10 > 0
        test = Images(test.pixels, np.where(own, first(test.pixels), test.labels))
    options = {
        "max_l2": limit,
        "second": second,
        "max_queries": bench.size(QUERIES[name], 600),
        "seed": seed,
        "settings": bench.settings(),
        "run_dir": bench.cache / commit() / f"robustness-{name}-{seed}",  # a killed run goes on
    }
    result, seconds = timed(
        lambda: inbounds.measure_robustness(*test, first, progress=False, **options)
    )
    if seed == 0:
        bench.results.mkdir(parents=True, exist_ok=True)
        result.pairs(16).save(bench.results / f"edits-{name}-{limit}.png")
        result.save(bench.cache / f"robustness-{name}-{limit}.html")
    return result.to_dict() | {"seconds": seconds}


def _under_noise(bench: Bench, l2: float) -> dict[str, Any]:
    """ResNet-50's accuracy on a fifth of the test images, with Gaussian noise and no edit."""
    rng, (pixels, labels) = np.random.default_rng(0), cifar(bench, "test")
    rows = rng.permutation(len(pixels))[: len(pixels) // 5]
    noisy = with_noise(pixels[rows], np.full(len(rows), 255 * l2), 0, 255, rng)
    right = _labels_only(_resnet50(bench))(noisy) == labels[rows]
    return {"noise_accuracy": float(right.mean()), "mean_l2": l2, "queries": len(rows)}


def run(bench: Bench) -> None:
    if not bench.data:
        return
    for seed, (name, limit) in product(range(bench.size(3, 1)), LIMITS.items()):
        measure = partial(_measure, bench, name, limit, seed)
        bench.cell(f"robustness/{name}/{limit}/seed-{seed}", measure)
    bench.cell(
        "robustness/resnet50/noise", partial(_under_noise, bench, published.EDITS["resnet50"][2])
    )

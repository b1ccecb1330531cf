"""MNIST digits with required attributes: brightness and thickness."""

from functools import cache, partial
from typing import Any

import numpy as np
import torch
from scipy import linalg, ndimage
from torch import nn

import inbounds
from benchmarks.bench import Bench
from benchmarks.peers import baselines, published
from benchmarks.problems import classifiers
from inbounds.files.images import Images, contact_sheet, read_idx, read_images

FM_RE_BUDGETS = {  # the last is about what an hour on one thread allows, stage one included
    "brightness": [20_000, 200_000, 2_000_000],
    "thickness": [20_000, 200_000, 2_000_000, 6_000_000],
}
PICTURED = ["auto-unscreened/seed-0", "fm-re/2000000"]


def is_bright(images: np.ndarray) -> np.ndarray:
    return (images >= 128).sum((1, 2, 3)) > 100


def is_medium_thick(images: np.ndarray) -> np.ndarray:
    thickness = np.array([ndimage.distance_transform_edt(image[0] > 128).max() for image in images])
    return (thickness > 2) & (thickness < 3)


CHECKS = {"brightness": is_bright, "thickness": is_medium_thick}


@cache
def mnist(bench: Bench, split: str) -> Images:
    folder, rows = bench.data / "mnist", slice(bench.size(None, 400))
    pixels = read_images(folder / f"{split}-images-idx3-ubyte.gz").pixels
    return Images(pixels[rows], read_idx(folder / f"{split}-labels-idx1-ubyte.gz")[rows])


@cache
def lenet(bench: Bench, name: str = "lenet5") -> nn.Sequential:
    torch.manual_seed(name != "lenet5")
    return classifiers.trained(
        classifiers.lenet5(),
        bench.cache / f"{name}.safetensors",
        *mnist(bench, "train"),
        bench.size(45, 2),
    )


@cache
def subset(bench: Bench, name: str, split: str) -> Images:
    pixels, labels = mnist(bench, split)
    passes = CHECKS[name](pixels)
    return Images(pixels[passes], labels[passes])


def frechet_distance(a: np.ndarray, b: np.ndarray) -> float:
    first, second = np.cov(a, rowvar=False), np.cov(b, rowvar=False)
    shared = np.sqrt(linalg.eigvals(first @ second).real.clip(0)).sum()
    return float(np.square(a.mean(0) - b.mean(0)).sum() + np.trace(first + second) - 2 * shared)


def _score(bench: Bench, name: str, samples: np.ndarray) -> dict[str, Any]:
    """FID is against the held-out test digits that pass the check."""
    net, valid = lenet(bench), CHECKS[name](samples)
    made, real = (
        classifiers.outputs(net[:-1], each).double().numpy()
        for each in (samples, subset(bench, name, "t10k").pixels)
    )
    confidence, classes = classifiers.outputs(net, samples).softmax(1).max(1)
    shares = [
        np.bincount(each, minlength=10) / len(each)
        for each in (classes.numpy(), subset(bench, name, "train").labels)
    ]
    return {
        "violations": float(1 - valid.mean()),
        "fid": frechet_distance(made, real),
        "confident": float((confidence >= 0.9).float().mean()),
        "class_gap": float(np.abs(shares[0] - shares[1]).max()),
        "classes": int((shares[0] > 0).sum()),
        "samples": len(samples),
    }


def _brighten(x: torch.Tensor) -> torch.Tensor:
    """The projection: lift the 101 brightest pixels to at least 128."""
    flat = x.flatten(1)
    top = flat.topk(101, dim=1)
    return flat.scatter(1, top.indices, top.values.clamp(min=0.005)).view_as(x)


def _fit(
    bench: Bench, name: str, key: str, screen: bool = True, seed: int = 0, **options: Any
) -> tuple[inbounds.Model, float]:
    """Each seed has a plain flow of its own."""
    data = subset(bench, name, "train").pixels
    fit = partial(inbounds.fit, data, seed=seed, progress=False, settings=bench.settings())
    plain, first = bench.fitted(f"mnist-{name}-plain-{seed}", fit)
    if key == "plain":
        return plain, first
    options |= bench.size({}, {"max_queries": 300}) | {"settings": bench.settings(screen=screen)}
    model, second = bench.fitted(
        f"mnist-{name}-{key}", partial(fit, CHECKS[name], base=plain, **options)
    )
    return model, first + second


@cache
def _plain_pool(bench: Bench, name: str, n: int, seed: int, flow_seed: int = 0) -> np.ndarray:
    return _fit(bench, name, "plain", seed=flow_seed)[0].sample(n, seed)


def _row(bench: Bench, name: str, row: str) -> dict[str, Any]:
    n, seed, queries = bench.size(3_000, 40), int(row.partition("seed-")[2] or 0), 0
    model, seconds = _fit(bench, name, "plain", seed=seed)
    if row == "fm":
        samples = _plain_pool(bench, name, n, 1)
    elif row == "fm-rejection":
        samples, pools = _plain_pool(bench, name, n, 1)[:0], [_plain_pool(bench, name, n, 1)]
        while (passes := CHECKS[name](np.concatenate(pools))).sum() < n and not bench.quick:
            pools.append(_plain_pool(bench, name, n // 10, len(pools) + 1))
        queries = int(np.searchsorted(np.cumsum(passes), n)) + 1
        samples = np.concatenate(pools)[passes | bench.quick][:n]
    elif row == "pdm":
        net, sigmas = model._sampler.flow.plain, np.geomspace(8, 0.05, bench.size(20, 2)).repeat(2)
        with torch.no_grad():
            noise = torch.randn(n, 1, 28, 28).split(32)
            states = [baselines.langevin(net, x, _brighten, sigmas) for x in noise]
        samples = model._sampler.schema.batch(model._sampler.decode(torch.cat(states)))
    else:
        method, _, detail = row.partition("/")
        number, aim = int(detail.removeprefix("seed-") or 0), {"target": published.DIGITS[name] / 2}
        options = {
            "auto": {"max_queries": 20_000, "target": 0.002},
            "auto-unscreened": aim | {"max_queries": 500_000, "screen": False, "seed": seed},
            "fm-re": aim | {"max_queries": number, "method": "fm-re"},
        }[method]
        model, seconds = _fit(bench, name, method + detail, **options)
        samples, queries = model.sample(n, 1), model.queries
    if row in PICTURED:
        bench.results.mkdir(parents=True, exist_ok=True)
        contact_sheet(samples[:120], ~CHECKS[name](samples[:120]), 20).save(
            bench.results / f"{name}-{row.split('/')[0]}.png"
        )
    # LeNet-5 is trained by the clock, so each row keeps the yardstick that its own copy gives.
    plain = _score(bench, name, _plain_pool(bench, name, n, 1, seed))
    cost = {"queries": queries, "seconds": seconds}
    return (
        _score(bench, name, samples)
        | {"plain_fid": plain["fid"], "plain": plain["violations"]}
        | cost
    )


def run(bench: Bench) -> None:
    if not bench.data:
        return
    for name in CHECKS:
        for row in [
            "fm",
            "fm-rejection",
            "auto",
            "auto-unscreened/seed-0",
            *(f"fm-re/{budget}" for budget in FM_RE_BUDGETS[name][: bench.size(None, 1)]),
            *["pdm"] * (name == "brightness"),
        ]:
            bench.cell(f"digits/{name}/{row}", partial(_row, bench, name, row))

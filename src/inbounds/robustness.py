"""How easily small learned edits fool an image classifier that gives only labels."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from inbounds.domain.schema import IMAGE_AXES, as_array
from inbounds.errors import CheckerError, InboundsError, whole_number
from inbounds.generator.editing.held_out import HeldOut
from inbounds.generator.editing.robustness_report import Robustness
from inbounds.generator.evaluation.certificate import percent
from inbounds.settings import Editing
from inbounds.trials.manifest import read_manifest
from inbounds.verbs import fit

Classifier = Callable[[Any], Any]
LEAST_IMAGES = 50
CURVE_POINTS, CURVE_SHARE = 3, 0.25  # smaller edits to try, and the most of the queries for that


@dataclass(frozen=True)
class _Fools:
    classify: Classifier

    def __call__(self, images: Any, labels: np.ndarray) -> np.ndarray:
        answers = as_array(self.classify(images))
        if answers.shape != labels.shape or (
            answers.dtype.kind == "f" and (answers % 1 != 0).any()
        ):
            raise CheckerError(
                f"The classifier returned {answers.dtype} of shape {answers.shape} for {len(labels)} "
                "images. It must return one label each; take argmax of scores."
            )
        if (answers.dtype.kind in "biuf") == (labels.dtype.kind in "biuf"):
            return np.asarray(answers != labels)
        return np.asarray(answers.astype(str) != labels.astype(str))  # such as folders named 0 to 9


def _typed(pixels: np.ndarray, like: np.ndarray) -> np.ndarray:
    return (pixels if like.dtype.kind == "f" else pixels.round()).astype(like.dtype)


def with_noise(
    images: np.ndarray, lengths: np.ndarray, low: float, high: float, rng: np.random.Generator
) -> np.ndarray:
    """`images` with Gaussian noise whose ℓ₂ is `lengths` once the pixels are clipped."""
    noise, scale = rng.normal(size=images.shape), np.ones(len(images))
    for _ in range(12):
        noisy = (images + scale[:, None, None, None] * noise).clip(low, high)
        scale *= lengths / np.linalg.norm((noisy - images).reshape(len(images), -1), axis=1).clip(
            1e-9
        )
    return _typed(noisy, images)


class _Point(NamedTuple):
    """Of the curve: the edits scaled to a mean `l2`, and the originals with noise of that size."""

    l2: float
    edited: np.ndarray
    noisy: np.ndarray


def _points(
    originals: np.ndarray,
    edits: np.ndarray,
    count: int,
    pixel_range: tuple[float, float],
    rng: np.random.Generator,
) -> Iterator[_Point]:
    (low, high), moves = pixel_range, edits.astype(float) - originals
    for scale in np.arange(1, count + 1) / count:
        scaled = edits if scale == 1 else _typed(originals + scale * moves, originals)
        lengths = np.linalg.norm((scaled.astype(float) - originals).reshape(len(edits), -1), axis=1)
        noisy = with_noise(originals, lengths, low, high, rng)
        yield _Point(float(lengths.mean() / (high - low)), scaled, noisy)


def _curve(tested: HeldOut, points: list[_Point], most_queries: int) -> list[dict[str, float]]:
    """The whole edits are measured first. Smaller ones give way to what a resumed run has spent."""
    curve: list[dict[str, float]] = []
    for l2, edited, noisy in reversed(points):
        cost = tested.cost(edited) + tested.cost(noisy)
        if not cost or (excess := tested.queries + cost - most_queries) <= 0:
            curve.insert(
                0, {"l2": l2, "edited": tested.accuracy(edited), "noise": tested.accuracy(noisy)}
            )
        elif not curve:
            raise InboundsError(
                "The edits differ from those that the run folder has tested, as they may on another "
                f"machine. To test them, raise max_queries by at least {excess:,}."
            )
    return curve


def _refuse_other_labels(accuracy: float, labels: np.ndarray) -> None:
    if accuracy < min(0.55, 1.2 / len(np.unique(labels))):
        raise InboundsError(
            f"The classifier is right on only {percent(accuracy)} of the clean images. Check "
            f"that it returns labels like {labels[0]!r}."
        )


def _share_in_mean(moves: np.ndarray) -> float:
    return float(np.square(moves.mean(0)).sum() * len(moves) / max(np.square(moves).sum(), 1e-12))


def measure_robustness(
    images: Any,
    labels: Any,
    classify: Classifier,
    *,
    max_l2: float | None = None,
    second: Classifier | None = None,
    max_queries: int = 50_000,
    seed: int = 0,
    **options: Any,
) -> Robustness:
    """Learn edits that change `classify`'s answer on 80 % of `images`, and try them on the rest.

    Args:
        images: A test set of shape (n, c, h, w), as an array or a tensor.
        labels: The true label of each image.
        classify: Takes a batch like `images` and returns one label each.
        max_l2: The largest mean ℓ₂ of an edit; by default 0.1 for each pixel value, in the root mean square.
        second: An independently trained classifier to show the same edits to.
        max_queries: A hard cap on the images shown to `classify`.
        seed: For the split, the fit and the edits.
        options: Passed on to `fit`, such as `time_limit` or `settings`. With `run_dir`, a run that
            was stopped goes on from the answers that it has.
    """
    pixels, truth, rng = as_array(images), as_array(labels), np.random.default_rng(seed)
    if (
        pixels.ndim != 1 + IMAGE_AXES
        or truth.shape != pixels.shape[:1]
        or len(pixels) < LEAST_IMAGES
    ):
        raise InboundsError(
            f"Give at least {LEAST_IMAGES} images of shape (n, c, h, w) and n labels, not {pixels.shape} "
            f"and {truth.shape}."
        )
    test, learn = np.split(rng.permutation(len(pixels)), [len(pixels) // 5])
    max_queries = whole_number("max_queries", max_queries, 3 * len(test) + 100)

    def as_given(array: np.ndarray) -> Any:
        return (
            torch.tensor(array).to(images.dtype)
            if isinstance(images, torch.Tensor)
            else array.copy()
        )

    originals, run_dir = pixels[test], options.get("run_dir")
    tested = HeldOut(_Fools(classify), truth[test], as_given, run_dir)
    spare = max(0, max_queries - 3 * len(test) - tested.spent_before(max_queries))
    # A small budget buys fewer points of the curve.
    per_point = 2 * len(test)
    points = min(CURVE_POINTS, int(CURVE_SHARE * spare) // per_point)
    # A folder that is in use has passed this test, and `fit` may yet refuse it.
    if not (run_dir and read_manifest(Path(run_dir))):
        _refuse_other_labels(tested.accuracy(originals), truth)
    options.setdefault("target", 0.02)
    editing = Editing(
        labels=truth[learn], max_change=max_l2 or 0.1 * pixels[0].size ** 0.5, exclusive=True
    )
    model = fit(
        as_given(pixels[learn]),
        _Fools(classify),
        edit=editing,
        max_queries=spare - points * per_point,
        seed=seed,
        **options,
    )
    clean = tested.accuracy(originals)
    edits = as_array(model.edit(as_given(originals), seed))
    layout = model._sampler.encoding.layout
    sizes = list(_points(originals, edits, points + 1, (layout["low"], layout["high"]), rng))
    curve = [{"l2": 0.0, "edited": clean, "noise": clean}]
    curve += _curve(tested, sizes, max_queries - model.queries)
    # Nothing tests that the second classifier is still the same, so its answers are not kept.
    other = None if second is None else HeldOut(_Fools(second), truth[test], as_given, None)
    return Robustness(
        clean_accuracy=clean,
        edited_accuracy=curve[-1]["edited"],
        noise_accuracy=curve[-1]["noise"],
        second_clean_accuracy=other.accuracy(originals) if other else None,
        second_edited_accuracy=other.accuracy(edits) if other else None,
        mean_l2=curve[-1]["l2"],
        queries=model.queries + tested.queries,
        originals=originals,
        edits=edits,
        fooled=tested.fooled(edits),
        model=model,
        curve=curve,
        shared=_share_in_mean(edits.astype(float) - originals),
    )

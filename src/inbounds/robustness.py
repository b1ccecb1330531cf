"""How easily small learned edits fool an image classifier that gives only labels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from inbounds.domain.schema import IMAGE_AXES, as_array
from inbounds.errors import CheckerError, InboundsError, whole_number
from inbounds.generator.editing.robustness_report import Robustness
from inbounds.generator.evaluation.certificate import percent
from inbounds.settings import Editing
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


def _like_noise(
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
        options: Passed on to `fit`, such as `time_limit`, `run_dir` or `settings`.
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
    spare = whole_number("max_queries", max_queries, 3 * len(test) + 100) - 3 * len(test)
    # A small budget buys fewer points of the curve.
    per_point = 2 * len(test)
    points = min(CURVE_POINTS, int(CURVE_SHARE * spare) // per_point)

    def as_given(array: np.ndarray) -> Any:
        return (
            torch.tensor(array).to(images.dtype)
            if isinstance(images, torch.Tensor)
            else array.copy()
        )

    def fooled(classifier: Classifier, array: np.ndarray) -> np.ndarray:
        parts = np.array_split(np.arange(len(test)), -(-len(test) // 256))
        try:
            return np.concatenate(
                [_Fools(classifier)(as_given(array[part]), truth[test][part]) for part in parts]
            )
        except InboundsError:
            raise
        except Exception as error:
            raise CheckerError(
                f"The classifier raised {error!r} on a batch of shape (n, {str(array.shape[1:])[1:]}."
            ) from error

    clean = 1 - fooled(classify, pixels[test]).mean()
    if clean < min(0.55, 1.2 / len(np.unique(truth))):
        raise InboundsError(
            f"The classifier is right on only {percent(clean)} of the clean images. Check "
            f"that it returns labels like {truth[0]!r}."
        )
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
    # A resumed run may have spent more.
    points = min(points, max(0, spare - model.queries) // per_point)
    originals, edits = pixels[test], as_array(model.edit(as_given(pixels[test]), seed))
    low, high = model._sampler.encoding.layout["low"], model._sampler.encoding.layout["high"]
    moves = edits.astype(float) - originals
    curve = [{"l2": 0.0, "edited": float(clean), "noise": float(clean)}]
    for scale in np.arange(1, points + 2) / (points + 1):
        scaled = _typed(originals + scale * moves, originals)
        lengths = np.linalg.norm((scaled.astype(float) - originals).reshape(len(test), -1), axis=1)
        wrong, noisy = fooled(classify, scaled), _like_noise(originals, lengths, low, high, rng)
        curve.append(
            {
                "l2": float(lengths.mean() / (high - low)),
                "edited": float(1 - wrong.mean()),
                "noise": float(1 - fooled(classify, noisy).mean()),
            }
        )
    return Robustness(
        clean_accuracy=float(clean),
        edited_accuracy=curve[-1]["edited"],
        noise_accuracy=curve[-1]["noise"],
        second_clean_accuracy=None
        if second is None
        else float(1 - fooled(second, originals).mean()),
        second_edited_accuracy=None if second is None else float(1 - fooled(second, edits).mean()),
        mean_l2=curve[-1]["l2"],
        queries=model.queries + 3 * len(test) + points * per_point,
        originals=originals,
        edits=edits,
        fooled=wrong,
        model=model,
        curve=curve,
        shared=float(
            np.square(moves.mean(0)).sum() * len(test) / max(np.square(moves).sum(), 1e-12)
        ),
    )

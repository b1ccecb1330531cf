"""How easily small learned edits fool an image classifier that gives only labels."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from PIL import Image

from inbounds.data.schema import as_array
from inbounds.errors import CheckerError, InboundsError, whole_number
from inbounds.evaluation.certificate import percent
from inbounds.evaluation.pictures import enlarged
from inbounds.evaluation.report import Page, render
from inbounds.files.images import as_bytes, contact_sheet
from inbounds.fitting.fit import fit
from inbounds.model import Model
from inbounds.settings import Editing

Classifier = Callable[[Any], Any]


@dataclass(frozen=True)
class Robustness(Page):
    """Accuracies on held-out images, each edited once. ℓ₂ counts pixels as spanning [0, 1].

    `queries` are all the images shown to the classifier, in fitting and in measuring.
    """

    clean_accuracy: float
    edited_accuracy: float
    noise_accuracy: float
    second_clean_accuracy: float | None
    second_edited_accuracy: float | None
    mean_l2: float
    queries: int
    originals: np.ndarray = field(repr=False)
    edits: np.ndarray = field(repr=False)
    fooled: np.ndarray = field(repr=False)
    model: Model = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Every figure, as JSON values."""
        figures = {k: v for k, v in vars(self).items() if not isinstance(v, np.ndarray | Model)}
        return figures | {"held_out": len(self.edits)}

    def pairs(self, count: int = 32) -> Image.Image:
        """Each original, its edit and their difference; a red frame marks a wrong label."""
        before, after = np.split(
            as_bytes(np.concatenate([self.originals[:count], self.edits[:count]])), 2
        )
        difference = (128 + after.astype(int) - before).clip(0, 255).astype(np.uint8)
        marked = np.outer(self.fooled[:count], [0, 1, 0]).ravel()
        return contact_sheet(
            np.stack([before, after, difference], 1).reshape(-1, *before.shape[1:]), marked, 12
        )

    def _verdicts(self) -> list[tuple[str, str, str]]:
        found = [
            (
                "poor" if self.edited_accuracy < self.clean_accuracy / 2 else "none",
                f"Accuracy falls from {percent(self.clean_accuracy)} to {percent(self.edited_accuracy)}",
                f"That is on {len(self.edits):,} held-out images, at a mean ℓ₂ of {self.mean_l2:.2f}, after "
                f"{self.queries:,} queries. A stronger attack may do better, so this does not "
                "certify robustness.",
            ),
            (
                "none",
                f"Under Gaussian noise it is {percent(self.noise_accuracy)}",
                "The noise has each edit's ℓ₂, after clipping.",
            ),
        ]
        if self.second_clean_accuracy is not None and self.second_edited_accuracy is not None:
            heading = (
                f"The second classifier falls from {percent(self.second_clean_accuracy)} to "
                f"{percent(self.second_edited_accuracy)}"
            )
            text = (
                "An edit that it still gets right has probably kept its class. One that fools both may "
                "have changed the class, or may use a weakness that the two share; look at the pairs."
            )
            found.append(("none", heading, text))
        return found

    def to_html(self) -> str:
        caption = (
            "Original, edit and difference. A red frame marks an edit that gets the wrong label."
        )
        return render(
            "Robustness of the classifier",
            self._verdicts(),
            {},
            [("Edits", caption, enlarged(self.pairs()))],
            self.model.notes,
        )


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
    return (noisy if images.dtype.kind == "f" else noisy.round()).astype(images.dtype)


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
    if pixels.ndim != 4 or truth.shape != pixels.shape[:1] or len(pixels) < 50:
        raise InboundsError(
            f"Give at least 50 images of shape (n, c, h, w) and n labels, not {pixels.shape} "
            f"and {truth.shape}."
        )
    test, learn = np.split(rng.permutation(len(pixels)), [len(pixels) // 5])
    spare = whole_number("max_queries", max_queries, 3 * len(test) + 100) - 3 * len(test)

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
        max_queries=spare,
        seed=seed,
        **options,
    )
    originals, edits = pixels[test], as_array(model.edit(as_given(pixels[test]), seed))
    low, high = model._sampler.encoding.layout["low"], model._sampler.encoding.layout["high"]
    lengths = np.linalg.norm((edits.astype(float) - originals).reshape(len(test), -1), axis=1)
    wrong = fooled(classify, edits)
    return Robustness(
        clean_accuracy=float(clean),
        edited_accuracy=float(1 - wrong.mean()),
        noise_accuracy=float(
            1 - fooled(classify, _like_noise(originals, lengths, low, high, rng)).mean()
        ),
        second_clean_accuracy=None
        if second is None
        else float(1 - fooled(second, originals).mean()),
        second_edited_accuracy=None if second is None else float(1 - fooled(second, edits).mean()),
        mean_l2=float(lengths.mean() / (high - low)),
        queries=model.queries + 3 * len(test),
        originals=originals,
        edits=edits,
        fooled=wrong,
        model=model,
    )

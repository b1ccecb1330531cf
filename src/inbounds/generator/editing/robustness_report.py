"""The result of a robustness test, as figures, sentences and a page."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from PIL import Image

from inbounds.files.images import as_bytes, contact_sheet
from inbounds.generator.evaluation import plots
from inbounds.generator.evaluation.certificate import percent
from inbounds.generator.evaluation.pictures import enlarged
from inbounds.generator.model import Model
from inbounds.reports.pages.drawings import as_data_uri
from inbounds.reports.pages.page import Page, render

EXPLAINED = 0.75  # noise that causes this share of the fall in accuracy explains it
UNIVERSAL = 0.5  # of the edits' energy, in one pattern that they all share


@dataclass(frozen=True)
class Robustness(Page):
    """Accuracies on held-out images, each edited once. ℓ₂ counts pixels as spanning [0, 1].

    `queries` are all the images shown to the classifier, in fitting and in measuring. `curve` has
    an "l2", and the accuracy when "edited" and under "noise", for the edits scaled to each of a few
    sizes. `shared` is the share of the edits' energy that is in their mean: 1 for one fixed pattern.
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
    curve: list[dict[str, float]] = field(default_factory=list)
    shared: float = 0.0

    @property
    def noise_explains(self) -> bool:
        """Whether accuracy fell, and noise of the same size takes it most of the way."""
        fall = self.clean_accuracy - self.edited_accuracy
        return fall > 0 and self.clean_accuracy - self.noise_accuracy >= EXPLAINED * fall

    def to_dict(self) -> dict[str, Any]:
        """Every figure, as JSON values."""
        figures = {k: v for k, v in vars(self).items() if not isinstance(v, np.ndarray | Model)}
        return figures | {"held_out": len(self.edits), "noise_explains": self.noise_explains}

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

    def _curve_figure(self) -> Figure:
        figure = Figure(figsize=(6.4, 3.2), layout="constrained")
        panel, sizes = figure.subplots(), [point["l2"] for point in self.curve]
        for key, name, style, colour in (
            ("edited", "Learned edits", "o-", plots.GENERATED),
            ("noise", "Gaussian noise", "s--", plots.REAL),
        ):
            panel.plot(sizes, [point[key] for point in self.curve], style, color=colour, label=name)
        panel.set(xlabel="Mean ℓ₂ of the change", ylabel="Accuracy", ylim=(-0.03, 1.03))
        panel.yaxis.set_major_formatter(PercentFormatter(1))
        panel.spines[["top", "right"]].set_visible(False)
        panel.legend(frameon=False)
        return figure

    def _noise_verdict(self) -> tuple[str, str, str]:
        accuracy = percent(self.noise_accuracy)
        if self.noise_explains:
            return (
                "poor",
                f"Noise alone explains the fall: it takes accuracy to {accuracy}",
                "Edits this large say little about the classifier. Try a smaller max_l2.",
            )
        return (
            "none",
            f"Under Gaussian noise it is {accuracy}",
            "The noise has each edit's ℓ₂, after clipping.",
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
            self._noise_verdict(),
        ]
        if self.shared > UNIVERSAL:
            text = f"Their mean holds {self.shared:.0%} of their energy, whatever the image shows."
            found.append(("fair", "The edits are mostly one pattern", text))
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
        pictures = [("Edits", caption, enlarged(self.pairs()))]
        if self.curve:
            caption = "The same edits, scaled down. Edits learned for a smaller size would do more."
            curve = as_data_uri(self._curve_figure())
            pictures.insert(0, ("Accuracy against the size of the edit", caption, curve))
        return render(
            "Robustness of the classifier",
            self._verdicts(),
            {},
            pictures,
            self.model.notes,
        )

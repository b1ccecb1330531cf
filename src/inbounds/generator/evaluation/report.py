"""The result of an evaluation: as figures, as sentences and as one self-contained page."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any, Self

from inbounds.generator.evaluation.certificate import Certificate, percent
from inbounds.generator.evaluation.evaluate import Evaluation
from inbounds.generator.evaluation.figures import Figures
from inbounds.generator.evaluation.outcome import NOVEL
from inbounds.generator.evaluation.pictures import pictures
from inbounds.reports.pages.page import Page, Pictures, render

# Where a grade turns from good to fair, and from fair to poor.
GOOD_RATE, FAIR_RATE = 0.01, 0.1
GOOD_AUC, FAIR_AUC = 0.65, 0.85
FAIR_MEMORISATION = 0.5
FAR_SWD = 0.15  # in standard deviations
THIN_EDGE = 0.05  # half of the data's edge mass


@dataclass(frozen=True)
class Report(Figures, Page):
    """What `Model.evaluate` measured. A figure that could not be measured is None.

    Attributes:
        violations: Failures among fresh samples, with `.rate`, `.interval` and `.upper`.
        swd: The sliced Wasserstein distance to held-out rows, in standard deviations.
        swd_floor: The same between two real samples of that size.
        auc: Of a classifier that tells real rows from generated ones; 0.5 is ideal.
        memorisation: Distance to the nearest training row, over that of real rows; 1 is ideal.
        edge_mass: The share that is valid and as near the edge as a tenth of the data; 0.1 is ideal.
        lost_weight: Categories and clusters that lost weight: name, real share, generated share.
        rule_failures: For each rule, the failures of the plain flow and of this model.
        predictions: For each output, the surrogate's median "error" on fresh samples, and the share
            "covered" by two predicted standard deviations.
        comparison: Against the plain flow with rejection.
        queries: Checker calls in fitting.
        evaluation_queries: Checker calls in this evaluation.
    """

    _pictures: Pictures = field(repr=False, compare=False)

    @classmethod
    def of(cls, evaluation: Evaluation) -> Self:
        return cls(**vars(evaluation.figures), _pictures=partial(pictures, evaluation))

    def to_dict(self) -> dict[str, Any]:
        """Every figure, as JSON values."""
        figures = {name: value for name, value in vars(self).items() if name != "_pictures"}
        if self.comparison:
            figures["comparison"] = asdict(self.comparison) | {
                "plain": self.comparison.plain.to_dict()
            }
        return {k: v.to_dict() if isinstance(v, Certificate) else v for k, v in figures.items()}

    def _verdicts(self) -> list[tuple[str, str, str]]:
        found = [self._validity(), self._resemblance(), self._copying(), self._worth()]
        binding = sorted(self.rule_failures.items(), key=lambda item: -item[1][0])[:3]
        if self.predictions and binding[0][1][0]:
            text = "; ".join(
                f"{rule} ({before:,}, now {after:,})" for rule, (before, after) in binding if before
            )
            found.append(
                (
                    "none",
                    "The limits that bind",
                    f"Failures among {self.samples:,} of the plain flow's samples: {text}.",
                )
            )
        return found

    def _validity(self) -> tuple[str, str, str]:
        if self.violations is None:
            earlier = f" When it was fitted, {self.certificate}." if self.certificate else ""
            return "none", "Validity was not measured", f"No checker was given.{earlier}"
        rate = self.violations.rate
        grade = "good" if rate <= GOOD_RATE else "fair" if rate <= FAIR_RATE else "poor"
        text = f"{self.violations}. Fitting took {self.queries:,} checker calls."
        heading = f"Violation rate: {percent(rate)}, at most {percent(self.violations.upper)}"
        return grade, heading, text

    def _resemblance(self) -> tuple[str, str, str]:
        far = self.swd > 3 * self.swd_floor and self.swd > FAR_SWD
        if self.auc > FAIR_AUC or far:
            grade, heading = "poor", "The samples differ clearly from the data"
        elif self.auc > GOOD_AUC or self.lost_weight:
            grade, heading = "fair", "The samples resemble the data, with differences"
        else:
            grade, heading = "good", "The samples resemble the data"
        text = (
            f"A classifier tells them apart with AUC {self.auc:.2f} (0.5 is chance, 1 is always). "
            f"SWD is {self.swd:.3g}, against {self.swd_floor:.3g} between two real samples."
        )
        if self.lost_weight:
            text += f" Lost weight: {', '.join(name for name, _, _ in self.lost_weight[:4])}."
        if self.edge_mass is not None and self.edge_mass < THIN_EDGE:
            text += (
                f" The edge of the valid set is thinned: {percent(self.edge_mass)} lie there, "
                "against 10 % of the data."
            )
        return grade, heading, text

    def _copying(self) -> tuple[str, str, str]:
        ratio = self.memorisation
        if ratio is None:
            text = "The training rows are not at hand, or real rows repeat them too."
            return "none", "Copying was not measured", text
        text = (
            f"Memorisation ratio {ratio:.2f}: their distance to the nearest training row, over "
            "that of real rows."
        )
        if ratio >= NOVEL:
            return "good", "They do not copy the training rows", text
        if ratio >= FAIR_MEMORISATION:
            return "fair", "They lie close to training rows", text
        return "poor", "They copy the training rows", text

    def _worth(self) -> tuple[str, str, str]:
        versus = self.comparison
        if versus is None or self.violations is None:
            return "none", "No comparison with rejection", "That needs a checker."
        before, after = (
            "unbounded" if calls is None else f"{calls:.3f}"
            for calls in (versus.plain_calls, versus.model_calls)
        )
        text = (
            f"The plain flow fails {percent(versus.plain.rate)} of the time. Checker calls for each "
            f"valid sample: {before} with rejection, {after} with this model."
        )
        if versus.break_even is None:
            text += " If you check every sample, training never pays for itself."
            return "fair", "Plain rejection is as good", text
        if not self.queries:
            return "good", "It beats rejection", f"{text} Training took no checker calls."
        text += (
            " That is if you check every sample; if you use them unchecked, training has paid for "
            f"itself after {versus.break_even_unchecked:,}."
        )
        return "good", f"It beats rejection after {versus.break_even:,} samples", text

    def to_html(self) -> str:
        def figure(value: float | None, form: Callable[[float], str] = "{:.3g}".format) -> str:
            return "not measured" if value is None else form(value)

        violations = "not measured"
        if self.violations:
            low, high = self.violations.interval
            violations = f"{percent(self.violations.rate)} (95 % interval: {percent(low)} to {percent(high)})"
        tables = {
            "Failures by rule": [["Rule", "Plain flow", "This model"]]
            + [
                [rule, *(f"{count:,} of {self.samples:,}" for count in counts)]
                for rule, counts in self.rule_failures.items()
            ],
            "Figures": [
                ["Figure", "Measured", "Ideal"],
                ["Violation rate", violations, "0 %"],
                ["Classifier AUC", figure(self.auc), "0.5"],
                ["Sliced Wasserstein distance", figure(self.swd), figure(self.swd_floor)],
                ["Memorisation ratio", figure(self.memorisation), "1"],
                ["Edge mass", figure(self.edge_mass, percent), "10 %"],
                [
                    "Checker calls: fitting, and this report",
                    f"{self.queries:,} and {self.evaluation_queries:,}",
                    "",
                ],
                ["Rows: generated, and held out", f"{self.samples:,} and {self.held_out:,}", ""],
            ],
            "Predictions": [
                ["Output", "Median error", "Within two deviations (about 95 % is honest)"]
            ]
            + [
                [name, figure(each["error"]), percent(each["covered"])]
                for name, each in self.predictions.items()
            ],
            "Lost weight": [["Group", "Real", "Generated"]]
            + [[name, percent(a), percent(b)] for name, a, b in self.lost_weight],
        }
        return render(
            "How far to trust this model", self._verdicts(), tables, self._pictures(), self.notes
        )

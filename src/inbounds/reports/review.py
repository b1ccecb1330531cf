"""The report on one design, for a reviewer. What was run is kept apart from what was predicted."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import scipy  # whose `stats` is slow to import, and loads on first use

from inbounds.asking.job import Job
from inbounds.domain.rules.bounds import bounds
from inbounds.domain.rules.margins import inequalities, margins
from inbounds.domain.rules.rules import all_hold
from inbounds.domain.scatter import DEVIATIONS, Band, Scatter, Tolerance
from inbounds.reports.assessed import as_percent
from inbounds.reports.curve_plots import case_names, curve_plots
from inbounds.reports.pages.drawings import drawings, drawn_curves
from inbounds.reports.pages.page import Page, template
from inbounds.search.goals.assurance import modelled_builds
from inbounds.search.robust.assessor import RobustAssessor, View, assessor_of
from inbounds.search.robust.builds import CountedBuilds
from inbounds.search.settings import RELIABILITY
from inbounds.trials.curves import tightest_place
from inbounds.trials.entries import CALLED, INVALID, UNKNOWN, VALID, Source, among
from inbounds.trials.history import latest_failures
from inbounds.trials.verifications import drawn_builds
from inbounds.wording import counted, shown, shown_apart

Verdict = Literal["passes", "fails", "not verified"]
GRADES = {"passes": "good", "fails": "poor", "not verified": "fair"}
MOST_DRIVERS, MOST_FAULTS = 4, 3  # that are named


class Section(NamedTuple):
    """`basis` says what it rests on. The first line of the `table` is its header."""

    heading: str
    basis: Literal["", "run", "predicted"] = ""
    text: str = ""
    table: list[list[str]] = []  # noqa: RUF012
    pictures: list[str] = []  # noqa: RUF012


@dataclass(frozen=True)
class Review(Page):
    """What `Study.report` returns. `save("review.html")` writes one page, which also prints well.

    Attributes:
        verdict: "passes", "fails" or "not verified", by real calls alone.
        number: The design's permanent number; None if it has never been run.
    """

    verdict: Verdict
    number: int | None
    _summary: list[tuple[str, str, str]] = field(repr=False)
    _sections: list[Section] = field(repr=False)

    def _verdicts(self) -> list[tuple[str, str, str]]:
        return self._summary

    def to_html(self) -> str:
        title = f"Design {self.number}" if self.number else "A design that has not been run"
        page = template("review.html")
        return page.render(title=title, verdicts=self._summary, sections=self._sections, tables={})


def _scatter_in_words(each: Scatter) -> str:
    if not isinstance(each, Tolerance | Band):
        return each.describe()
    factor, unit = (100, " %") if each.is_relative else (1, "")
    if isinstance(each, Tolerance):
        return f"±{factor * DEVIATIONS * each.deviation:.6g}{unit}, normal, at three deviations"
    shape = "uniform" if each.is_uniform else "normal, at three deviations"
    return f"{factor * each.high:+.6g}{unit} / {factor * each.low or -0.0:+.6g}{unit}, {shape}"


class RealBuilds(NamedTuple):
    """The random builds that were `drawn`. Those that neither `passed` nor `failed` are unfinished."""

    drawn: int
    passed: int
    failed: int

    def __str__(self) -> str:
        if not self.drawn:
            return "No random build of it has been run, with these tolerances and cases."
        low = (
            scipy.stats.binomtest(self.passed, self.drawn, alternative="greater")
            .proportion_ci()
            .low
        )
        unfinished = self.drawn - self.passed - self.failed
        return (
            f"{self.passed:,} of {counted(self.drawn, 'random build')} passed the real check. "
            + f"The {unfinished:,} with no result yet count as failing. " * bool(unfinished)
            + f"So at least {as_percent(low)} of its builds pass, with 95 % confidence (Clopper–Pearson)."
        )


class Reviewer:
    """Reads a `job` that makes no call. `stale_reason` says why its results may be of another check."""

    def __init__(self, design: np.ndarray, job: Job, stale_reason: str) -> None:
        self._design, self._job, self._trials, self._stale_reason = (
            design,
            job,
            job.trials,
            stale_reason,
        )
        self._variation, self._assessor = job.problem.variation, assessor_of(job)
        self._calls, self._cases = (
            self._variation.in_every_case(design[None]),
            case_names(job.trials),
        )
        self._is_run = among(self._calls, job.trials.rows(*CALLED))
        self._failures = latest_failures(job.trials, self._calls)

    def _in_case(self, case: int) -> str:
        return f" with {self._cases[case]}" * bool(self._cases[case])

    def _faults(self) -> list[str]:
        broken = self._trials.broken(self._calls) | {
            rule.text: ~rule(self._calls) for rule in self._job.problem.rules
        }
        found = []
        for case, failure in enumerate(self._failures):
            texts = [text for text, cases in broken.items() if cases[case]]
            if failure:
                found.append(f"Its call{self._in_case(case)} failed: {failure.rstrip('.')}.")
            elif texts:
                found.append(f"It breaks {'; '.join(texts)}{self._in_case(case)}.")
        return found

    def verdict(self) -> tuple[Verdict, str]:
        assessor, trials, design = self._assessor, self._trials, self._design[None]
        if self._stale_reason:
            return (
                "not verified",
                f"Its stored results may be of another check. {self._stale_reason}",
            )
        judged = assessor.view(View.KNOWN) if isinstance(assessor, RobustAssessor) else trials
        if among(design, judged.passing())[0]:
            told = among(self._calls, trials.rows(Source.TOLD)).any()
            meaning = assessor.meaning.replace("Each", "It", 1).partition(" An aim")[0]
            return (
                "passes",
                meaning
                + " Its results were told, and not run by inbounds. Any replicates are averaged."
                * bool(told),
            )
        if (
            judged.states(design)[0] == INVALID
            or not all_hold(trials.domain.rules, self._calls).all()
        ):
            faults = self._faults()
            more = f" It fails in {len(faults) - MOST_FAULTS} more cases." * (
                len(faults) > MOST_FAULTS
            )
            return "fails", " ".join(
                faults[:MOST_FAULTS]
            ) + more or "The check, or its user, says that it is invalid."
        if not trials.domain.allows(design)[0]:
            return (
                "not verified",
                f"It is not allowed today: {'; '.join(trials.domain.objections(design[0]))}.",
            )
        if not self._is_run.any():
            return "not verified", "It has never been run."
        if lacking := int((trials.states(self._calls) == UNKNOWN).sum()):
            return (
                "not verified",
                f"It lacks a result in {lacking:,} of {counted(len(self._calls), 'case')}.",
            )
        return "not verified", "Its runs are too few to tell, through the noise."

    def design(self) -> Section:
        schema, draw = self._trials.schema, self._job.problem.description.draw
        scatter = {each.column: _scatter_in_words(each) for each in self._variation.scatter}
        cells = schema.frame(self._design[None]).astype(object).iloc[0]
        shown_columns = [
            *range(len(schema.designs.columns)),
            *(x.column for x in self._variation.uncertain),
        ]
        lines = [["Column", "Value", "Scatter"]] + [
            [
                str(cells.index[i]),
                "" if np.isnan(self._design[i]) else str(cells.iloc[i]),
                scatter.get(i, ""),
            ]
            for i in shown_columns
        ]
        names, matrix = (
            [schema.names[x.column] for x in self._variation.scatter],
            self._variation.correlations,
        )
        pairs = np.argwhere(np.triu(matrix, 1)) if matrix else ()
        text = "; ".join(f"{names[a]} and {names[b]}, {matrix[a][b]:g}" for a, b in pairs)
        pictures = drawings(draw, {"": cells[schema.designs.names]})[0] if draw else {}
        lines = lines if scatter else [line[:2] for line in lines]
        return Section(
            "The design", "", text and f"Correlations: {text}.", lines, [*pictures.values()]
        )

    def limits(self) -> Section:
        trials, specification, calls = self._trials, self._trials.specification, self._calls
        results, stored = trials.results(calls), trials.stored(calls)
        slacks, broken = specification.margins(calls, results), trials.broken(calls)
        lines = [["Limit", "Case", "Value", "Margin", "Met"]]
        for rule in specification.rules:
            own = results.select(specification.outputs_of(rule.text))
            ends = [bound.value for bound in bounds(rule)]
            for case, name in enumerate(self._cases):
                if self._failures[case] or not own.measured[case].all():
                    lines.append(
                        [
                            rule.text,
                            name,
                            "",
                            "",
                            "call failed" if self._failures[case] else "not run",
                        ]
                    )
                    continue
                values, one = [], slice(case, case + 1)
                for output, number in zip(own.names, own.outputs[case], strict=True):
                    place = tightest_place(output, specification, calls[one], stored.at(one))
                    where = place and f" at {place}"
                    named = f"{output} = " * (
                        len(own.names) > 1 or not rule.text.startswith(output)
                    )
                    values.append(f"{named}{shown_apart(number, ends)}{where}")
                slack = slacks[rule.text][case]
                margin = f"{slack.min() + 0.0:.4g}" if len(slack) else ""
                lines.append(
                    [
                        rule.text,
                        name,
                        "; ".join(values),
                        margin,
                        "NO" if broken[rule.text][case] else "yes",
                    ]
                )
        for rule in self._job.problem.rules:
            slack, met = margins(rule, calls), "yes" if rule(calls).all() else "NO"
            lines.append(
                [
                    rule.text,
                    "all",
                    "from the design",
                    f"{slack.min() + 0.0:.4g}" if slack.size else "",
                    met,
                ]
            )
        text = "A margin is in its limit's own units, and is negative where that is broken."
        if self._variation.noisy:
            text += " These are the first run of each case. The verdict rests on the mean of many."
        if not self._variation.case_columns:
            lines = [[line[0], *line[2:]] for line in lines]
        return Section("Each limit", "run", text * (len(lines) > 1), lines)

    def outputs(self) -> Section:
        if not self._is_run.any() or not (names := self._trials.number_names):
            return Section("")
        table = self._trials.results(self._calls).select(names).outputs
        lines = [
            [case, *("" if np.isnan(x) else shown(x) for x in own)]
            for case, own in zip(self._cases, table.tolist(), strict=True)
        ]
        lines = [["", *names], *lines]
        is_wide = len(names) > len(self._cases)
        return Section(
            "Every output",
            "run",
            table=list(map(list, zip(*lines, strict=True))) if is_wide else lines,
        )

    def curves(self) -> Section:
        plots = curve_plots(self._design[None], [0], self._trials)
        text = "Limits are red, and a ring marks where each is tightest." * bool(plots)
        return Section("Curves", "run", text, pictures=list(map(drawn_curves, plots)))

    def real_builds(self) -> RealBuilds:
        """Of every seed together, as those are independent."""
        calls = np.concatenate(
            [self._calls[:0], *drawn_builds(self._design, self._trials).values()]
        )
        meets_rules = all_hold(inequalities(self._job.problem.rules), calls)
        states = np.where(meets_rules, self._trials.states(calls), INVALID).reshape(
            -1, len(self._cases)
        )
        return RealBuilds(
            len(states), int((states == VALID).all(1).sum()), int((states == INVALID).any(1).sum())
        )

    def reliability(self) -> list[Section]:
        found = modelled_builds(self._design[None], self._assessor, RELIABILITY.final_builds)
        if not (builds := found.get(0)) or np.isnan((estimate := builds.estimate()).estimate):
            return [Section("Reliability", "predicted", "The calls are too few for an estimate.")]
        known = self._trials.rows(*CALLED)
        run = self._trials.is_build(known).sum()
        method = (
            "It is importance sampling in standard normal space, on Gaussian processes of the nearest of "
            f"the study's {counted(len(known), 'result')}, of which {run:,} are builds. "
            "The 95 % interval includes their uncertainty, but not a sudden failure where nothing was run."
        )
        if isinstance(builds, CountedBuilds):
            method = "It counts the builds that were run. The interval allows all others to fail, or none."
        text = (
            f"An estimated {as_percent(estimate.estimate)} of its builds pass, within "
            f"{as_percent(estimate.low)} to {as_percent(estimate.high, True)}."
        )
        lines = [["Limit", "Builds that break it", "What drives that"]]
        for limit, rate, shares in builds.causes():
            leading = [f"{k} {100 * x:.0f} %" for k, x in shares.items() if round(100 * x)][
                :MOST_DRIVERS
            ]
            lines.append(
                [
                    limit,
                    f"{float(f'{100 * rate:.2g}'):g} %",
                    ", ".join(leading) or "the design itself",
                ]
            )
        advice = (
            "Tighten the first that is named."
            if len(lines) > 1
            else "The surrogate predicts no failing build."
        )
        return [
            Section("Reliability", "predicted", f"{text} {method}"),
            Section("What drives failure", "predicted", advice, lines),
        ]

    def review(self, origin: dict[str, str], caveat: str) -> Review:
        verdict, reason = self.verdict()
        reason += caveat * (verdict == "passes")
        number = int(self._trials.numbering()(self._design[None])[0]) or None
        name = f"Design {number}" if number else "The design"
        summary = [
            (GRADES[verdict], f"{name} {'is ' * (verdict == 'not verified')}{verdict}", reason)
        ]
        sections = [self.design(), self.limits(), self.curves(), self.outputs()]
        if self._variation.scatter and not self._stale_reason:
            builds, estimated = self.real_builds(), self.reliability()
            sections += [
                Section("Builds", "run", text := str(builds)),
                *estimated,
            ]
            if verdict == "passes":
                failing = (
                    f", but {builds.failed:,} of {counted(builds.drawn, 'build')} failed"
                    * bool(builds.failed)
                )
                summary = [
                    (
                        "fair" if failing else "good",
                        f"{name} passes at its nominal values{failing}",
                        reason,
                    )
                ]
            summary.append(("none", "Builds that were run", text))
            summary.append(
                ("none", "Predicted, and not verified", estimated[0].text.partition(" It ")[0])
            )
        sections.append(
            Section("The check, and how to repeat it", table=[["", ""], *map(list, origin.items())])
        )
        is_filled = [each.text or len(each.table) > 1 or each.pictures for each in sections]
        return Review(
            verdict, number, summary, [x for x, y in zip(sections, is_filled, strict=True) if y]
        )

"""The report on one design, for a reviewer. What was run is kept apart from what was predicted."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from inbounds.asking.job import Job
from inbounds.domain.rules.bounds import bounds
from inbounds.domain.rules.margins import margins
from inbounds.domain.rules.rules import all_hold
from inbounds.reports.assessed import as_percent
from inbounds.reports.curve_plots import case_names, curve_plots
from inbounds.reports.pages.drawings import drawings, drawn_curves
from inbounds.reports.pages.page import Page, template
from inbounds.search.goals.assurance import modelled_builds
from inbounds.search.robust.assessor import RobustAssessor, View, assessor_of
from inbounds.search.robust.builds import CountedBuilds
from inbounds.search.settings import RELIABILITY
from inbounds.trials.curves import tightest_place
from inbounds.trials.entries import CALLED, INVALID, UNKNOWN, Source, among
from inbounds.trials.history import latest_failures
from inbounds.trials.verifications import BuildCounts, build_states, drawn_builds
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


def _builds_in_words(builds: BuildCounts) -> str:
    if not builds.drawn:
        return "No random build of it has been run, with these tolerances and cases."
    text = f"{builds.passed:,} of {counted(builds.drawn, 'random build')} passed the real check."
    if unfinished := builds.drawn - builds.finished:
        text += f" The {unfinished:,} with no result yet count as failing."
    least = as_percent(builds.lower_bound())
    return f"{text} So at least {least} of its builds pass, with 95 % confidence (Clopper–Pearson)."


def _heading(name: str, verdict: Verdict) -> str:
    return f"{name} is not verified" if verdict == "not verified" else f"{name} {verdict}"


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
        return f" with {self._cases[case]}" if self._cases[case] else ""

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
            reason = assessor.passing_in_words("It")
            if among(self._calls, trials.rows(Source.TOLD)).any():
                reason += (
                    " Its results were told, and not run by inbounds. Any replicates are averaged."
                )
            return "passes", reason
        breaks_a_rule = not all_hold(trials.domain.rules, self._calls).all()
        if judged.states(design)[0] == INVALID or breaks_a_rule:
            faults = self._faults() or ["The check, or its user, says that it is invalid."]
            if (more := len(faults) - MOST_FAULTS) > 0:
                faults = [*faults[:MOST_FAULTS], f"It fails in {more} more cases."]
            return "fails", " ".join(faults)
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
        scatter = {each.column: each.describe() for each in self._variation.scatter}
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
                    named = (
                        f"{output} = "
                        if len(own.names) > 1 or not rule.text.startswith(output)
                        else ""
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
        return Section("Each limit", "run", text if len(lines) > 1 else "", lines)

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
        text = "Limits are red, and a ring marks where each is tightest." if plots else ""
        return Section("Curves", "run", text, pictures=list(map(drawn_curves, plots)))

    def real_builds(self) -> BuildCounts:
        """Of every seed together, as those are independent."""
        calls = [self._calls[:0], *drawn_builds(self._design, self._trials).values()]
        return BuildCounts.of(build_states(np.concatenate(calls), self._trials))

    def reliability(self) -> tuple[str, list[Section]]:
        """The estimate in one sentence, and the sections on its method and on what drives failure."""
        found = modelled_builds(self._design[None], self._assessor, RELIABILITY.final_builds)
        if not (builds := found.get(0)) or np.isnan((estimate := builds.estimate()).estimate):
            text = "The calls are too few for an estimate."
            return text, [Section("Reliability", "predicted", text)]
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
        return text, [
            Section("Reliability", "predicted", f"{text} {method}"),
            Section("What drives failure", "predicted", advice, lines),
        ]

    def review(self, origin: dict[str, str], caveat: str) -> Review:
        verdict, reason = self.verdict()
        if verdict == "passes":
            reason += caveat
        number = int(self._trials.numbering()(self._design[None])[0]) or None
        grade = GRADES[verdict]
        heading = _heading(f"Design {number}" if number else "The design", verdict)
        sections, on_builds = [self.design(), self.limits(), self.curves(), self.outputs()], []
        if self._variation.scatter and not self._stale_reason:
            builds, (estimate, predictions) = self.real_builds(), self.reliability()
            were_run = _builds_in_words(builds)
            sections += [Section("Builds", "run", were_run), *predictions]
            on_builds = [
                ("none", "Builds that were run", were_run),
                ("none", "Predicted, and not verified", estimate),
            ]
            if verdict == "passes":
                heading += " at its nominal values"
            if verdict == "passes" and builds.failed:
                grade = "fair"
                heading += f", but {builds.failed:,} of {counted(builds.drawn, 'build')} failed"
        lines = [["", ""], *map(list, origin.items())]
        sections.append(Section("The check, and how to repeat it", table=lines))
        filled = [each for each in sections if each.text or len(each.table) > 1 or each.pictures]
        return Review(verdict, number, [(grade, heading, reason), *on_builds], filled)

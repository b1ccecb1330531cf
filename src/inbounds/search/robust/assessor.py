"""The verdict on a design that takes several calls: over its cases, its builds and its repeats."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from inbounds.asking.examples import encoding_for
from inbounds.asking.job import Job
from inbounds.search.acquisition import Forecaster
from inbounds.search.assessor import Assessor
from inbounds.search.models.learning import Learning
from inbounds.search.models.local_model import LocalModel, StepModel
from inbounds.search.robust.cases import CasePlan
from inbounds.search.robust.criterion import Criterion
from inbounds.search.robust.noise import Noise
from inbounds.search.robust.posterior import CallPosterior, models_for
from inbounds.search.robust.reliability import Reliability
from inbounds.search.robust.tail import Tail
from inbounds.search.robust.worst import WorstForecaster, WorstModel
from inbounds.search.settings import CASES, RELIABILITY
from inbounds.surrogates.predictor import Predictor
from inbounds.trials.designs import DesignTrials, Grid
from inbounds.trials.entries import INVALID, UNKNOWN, VALID, among
from inbounds.trials.trials import Trials

PROBED = 24  # of the newest designs, which show the cases that govern


class View(Enum):
    """Which designs count as passing, or as failing, while some of their verdict is in doubt."""

    KNOWN = auto()  # none
    VERIFIED = auto()  # one that a criterion doubts fails
    PROVISIONAL = auto()  # likewise, but one that only lacks cases passes
    OPEN = auto()  # every one passes that is not ruled out


class Assessment(NamedTuple):
    """At one `revision` of the trials. `by_criteria` are the verdicts that leave the cases aside."""

    revision: int
    grid: Grid
    by_criteria: np.ndarray
    objections: dict[str, np.ndarray]
    figures: pd.DataFrame
    views: dict[View, DesignTrials]


def _together(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.where((second == VALID) | (first == INVALID), first, second)


class RobustAssessor(Assessor):
    def __init__(self, learning: Learning, job: Job) -> None:
        super().__init__(learning, job)
        problem, self.variation = job.problem, job.problem.variation
        self.criteria: list[Criterion] = [Noise(job.trials)] if self.variation.noisy else []
        if share := problem.question.reliability:
            self.criteria.append(Reliability(share, job.trials, job.oracle.rounding, job.seed))
        self._caution = sum(each.caution for each in self.criteria)
        self._assessment: Assessment | None = None
        self._model: LocalModel | None = None
        self._modelled_at = 0

    def assessed(self) -> Assessment:
        job, revision = self.job, self.job.trials.revision
        if self._assessment and self._assessment.revision == revision:
            return self._assessment
        grid, objections, models = Grid.of(job.trials), {}, []
        for criterion in self.criteria:
            grid = criterion.candidates(grid)
        alive, figures = np.flatnonzero(grid.verdicts != INVALID), [super().figures(grid.designs)]
        if self.criteria:
            found = models_for(grid.designs[alive], self.new_local_learning())
            models = [(alive[places], model) for places, model in found]
        verdicts = np.where(among(grid.designs, job.problem.invalid), INVALID, VALID)
        for criterion in self.criteria:
            grid, own, table = criterion.judge(grid, models)
            verdicts = _together(verdicts, own)
            objections[criterion.objection] = (own != VALID) & (grid.verdicts != INVALID)
            figures.append(table)
        self._assessment = Assessment(
            revision, grid, verdicts, objections, pd.concat(figures, axis=1), {}
        )
        return self._assessment

    def refresh(self) -> None:
        for criterion in self.criteria:
            if criterion.forget():
                self._assessment = None

    def view(self, view: View) -> DesignTrials:
        _, grid, by_criteria, objections, figures, views = self.assessed()
        if view not in views:
            if view in (View.VERIFIED, View.PROVISIONAL):
                by_criteria = np.where(by_criteria == VALID, VALID, INVALID)
            verdicts, costs = _together(grid.verdicts, by_criteria), None
            if view in (View.PROVISIONAL, View.OPEN):
                verdicts = np.where(self._is_doomed(grid) | (verdicts == INVALID), INVALID, VALID)
                costs = self._costs(grid)
            views[view] = DesignTrials(self.job.trials, grid, verdicts, objections, figures, costs)
        return views[view]

    @property
    def trials(self) -> DesignTrials:
        return self.view(View.VERIFIED)

    def as_last_judged(self) -> Trials | None:
        return self._assessment and self._assessment.views.get(View.VERIFIED)

    @property
    def provisional(self) -> Trials:
        return self.view(View.PROVISIONAL)

    def passing_in_words(self, subject: str) -> str:
        count = len(self.variation.cases)
        where = {1: "", 2: " in both cases"}.get(count, f" in all {count:,} cases")
        verb = "was run on" if self.variation.noisy else "passed"
        own = f"{subject} {verb} the real check{where}."
        return " ".join([own, *(each.meaning for each in self.criteria)])

    @property
    def meaning(self) -> str:
        if not (weights := self.variation.case_weights):
            return super().meaning
        mean = "weighted mean" if len(set(weights)) > 1 else "mean"
        return f"{super().meaning} An aim is its {mean} over the cases."

    def figures(self, designs: np.ndarray) -> pd.DataFrame:
        return self.trials.figures(designs)

    def unasked(self, designs: np.ndarray) -> np.ndarray:
        requests, designs = self.job.oracle.requests, self.trials.unknown(designs)
        designs = self.trials.unknown(self.job.oracle.rounding.designs(designs))
        designs = designs[self.job.problem.domain.allows(designs)]
        return (
            designs[~among(designs, self.variation.designs(requests.rows))] if requests else designs
        )

    def _fitted(self, designs: np.ndarray) -> LocalModel | None:
        self._model, self._modelled_at = self.local.around(designs), self.job.trials.revision
        return self._model

    def _recent_model(self, designs: np.ndarray) -> LocalModel | None:
        """It only puts cases in order, so it may lag a little while calls pass."""
        if not len(designs):
            return None
        trials = self.job.trials
        age = trials.revision - self._modelled_at
        is_recent = age <= max(len(self.variation.cases), self._modelled_at // 10)
        is_recent &= not age or bool(trials.entries()[1][-age:].all())
        return self._model if self._model and is_recent else self._fitted(designs)

    def _costs(self, grid: Grid) -> np.ndarray | None:
        """Those of the cases that a design lacks are expected, and moved by the error in the others."""
        specification = self.job.problem.specification
        calls = self.variation.in_every_case(grid.designs)
        waiting = grid.designs[grid.verdicts == UNKNOWN]
        if not specification.aims or not (model := self._recent_model(waiting)):
            return None
        known = grid.by_case(specification.costs(calls, grid.results))
        expected, is_run = (
            grid.by_case(model.expect(calls).costs.max(1)),
            (grid.runs > 0)[..., None],
        )
        with np.errstate(invalid="ignore"):
            errors = np.nan_to_num(np.where(is_run, known - expected, 0))
        return np.where(
            is_run, known, expected + errors.sum(1, keepdims=True) / is_run.sum(1)[:, None]
        )

    def _risks(self, designs: np.ndarray) -> np.ndarray:
        """(designs, cases): the chance to fail, which is a half where nothing is known."""
        calls = self.variation.in_every_case(designs)
        shape = (len(designs), len(self.variation.cases))
        if shape[1] > 1 and (model := self._recent_model(designs)):
            return 1 - CallPosterior.of(model, calls).passes().reshape(shape).clip(0, 1)
        if shape[1] > 1 and (predictor := self.learning.latest):
            return expit(-predictor.score(calls)).reshape(shape)
        return np.full(shape, 0.5)

    def _is_doomed(self, grid: Grid) -> np.ndarray:
        """Which designs would almost surely fail a case that they lack. The user's own are run anyway."""
        is_waiting, is_doomed = grid.verdicts == UNKNOWN, np.zeros(len(grid.designs), dtype=bool)
        if (originals := self.job.problem.domain.originals) is not None:
            is_waiting &= ~among(grid.designs, originals)
        if self.job.problem.has_outputs and is_waiting.any():
            risks = self._risks(grid.designs[is_waiting]) * (grid.states[is_waiting] == UNKNOWN)
            is_doomed[is_waiting] = risks.max(1) > CASES.doomed_risk
        return is_doomed

    def case_plan(self, designs: np.ndarray) -> CasePlan:
        return CasePlan.of(designs, self._risks(designs), self.assessed().grid, self.variation)

    def _tail(self, model: LocalModel, design: np.ndarray) -> Tail | None:
        return next(filter(None, (each.tail(model, design) for each in self.criteria)), None)

    def around(self, design: np.ndarray) -> StepModel | None:
        if not (model := self._fitted(design[None])):
            return None
        stride = max((each.stride for each in self.criteria), default=0)
        return WorstModel(model, self.variation, self._caution, stride, self._tail(model, design))

    def forecaster(self, predictor: Predictor) -> Forecaster:
        grid = self.assessed().grid
        own, count = Forecaster(predictor, self.job.problem.specification), grid.runs.shape[1]
        cases, tail, is_alive = np.arange(count), None, grid.verdicts != INVALID
        if count > 1 and len(grid.designs) and not self.variation.case_weights:
            calls = self.variation.in_every_case(grid.designs[-PROBED:])
            worst = [-own.limit_logits(calls), own.forecast(calls).median_costs]
            cases = np.unique(np.hstack(worst).reshape(len(calls) // count, count, -1).argmax(1))
        newest = grid.designs[is_alive][-1:] if is_alive.any() else grid.designs[-1:]
        if self.criteria and (model := self._recent_model(newest)):
            tail = self._tail(model, newest[0])
            tail = tail and tail.nearest(RELIABILITY.global_pairs)
        return WorstForecaster(
            predictor, own.specification, self.variation, self._caution, cases, tail
        )


def assessor_for(learning: Learning, job: Job) -> Assessor:
    return (RobustAssessor if job.problem.is_robust else Assessor)(learning, job)


def assessor_of(job: Job) -> Assessor:
    """For reading the trials, with no search."""
    return assessor_for(Learning.eager(job, encoding_for(job)), job)

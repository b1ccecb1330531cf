"""Keeping a surrogate up to date with the trials."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from inbounds.asking.job import Job
from inbounds.domain.encodings.encoding import Encoding
from inbounds.surrogates.cheap.fusion import MOST_PAIRS
from inbounds.surrogates.cheap.guide import Guide
from inbounds.surrogates.kinds import learner_for
from inbounds.surrogates.outputs.learner import LEAST_ROWS
from inbounds.surrogates.predictor import Predictor
from inbounds.surrogates.surrogate import CheapEvidence, Effort, Evidence, LearningTask
from inbounds.training.run import seed_for, seeded
from inbounds.trials.entries import CALLED, Results
from inbounds.trials.specification import Specification


def task_of(job: Job, encoding: Encoding) -> LearningTask:
    """Learning every output, and no aim."""
    problem = job.problem
    specification: Specification = problem.specification
    if problem.has_outputs:
        specification = Specification(specification.texts, problem.schema, axes=specification.axes)
    return LearningTask(
        run=job,
        schema=problem.schema,
        encoding=encoding,
        examples=problem.values,
        valid=problem.schema.no_values(),
        earlier=Results.of(problem.earlier),
        specification=specification,
        # A laboratory's other columns are kept, but not learned until a rule names them.
        outputs=[*problem.earlier] if job.exchange and problem.is_ask_tell else None,
        divides_curves=not problem.variation.noisy,
    )


class Learning:
    """Trials that have grown by less than the share `news` are not worth learning from again."""

    def __init__(self, task: LearningTask, job: Job, news: float = 0.08) -> None:
        self.task, self.learner, self._job, self._news = task, learner_for(task), job, news
        self.guide = Guide(job.cheap, task, job.trials)
        self.latest: Predictor | None = None
        self._cheap_rows_seen = 0
        self._answers_seen = 0

    @classmethod
    def eager(cls, job: Job, encoding: Encoding) -> "Learning":
        """For a search that hangs on each answer. It learns any aims too, and no output that is not named."""
        wanted = job.problem.specification
        task = replace(task_of(job, encoding), specification=wanted, outputs=[])
        return cls(task, job, news=0.01)

    @property
    def answers(self) -> int:
        return len(self._job.trials.rows())

    def _evidence(self) -> Evidence:
        trials = self._job.trials
        # A row that the user merely says is invalid tells nothing of any output.
        with trials.lock:
            values = trials.rows(*CALLED) if self._job.problem.has_outputs else trials.rows()
            inputs = self._job.problem.variation.unrepeated(values)
            evidence = Evidence(inputs, trials.states(values), trials.results(values))
        if not len(rows := self.guide.rows):
            return evidence
        rows = self.guide.subsample(rows, inputs[-MOST_PAIRS:])
        return evidence._replace(
            cheap=CheapEvidence(rows, self.guide.results(rows), self.guide.inputs)
        )

    @property
    def revision(self) -> tuple[int, int]:
        """It changes with each answer, real or cheap."""
        return self._job.trials.revision, len(self._job.cheap.rows)

    def first_calls(self, usual: int = LEAST_ROWS) -> int:
        """The real calls that a first surrogate needs, in place of the `usual` number."""
        return self.guide.first_calls(usual)

    @property
    def has_news(self) -> bool:
        growth = 1 + self._news
        return (
            self.answers > growth * self._answers_seen
            or len(self.guide.rows) > growth * self._cheap_rows_seen
        )

    def predictor(self, effort: Effort | None = None) -> Predictor | None:
        """None while there is too little to learn from. By default the effort suits the check's cost."""
        answers, job = self.answers, self._job
        if self.latest is None or effort == Effort.FINAL or self.has_news:
            with seeded(seed_for(job.seed, "lesson", answers)):
                surrogate = self.learner.learn(self._evidence(), effort or job.pacing.effort)
            self.latest = (
                Predictor(surrogate, self.task.encoding, job.device) if surrogate else None
            )
            self._answers_seen, self._cheap_rows_seen = answers, len(self.guide.rows)
        return self.latest

    def places(self, values: np.ndarray) -> np.ndarray:
        """Points between which distances are meaningful."""
        return self.task.encoding.places(values)


def predictions(learning: Learning, job: Job, batch: np.ndarray) -> pd.DataFrame:
    """With no columns while there is too little to learn from."""
    if not job.problem.schema.columns or not len(batch) or not (predictor := learning.predictor()):
        return pd.DataFrame(index=range(len(batch)))
    return predictor.table(job.problem.variation.unrepeated(batch), job.problem.rules)


def hand_out(rows: np.ndarray, job: Job, learning: Learning) -> None:
    """Give the user a batch to run, with what is expected of it."""
    job.hand_out(rows, partial(predictions, learning, job))

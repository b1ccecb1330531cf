"""Keeping a surrogate up to date with the trials."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from inbounds.asking.job import Job
from inbounds.domain.encodings.encoding import Encoding
from inbounds.surrogates.kinds import learner_for
from inbounds.surrogates.predictor import Predictor
from inbounds.surrogates.surrogate import Effort, Evidence, LearningTask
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
        self.latest: Predictor | None = None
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
            return Evidence(inputs, trials.states(values), trials.results(values))

    @property
    def has_news(self) -> bool:
        return self.answers > self._answers_seen * (1 + self._news)

    def predictor(self, effort: Effort | None = None) -> Predictor | None:
        """None while there is too little to learn from. By default the effort suits the check's cost."""
        answers, job = self.answers, self._job
        if self.latest is None or effort == Effort.FINAL or self.has_news:
            with seeded(seed_for(job.seed, "lesson", answers)):
                surrogate = self.learner.learn(self._evidence(), effort or job.pacing.effort)
            self.latest = (
                Predictor(surrogate, self.task.encoding, job.device) if surrogate else None
            )
            self._answers_seen = answers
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

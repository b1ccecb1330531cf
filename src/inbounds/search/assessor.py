"""What a goal sees of the trials and the surrogates: one verdict and one forecast for each design."""

from functools import cached_property

import numpy as np
import pandas as pd

from inbounds.asking.cheap import no_cheap_model
from inbounds.asking.job import Job
from inbounds.search.acquisition import Forecaster
from inbounds.search.models.learning import Learning
from inbounds.search.models.local_learning import LocalLearning
from inbounds.search.models.local_model import StepModel
from inbounds.surrogates.cheap.guide import Guide
from inbounds.surrogates.predictor import Predictor
from inbounds.trials.trials import Trials


class Assessor:
    """Here a design is one call, and passes by the check's word on it. See `robust` for the others."""

    def __init__(self, learning: Learning, job: Job) -> None:
        self.learning, self.job = learning, job

    @property
    def trials(self) -> Trials:
        """With an entry for each design."""
        return self.job.trials

    def as_last_judged(self) -> Trials | None:
        """The cached `trials`, without refitting anything. It is safe to call from another thread."""
        return self.job.trials

    @property
    def provisional(self) -> Trials:
        """The `trials` with every design that only lacks some cases counted as provisionally feasible."""
        return self.trials

    def passing_in_words(self, subject: str) -> str:
        """What it means that a design passes, with the `subject` "It" or "Each"."""
        return f"{subject} passed the real check."

    @property
    def meaning(self) -> str:
        """What passing and the aims mean, for a list of designs."""
        return self.passing_in_words("Each")

    def refresh(self) -> None:
        """Before the answer is read: every verdict then rests on all the calls."""

    def figures(self, designs: np.ndarray) -> pd.DataFrame:
        """What is known of each beside its outputs."""
        return pd.DataFrame(index=range(len(designs)))

    def unasked(self, designs: np.ndarray) -> np.ndarray:
        return self.job.oracle.unasked(designs)

    def forecaster(self, predictor: Predictor) -> Forecaster:
        return Forecaster(predictor, self.job.problem.specification)

    def new_local_learning(self) -> LocalLearning:
        """For judging designs. Its first fit follows from the trials alone, and not from earlier fits."""
        job, guide = self.job, self.learning.guide
        if job.problem.variation.noisy:  # a model then gives the verdicts, which must be real ones
            guide = Guide(no_cheap_model(job.problem), self.learning.task, job.trials)
        return LocalLearning(self.learning.task, job.trials, job.problem.is_robust, guide)

    @cached_property
    def local(self) -> LocalLearning:
        """For choosing calls."""
        job, learning = self.job, self.learning
        return LocalLearning(learning.task, job.trials, job.problem.is_robust, learning.guide)

    def around(self, design: np.ndarray) -> StepModel | None:
        """None with a yes/no check, or with too few results."""
        return self.local.around(design[None])

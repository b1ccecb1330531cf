"""The kinds of surrogate. A new kind is one file with a `Learner`, and its place in this list."""

from inbounds.surrogates.outputs.learner import OutputLearner
from inbounds.surrogates.surrogate import Learner, LearningTask
from inbounds.surrogates.verdicts.learner import VerdictLearner

KINDS: list[type[Learner]] = [OutputLearner, VerdictLearner]  # the first that suits is used


def learner_for(task: LearningTask) -> Learner:
    return next(kind for kind in KINDS if kind.suits(task))(task)


def kind_named(name: str) -> type[Learner]:
    return {kind.kind: kind for kind in KINDS}[name]

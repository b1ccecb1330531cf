"""From the answers so far to a critic: of a simulator's outputs, or of a checker's verdicts.

A teacher needs nothing but the ledger, so a run can stop after any batch and go on from there.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from torch import Tensor, nn

from inbounds.checking.ledger.entries import INVALID, Results, Source
from inbounds.checking.specification import Specification
from inbounds.critics.limits import Limits
from inbounds.critics.output_learning import OutputLearner
from inbounds.critics.outputs import whitening
from inbounds.critics.verdicts import Critic
from inbounds.fitting.screening import HARDER_CUTS
from inbounds.fitting.teaching import new_critic, teach
from inbounds.generator.sampler import AnyCritic, Sampler
from inbounds.study.job import Job
from inbounds.training.loop import train
from inbounds.training.run import seed_for, seeded

LEAST_LESSONS, MOST_LESSONS = 12, 20_000
LESSON_TIME = 0.15  # of the time left
FOLDS = 4
NEWS = 0.08  # a ledger that has grown by less than this is not worth another lesson


class Teacher(ABC):
    """`valid` are examples that are taken to pass."""

    cuts: tuple[float, ...]  # the shares of valid samples that the screen may lose, in turn
    greed: float  # the power of the chance of passing by which `find` tilts the flow
    calibrated: bool  # whether its chances can be taken at their word

    def __init__(self, plain: Sampler, valid: np.ndarray, job: Job) -> None:
        self.valid, self._medium = valid, plain.medium
        self._plain, self._job, self._taught, self._seen = plain, job, plain, 0

    @property
    def answers(self) -> int:
        return len(self._job.oracle.ledger.rows())

    def taught(self, final: bool = False) -> Sampler:
        """The plain flow with a critic, or with none while there is too little to learn from."""
        if self._taught.critic is None or final or self.answers > self._seen * (1 + NEWS):
            with seeded(seed_for(self._job.seed, "lesson", self.answers)):
                self._taught = replace(self._plain, critic=self._critic(final))
            self._seen = self.answers
        return self._taught

    @abstractmethod
    def _critic(self, final: bool) -> AnyCritic | None: ...


class OutputTeacher(Teacher):
    cuts, greed, calibrated = (0.175,), 2.0, True
    _learner: OutputLearner | None = None

    def _minimise(
        self, module: nn.Module, loss: Callable[[], Tensor], steps: int, rate: float
    ) -> None:
        job = self._job
        quiet = replace(job, curves={})  # their losses are on no one scale
        train(
            module,
            loss,
            quiet,
            "critic",
            steps,
            rate,
            seconds=LESSON_TIME * job.clock.left(),
            part=self.answers,
        )

    def _critic(self, final: bool) -> AnyCritic | None:
        problem, ledger, plain = self._job.problem, self._job.oracle.ledger, self._plain
        values, exchange = (
            ledger.rows(Source.ASKED, Source.UNGUIDED, Source.FAILED),
            self._job.exchange,
        )
        # A laboratory's other columns are kept, but not learned until a rule names them.
        known = exchange.names if exchange else ledger.names or list(problem.stored)
        specification = Specification(plain.limits, plain.schema, known)
        names, results = specification.names, ledger.results(values)
        outputs, failed = results.select(names).outputs, results.failed
        failed |= (ledger.states(values) == INVALID) & ~results.measured.any(1)
        if len(problem.stored.columns):
            earlier = Results.of(problem.stored)
            values = np.concatenate([problem.values, values])
            outputs = np.concatenate([earlier.select(names).outputs, outputs])
            failed = np.append(earlier.failed, failed)
        wanted = outputs[~failed][:, [names.index(name) for name in specification.wanted]]
        if (~np.isnan(wanted)).sum(0).min() < LEAST_LESSONS:
            return None
        if self._learner is None or self._learner.limits.names != names:
            self._learner = OutputLearner(
                Limits(specification),
                whitening(
                    plain.features(problem.values[:MOST_LESSONS]).cpu(), plain.schema.numeric
                ),
                self._minimise,
            )
        values, outputs, failed = (each[-MOST_LESSONS:] for each in (values, outputs, failed))
        return self._learner.learn(
            plain.features(values),
            self._learner.limits.measure(values, outputs),
            failed,
            final,
        )


class VerdictTeacher(Teacher):
    cuts, greed, calibrated = HARDER_CUTS, 0.7, False

    def _lesson(
        self, critic: AnyCritic | None, values: np.ndarray, verdicts: np.ndarray
    ) -> Sampler:
        job, plain = self._job, self._plain
        taught = replace(
            plain, critic=critic or new_critic(plain, job.problem.values, self._medium, job)
        )
        seconds = LESSON_TIME * job.clock.left() / 2
        teach(
            taught,
            (values, verdicts),
            self.valid,
            self._medium,
            replace(job, curves={}),
            seconds,
            len(values),
        )
        return taught

    def _critic(self, final: bool) -> AnyCritic | None:
        values, verdicts = self._job.oracle.ledger.entries()
        if verdicts.all() or not (verdicts.any() or len(self.valid)):
            return None
        if not final:
            critic = copy.deepcopy(self._taught.critic)
            if isinstance(critic, Critic) and self._seen < len(
                values
            ):  # on verdicts that it has not seen
                critic.calibrate(self._taught.votes(values[self._seen :]), verdicts[self._seen :])
            return self._lesson(critic, values, verdicts).critic
        # A screen needs true chances, so each verdict is foretold once by a critic that lacks it.
        critic, folds = self._lesson(None, values, verdicts).critic, np.arange(len(values)) % FOLDS
        if isinstance(critic, Critic) and min(verdicts.sum(), (~verdicts).sum()) >= FOLDS:
            held = [folds == fold for fold in range(FOLDS)]
            votes = [
                self._lesson(None, values[~own], verdicts[~own]).votes(values[own]) for own in held
            ]
            critic.calibrate(np.concatenate(votes), np.concatenate([verdicts[own] for own in held]))
        return critic


def teacher_for(plain: Sampler, valid: np.ndarray, job: Job) -> Teacher:
    return (OutputTeacher if plain.limits else VerdictTeacher)(plain, valid, job)

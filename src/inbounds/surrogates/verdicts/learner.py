"""Making a critic, and training it on verdicts."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from inbounds.surrogates.surrogate import LEARNING_TIME, Effort, Evidence, Learner, LearningTask
from inbounds.surrogates.verdicts.critic import Critic
from inbounds.training import loop
from inbounds.training.run import seed_for, seeded
from inbounds.trials.entries import UNKNOWN, VALID
from inbounds.trials.specification import Specification

FREE_POSITIVES = 3_000  # at most so many valid examples join the verdicts
LEAST_STEPS = 150
FOLDS = 4


def new_critic(task: LearningTask, exclusive: bool = False) -> Critic:
    """Untrained, but adapted to the examples. `exclusive` says that a row fails for one label alone."""
    schema, run = task.schema, task.run
    features = task.features(task.examples[: task.schedule.typical_rows])
    with seeded(seed_for(run.seed, "critic")):
        critic = Critic(
            (features.shape[1] - bool(schema.labels),) if schema.columns else schema.shape,
            labels=len(schema.labels.levels) if schema.labels else 0,
            exclusive=exclusive,
            plain=schema.numeric,
            width=max(8, task.width // 2),
            textures=exclusive,
        )
    critic.to(run.device).eval().prepare(features)
    return critic


def train_critic(
    critic: Critic,
    task: LearningTask,
    values: np.ndarray,
    verdicts: np.ndarray,
    seconds: float,
    part: int,
) -> bool:
    """False, with nothing done, if no row has failed. `part` tells repeated calls apart."""
    if verdicts.all():
        return False
    run, schedule = task.run, task.schedule
    free = task.valid[: min(FREE_POSITIVES, len(values) // 2)]
    features = task.features(np.concatenate([values, free]))
    truth = torch.tensor(np.append(verdicts, np.ones(len(free), bool)), device=run.device)

    def loss() -> Tensor:
        rows = torch.randint(len(features), (max(2, run.share(schedule.batch)),))
        return critic.loss(features[rows], truth[rows], len(features))

    steps = int(np.clip(len(features) / schedule.rows_a_step, LEAST_STEPS, schedule.most_steps))
    loop.train(critic, loss, run, "critic", steps, schedule.rate, seconds=seconds, part=part)
    return True


class VerdictLearner(Learner):
    """Each critic goes on from the one before, except a final one, which starts afresh."""

    kind, calibrated = "verdicts", False
    cuts = (0.2, 0.3, 0.4, 0.5, 0.6)
    tilt_power = 0.7  # below 1, since a critic is too sure of itself

    def __init__(self, task: LearningTask) -> None:
        super().__init__(task)
        self._latest: Critic | None = None
        self._rows_seen = 0

    @classmethod
    def suits(cls, task: LearningTask) -> bool:
        return True

    def _trained(self, critic: Critic | None, values: np.ndarray, verdicts: np.ndarray) -> Critic:
        critic = critic or new_critic(self.task)
        seconds = LEARNING_TIME * self.task.run.clock.left() / 2
        quiet = replace(self.task, run=replace(self.task.run, curves={}))
        train_critic(critic, quiet, values, verdicts, seconds, part=len(values))
        return critic

    @torch.no_grad()
    def _votes(self, critic: Critic, values: np.ndarray) -> np.ndarray:
        parts = self.task.features(values).split(critic.chunk)
        return torch.cat([critic.votes(part).cpu().double() for part in parts]).numpy()

    def _continued(self, values: np.ndarray, verdicts: np.ndarray) -> Critic:
        """The members are weighed on the new verdicts before they are trained on them."""
        critic, new = copy.deepcopy(self._latest), slice(self._rows_seen, None)
        if critic and len(values[new]):
            critic.calibrate(self._votes(critic, values[new]), verdicts[new])
        return self._trained(critic, values, verdicts)

    def _cross_validated(self, values: np.ndarray, verdicts: np.ndarray) -> Critic:
        """A screen needs true chances, so each verdict is predicted by a critic that lacks it."""
        critic = self._trained(None, values, verdicts)
        if min(verdicts.sum(), (~verdicts).sum()) < FOLDS:
            return critic
        folds = [np.arange(len(values)) % FOLDS == fold for fold in range(FOLDS)]
        votes = [
            self._votes(self._trained(None, values[~own], verdicts[~own]), values[own])
            for own in folds
        ]
        critic.calibrate(np.concatenate(votes), np.concatenate([verdicts[own] for own in folds]))
        return critic

    def learn(self, evidence: Evidence, effort: Effort) -> Critic | None:
        judged = evidence.states != UNKNOWN
        values, verdicts = evidence.values[judged], evidence.states[judged] == VALID
        if verdicts.all() or not (verdicts.any() or len(self.task.valid)):
            return None
        self._latest = (self._cross_validated if effort == Effort.FINAL else self._continued)(
            values, verdicts
        )
        self._rows_seen = len(values)
        return self._latest

    @classmethod
    def restore(
        cls,
        config: dict[str, Any],
        tensors: dict[str, Tensor],
        specification: Specification,
        device: torch.device,
    ) -> Critic:
        with seeded(0):
            critic = Critic(**config).eval()
        critic.load_state_dict(tensors)
        return critic.to(device)

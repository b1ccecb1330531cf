"""Teaching the critic the ledger."""

import numpy as np
import torch
from torch import Tensor

from inbounds.fitting.job import Job
from inbounds.fitting.validation import Validator
from inbounds.generator.sampler import Sampler
from inbounds.training.loop import train

FREE_POSITIVES = 3_000
MOST_CELLS = 100_000_000  # of the ledger, newest first, in one lesson


def teach(sampler: Sampler, validator: Validator, job: Job, seconds: float, part: int) -> bool:
    """Train on every verdict, with valid examples as free positives. False if nothing has failed."""
    critic, medium, examples = sampler.critic, validator.medium, validator.valid_rows
    if critic is None:
        return False
    values, verdicts = job.oracle.latest(MOST_CELLS // max(500, examples.shape[1]))
    if verdicts.all():
        return False
    free = examples[: min(FREE_POSITIVES, len(values) // 2)]
    features = sampler.features(np.concatenate([values, free]))
    answers = torch.tensor(np.append(verdicts, np.ones(len(free), bool)), device=sampler.device)

    def loss() -> Tensor:
        rows = torch.randint(len(features), (max(2, job.share(medium.lesson_batch)),))
        return critic.loss(features[rows], answers[rows], len(features))

    steps = int(np.clip(len(features) / medium.lesson_rows, 150, medium.lesson_steps))
    train(critic, loss, job, "critic", steps, medium.lesson_rate, seconds=seconds, part=part)
    return True

"""Making the critic of verdicts, and teaching it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from inbounds.critics.verdicts import Critic
from inbounds.generator.media import Medium
from inbounds.generator.sampler import Sampler
from inbounds.study.job import Job
from inbounds.training.loop import train
from inbounds.training.run import seed_for, seeded

FREE_POSITIVES = 3_000
MOST_CELLS = 100_000_000  # of the ledger, newest first, in one lesson


def new_critic(
    sampler: Sampler, typical: np.ndarray, medium: Medium, job: Job, exclusive: bool = False
) -> Critic:
    schema, features = sampler.schema, sampler.features(typical[: medium.typical])
    with seeded(seed_for(job.seed, "critic")):
        critic = Critic(
            schema.shape if schema.is_image else (features.shape[1] - bool(schema.labels),),
            labels=len(schema.labels.levels) if schema.labels else 0,
            exclusive=exclusive,
            plain=schema.numeric,
            width=max(8, sampler.config.width // 2),
            textures=exclusive,
        )
    critic.to(sampler.device).eval().prepare(features)
    return critic


def teach(
    sampler: Sampler,
    answers: Sequence[np.ndarray],
    examples: np.ndarray,
    medium: Medium,
    job: Job,
    seconds: float,
    part: int,
) -> bool:
    """Train on rows and verdicts, with valid `examples` as free positives. False if none has failed."""
    critic, (values, verdicts) = sampler.critic, answers
    if not isinstance(critic, Critic) or verdicts.all():
        return False
    free = examples[: min(FREE_POSITIVES, len(values) // 2)]
    features = sampler.features(np.concatenate([values, free]))
    truth = torch.tensor(np.append(verdicts, np.ones(len(free), bool)), device=sampler.device)

    def loss() -> Tensor:
        rows = torch.randint(len(features), (max(2, job.share(medium.lesson_batch)),))
        return critic.loss(features[rows], truth[rows], len(features))

    steps = int(np.clip(len(features) / medium.lesson_rows, 150, medium.lesson_steps))
    train(critic, loss, job, "critic", steps, medium.lesson_rate, seconds=seconds, part=part)
    return True

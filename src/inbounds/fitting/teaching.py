"""Making the critic, and teaching it the ledger."""

import numpy as np
import torch
from torch import Tensor

from inbounds.checking.ledger import Ledger
from inbounds.critics.verdicts import Critic
from inbounds.generator.sampler import Sampler
from inbounds.training.loop import train
from inbounds.training.run import Run, seed_for, seeded

FREE_POSITIVES = 3_000
MOST_CELLS = 100_000_000  # of the ledger, newest first, in one lesson


def new_critic(sampler: Sampler, real: np.ndarray, exclusive: bool, run: Run) -> Critic:
    schema = sampler.schema
    features = sampler.features(real[: 2 if schema.is_image else 20_000])
    with seeded(seed_for(run.seed, "critic")):
        critic = Critic(
            schema.shape if schema.is_image else (features.shape[1] - bool(schema.labels),),
            labels=len(schema.labels.levels) if schema.labels else 0,
            exclusive=exclusive,
            plain=sum(column.kind != "category" for column in schema.columns),
            width=max(8, sampler.config["width"] // 2),
        )
    critic.to(sampler.device).eval().prepare(features)
    return critic


def teach(
    sampler: Sampler, ledger: Ledger, valid_rows: np.ndarray, run: Run, seconds: float, part: int
) -> bool:
    """Train on every verdict, with `valid_rows` as free positives. False if nothing has failed yet."""
    critic, image, most = (
        sampler.critic,
        sampler.schema.is_image,
        MOST_CELLS // max(500, valid_rows.shape[1]),
    )
    values, verdicts = run.team.decide(lambda: [each[-most:] for each in ledger.entries()])
    if critic is None or verdicts.all():
        return False
    free = valid_rows[: min(FREE_POSITIVES, len(values) // 2)]
    features = sampler.features(np.concatenate([values, free]))
    answers = torch.tensor(np.append(verdicts, np.ones(len(free), bool)), device=sampler.device)
    batch = max(2, run.team.share(64 if image else 384))

    def loss() -> Tensor:
        rows = torch.randint(len(features), (batch,))
        return critic.loss(features[rows], answers[rows], len(features))

    steps = int(np.clip(len(features) / (20 if image else 8), 150, 500 if image else 1_200))
    if sampler.config["editing"]:  # edits lean on the critic's gradient from the first round on
        steps = int(np.clip(len(features) / 6, 150, 400))
    train(critic, loss, run, "critic", steps, 6e-3 if image else 2e-2, seconds=seconds, part=part)
    return True

"""A critic that learns while a settler does.

On images, a settler soon finds changes that fool the critic and not the checker. So the checker sees
some of each step's results, and the critic takes a step on the latest answers.
"""

from collections import deque

import numpy as np
import torch
from torch import Tensor

from inbounds.asking.job import Job
from inbounds.generator.sampler import Sampler
from inbounds.surrogates.verdicts.critic import Critic


class Replay:
    """`asking` rows of each step go to the checker, which keeps `reserve` calls back."""

    def __init__(self, sampler: Sampler, asking: int, reserve: int, job: Job) -> None:
        assert isinstance(sampler.surrogate, Critic)
        self.critic, self._sampler, self._job = sampler.surrogate, sampler, job
        self._asking, self._reserve = asking, reserve
        earlier = sampler.medium.settling.replayed
        self._answers = deque(zip(*job.oracle.latest(earlier), strict=True), 2 * earlier)

    def loss(self, ends: Tensor) -> Tensor:
        """The critic's, once it has the verdicts on `ends`."""
        sampler, job = self._sampler, self._job
        asked = sampler.decode(ends[: self._asking])
        verdicts = job.oracle.judge_all(asked, self._reserve, job.clock.left())
        self._answers.extend(zip(asked, verdicts, strict=True))
        picks = torch.randint(len(self._answers), (max(2, job.share(sampler.medium.critic.batch)),))
        rows, truth = map(np.array, zip(*(self._answers[i] for i in picks.tolist()), strict=True))
        features = sampler.features(rows)
        return self.critic.train().loss(features, torch.tensor(truth, device=job.device))

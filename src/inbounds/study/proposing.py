"""Where a search's designs come from: a flow of the examples, or evenly from a `Space`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from inbounds.generator.conditions import read_given
from inbounds.generator.sampler import Sampler
from inbounds.study.examples import plausible
from inbounds.study.job import Job
from inbounds.study.plain_flow import PlainFlow


class EvenSampler(Sampler):
    """An untrained flow leaves noise as it is, so a search is spared the rollouts."""

    def ends(self, noise: Tensor) -> Tensor:
        return super().ends(noise) if self.fine_tuned or self.student else noise

    def to_noise(self, values: np.ndarray, generator: torch.Generator) -> Tensor:
        return self.encoding.encode(torch.tensor(values), generator)


class EvenFlow(PlainFlow):
    """A space's encoding spreads noise evenly, so there is nothing to learn."""

    kind = EvenSampler

    def train(self, meanwhile: Callable[[int], object] = lambda step: None) -> None:
        pass


def untrained_flow(share: float, job: Job) -> PlainFlow:
    """Its sampler holds the given columns, and turns away rows that break a rule on columns."""
    problem, region = job.problem, job.problem.region
    if region.axes:
        flow: PlainFlow = EvenFlow(problem.values[len(problem.examples) :], share, job)
    else:
        flow = PlainFlow(problem.values[plausible(job)], share, job)
    conditions = read_given(flow.sampler, region.given)[0]
    flow.sampler = replace(
        flow.sampler, conditions=conditions, filters_by_rules=bool(problem.rules)
    )
    return flow


def proposing_flow(share: float, job: Job) -> PlainFlow:
    """A draft, which the search trains."""
    flow = untrained_flow(share, job)
    flow.shorten()
    flow.train_together()
    return flow

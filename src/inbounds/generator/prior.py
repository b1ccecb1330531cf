"""The one thing that a search on a table borrows from the generator: a flow of the examples."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from inbounds.asking.job import Job
from inbounds.generator.conditions import read_given
from inbounds.generator.plain_flow import PlainFlow, flow_share
from inbounds.search.strategies.prior import Prior, Tempering


def conditioned(flow: PlainFlow, job: Job) -> PlainFlow:
    """Its sampler then holds the given columns, and turns away rows that break a rule on columns."""
    conditions = read_given(flow.sampler, job.problem.given)[0]
    flow.sampler = replace(
        flow.sampler, conditions=conditions, filters_by_rules=bool(job.problem.rules)
    )
    return flow


class FlowPrior(Prior):
    """It is trained only as a draft, which proposes designs as well as the full flow does."""

    tempering = Tempering(power=3.0, share=0.99)  # designs stay like the examples

    def __init__(self, rows: np.ndarray, job: Job) -> None:
        self.flow = conditioned(PlainFlow(rows, flow_share(job.problem), job), job)
        self.flow.shorten()
        self.flow.train_together()
        self._sampler = self.flow.sampler
        self.domain, self.encoding = job.problem.domain, self._sampler.encoding

    def train(self, meanwhile: Callable[[int], object]) -> None:
        self.flow.train(meanwhile)

    @property
    def free(self) -> Tensor:
        return self._sampler.free

    def fresh(self, n: int, generator: torch.Generator) -> tuple[Tensor, np.ndarray | None]:
        return self._sampler.fresh(n, generator)

    def from_noise(self, noise: Tensor, rows: np.ndarray | None) -> np.ndarray:
        return self._sampler.from_noise(noise, rows)

    def to_noise(self, values: np.ndarray, generator: torch.Generator) -> Tensor:
        return self._sampler.to_noise(values, generator)

    def admitted(self, values: np.ndarray) -> np.ndarray:
        return self._sampler.admitted(values, by_rules=False) & self.domain.allows(values)

"""The generator that comes with a search's designs. It is made when it is first used."""

from dataclasses import dataclass
from typing import Any

from inbounds.fitting.certification import conclude
from inbounds.fitting.distilling import distil
from inbounds.fitting.guidance import guide
from inbounds.fitting.methods.method import Method
from inbounds.fitting.progress import Progress
from inbounds.flow.precision import entry_point
from inbounds.model import Model
from inbounds.study.job import Job
from inbounds.study.learning import Learning
from inbounds.study.plain_flow import PlainFlow
from inbounds.surrogates.surrogate import Care
from inbounds.training.run import seeded


@dataclass
class Ingredients:
    """With `has_designs`, the flow is guided towards the valid set; otherwise nothing is known of it."""

    flow: PlainFlow
    learning: Learning
    plan: Method
    status: str
    has_designs: bool
    job: Job

    @entry_point()
    def finish(self) -> Model:
        job, state, is_over = self.job, Progress(stopped=self.status), self.status != "waiting"
        job.detach()
        with seeded(job.seed, job.device):
            self.flow.train_in_full()
            sampler = self.learning.sampler(Care.FINAL if is_over else Care.THOROUGH)
            if sampler.surrogate and self.has_designs and is_over:
                sampler = distil(guide(sampler, self.learning, self.plan, state, job), state, job)
            return conclude(sampler, self.flow.training, self.plan, state, None, None, job)


class LaterModel:
    def __init__(self, source: Ingredients | Model) -> None:
        self._source = source

    def get(self) -> Model:
        if isinstance(self._source, Ingredients):
            self._source = self._source.finish()
        return self._source

    def __reduce__(self) -> tuple[Any, ...]:
        return LaterModel, (self.get(),)

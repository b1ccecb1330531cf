"""The generator that comes with a search's designs. It is made when it is first used."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from inbounds.asking.ending import Status
from inbounds.asking.examples import plausible
from inbounds.asking.job import Job
from inbounds.domain.domain import SpaceDomain
from inbounds.generator.fitting.certification import conclude
from inbounds.generator.fitting.distilling import distil
from inbounds.generator.fitting.guidance import guide, with_surrogate
from inbounds.generator.fitting.progress import Progress
from inbounds.generator.methods.few_calls import FewCalls
from inbounds.generator.model import Model
from inbounds.generator.plain_flow import PlainFlow
from inbounds.generator.prior import FlowPrior, conditioned
from inbounds.generator.sampler import Sampler
from inbounds.search.models.learning import Learning, task_of
from inbounds.search.strategies.prior import Prior
from inbounds.surrogates.surrogate import Effort
from inbounds.training.precision import entry_point
from inbounds.training.run import seeded

TARGET = 0.01


class EvenSampler(Sampler):
    """An untrained flow leaves noise as it is, so the rollouts are spared."""

    def ends(self, noise: Tensor) -> Tensor:
        return super().ends(noise) if self.fine_tuned or self.student else noise


class EvenFlow(PlainFlow):
    """A space's encoding spreads noise evenly, so there is nothing to learn."""

    kind = EvenSampler

    def train(self, meanwhile: Callable[[int], object] = lambda step: None) -> None:
        pass


def _flow(prior: Prior | None, share: float, job: Job) -> PlainFlow:
    if isinstance(prior, FlowPrior):
        return prior.flow
    if isinstance(domain := job.problem.domain, SpaceDomain):
        return conditioned(EvenFlow(domain.draws(), share, job), job)
    return conditioned(PlainFlow(plausible(job), share, job), job)


@entry_point()
def later_model(job: Job, prior: Prior | None, status: Status) -> Model:
    """It knows nothing of aims. With no passing design, nothing is known of the valid set either."""
    job.detach()
    plan = replace(FewCalls.plan(job.problem, TARGET, int(job.budget.size)), reserve=0)
    state, is_over = Progress(stopped=status.value), status != Status.WAITING
    with seeded(job.seed, job.device):
        flow = _flow(prior, plan.flow_time, job)
        flow.train_in_full()
        learning = Learning(task_of(job, flow.sampler.encoding), job)
        sampler = with_surrogate(
            flow.sampler, learning, Effort.FINAL if is_over else Effort.THOROUGH
        )
        if sampler.surrogate and len(job.trials.passing()) and is_over:
            sampler = distil(guide(sampler, learning, plan, state, job), state, job)
        return conclude(sampler, flow.training, plan, state, None, None, job)

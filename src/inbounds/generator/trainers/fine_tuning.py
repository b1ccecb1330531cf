"""Training the late part of the flow under a constraint objective."""

import copy
import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from torch import Tensor, nn

from inbounds.asking.job import Job
from inbounds.errors import OutOfQueries
from inbounds.generator.fitting.progress import Estimate, Progress
from inbounds.generator.methods.method import Method, Signal
from inbounds.generator.penalties.exploration import ExplorationObjective
from inbounds.generator.penalties.objective import Objective
from inbounds.generator.plain_flow import Matching
from inbounds.generator.sampler import S, Sampler
from inbounds.generator.trainers.start_states import StartStates
from inbounds.generator.trainers.weights import WeightSearch
from inbounds.training import loop
from inbounds.training.run import seeded

START_STATES_TIME = 0.3  # of a round's training time, for new states at t₀


class Trainer(ABC):
    """Trains one network of a sampler under a signal, a round at a time."""

    tools: ClassVar[tuple[str, ...]] = ()  # to name in the summary, beside the signal

    def __init__(self, method: Method, matching: Matching, job: Job) -> None:
        self.method, self.matching, self.medium, self.job = method, matching, matching.medium, job
        self.start_states = StartStates(matching.sampler, job)

    def search(self, state: Progress) -> WeightSearch:
        return state.search

    def due(self, state: Progress, best: Estimate, signal: type[Signal]) -> bool:
        return True

    @abstractmethod
    def begin(
        self, sampler: S, state: Progress, best: Estimate, signal: type[Signal]
    ) -> tuple[S, float]:
        """`sampler` ready for a round, and the level of the penalty."""

    @abstractmethod
    def fine_tune(
        self, signal: Signal, level: float, best: Estimate, queries: int, seconds: float, part: int
    ) -> int:
        """Train `signal.sampler` within `queries`, and return how many that takes."""

    def effort(self, usual: float, batch: int, signal: Signal, queries: int) -> tuple[int, int]:
        """This round's share of the `usual` steps, and as much of a `batch` as `queries` allow."""
        method = self.method
        steps = math.ceil(
            (self.job.problem.settings.constraint_steps or usual) / (method.rounds - 1)
        )
        if not signal.calls():
            return steps, batch
        start_states = int(method.training_share * queries) // signal.calls()
        batch = self.job.group.size * self.job.share(int(np.clip(start_states // steps, 16, batch)))
        return min(steps, start_states // batch), batch


class FlowTrainer(Trainer):
    def begin(
        self, sampler: S, state: Progress, best: Estimate, signal: type[Signal]
    ) -> tuple[S, float]:
        # Exploration's gradient is mostly noise in many dimensions, and a high level degrades the samples.
        first = signal.first_level * (1 if signal.explores else self.medium.reach)
        return sampler, state.search.next_level(best.rate / self.method.aim, first)

    def grow(self, sampler: Sampler, count: int, seconds: float) -> None:
        self.start_states.grow(sampler, self.job.share(count), seconds)

    def draw(self, count: int) -> Tensor:
        return self.start_states.draw(count)

    def weight(self, signal: Signal, level: float) -> float:
        return self.job.problem.settings.weight or signal.weight(level)

    def loss(
        self, objective: Objective, signal: Signal, late: nn.Module, count: int, weight: float
    ) -> Tensor:
        flow, start = signal.sampler.flow, self.draw(count)
        objective.weight = weight * self.start_states.correction
        penalty = objective(flow.field(late), start)
        if not self.method.fixed_weight:  # with the user's own λ, starts stay uniform
            self.start_states.report(objective.failed)
        return self.matching(late, flow.t0) + penalty

    def fine_tune(
        self, signal: Signal, level: float, best: Estimate, queries: int, seconds: float, part: int
    ) -> int:
        flow = signal.sampler.flow
        job = self.job
        usual = self.method.steps * self.medium.late_effort
        steps, batch = self.effort(usual, signal.batch(self.medium), signal, queries)
        if not steps:
            return 0
        self.grow(
            signal.sampler,
            min(self.medium.start_states, steps * batch // 3 + 1),
            START_STATES_TIME * seconds,
        )
        with seeded(job.own_seed("probes"), job.device):
            try:
                objective = signal.objective(self.draw, best.unscreened, queries)
            except OutOfQueries:
                return 0
        weight = objective.weight = self.weight(signal, level)
        objective.times, objective.second_order = flow.late_times, flow.second_order
        late = flow.late = copy.deepcopy(flow.plain) if flow.late is None else flow.late
        loop.train(
            nn.ModuleList([late, objective]).to(job.device),
            lambda: self.loss(objective, signal, late, job.share(batch), weight),
            job,
            "constraint",
            steps,
            self.matching.rate / 5,
            seconds=(1 - START_STATES_TIME) * seconds,
            part=part,
        )
        if isinstance(objective, ExplorationObjective):
            flow.sigma = objective.sigma.detach()
        return steps * batch * signal.calls()

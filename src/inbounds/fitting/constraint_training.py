"""Training the late part of the flow under a constraint objective."""

import copy
import math

import numpy as np
from torch import Tensor, nn

from inbounds.checking.oracle import OutOfQueries
from inbounds.fitting.job import Job
from inbounds.fitting.methods.method import Method, Signal
from inbounds.fitting.progress import Estimate
from inbounds.fitting.stage_one import Matching
from inbounds.fitting.starts import Starts
from inbounds.objectives.exploration import ExplorationObjective
from inbounds.objectives.objective import Objective
from inbounds.training.loop import train
from inbounds.training.run import seeded

STARTS_TIME = 0.3  # of a round's training time, for new states at t₀


class ConstraintTrainer:
    def __init__(self, method: Method, matching: Matching, job: Job) -> None:
        self.method, self.matching, self.medium, self.job = method, matching, matching.medium, job
        self.starts = Starts(matching.sampler, job)

    def _effort(self, signal: Signal, queries: int) -> tuple[int, int]:
        """The steps of this round, and the starts of each step."""
        method, batch = self.method, signal.batch(self.medium)
        total = self.job.problem.settings.constraint_steps or method.steps * self.medium.late_effort
        steps = math.ceil(total / (method.rounds - 1))
        if not signal.calls():
            return steps, batch
        starts = int(method.training_share * queries) // signal.calls()
        batch = self.job.group.size * self.job.share(int(np.clip(starts // steps, 16, batch)))
        return min(steps, starts // batch), batch

    def grow(self, count: int, seconds: float) -> None:
        self.starts.grow(self.job.share(count), seconds)

    def draw(self, count: int) -> Tensor:
        return self.starts.draw(count)

    def weight(self, signal: Signal, level: float) -> float:
        return self.job.problem.settings.weight or signal.weight(level)

    def loss(
        self, objective: Objective, signal: Signal, late: nn.Module, count: int, weight: float
    ) -> Tensor:
        flow, start = signal.sampler.flow, self.draw(count)
        objective.weight = weight * self.starts.correction
        penalty = objective(flow.field(late), start)
        if not self.method.fixed_weight:  # with the user's own λ, starts stay uniform
            self.starts.report(objective.failed)
        return self.matching(late, flow.t0) + penalty

    def press(
        self, signal: Signal, level: float, best: Estimate, queries: int, seconds: float, part: int
    ) -> int:
        """Train the flow of `signal.sampler` within `queries`, and return how many that takes."""
        flow, job, (steps, batch) = signal.sampler.flow, self.job, self._effort(signal, queries)
        if not steps:
            return 0
        self.grow(min(self.medium.starts, steps * batch // 3 + 1), STARTS_TIME * seconds)
        with seeded(job.own_seed("probes"), job.device):
            try:
                objective = signal.objective(self.draw, best.unscreened, queries)
            except OutOfQueries:
                return 0
        weight = objective.weight = self.weight(signal, level)
        objective.times, objective.second_order = flow.late_times, flow.second_order
        late = flow.late = copy.deepcopy(flow.plain) if flow.late is None else flow.late
        train(
            nn.ModuleList([late, objective]).to(job.device),
            lambda: self.loss(objective, signal, late, job.share(batch), weight),
            job,
            "constraint",
            steps,
            self.matching.rate / 5,
            seconds=(1 - STARTS_TIME) * seconds,
            part=part,
        )
        if isinstance(objective, ExplorationObjective):
            flow.sigma = objective.sigma.detach()
        return steps * batch * signal.calls()

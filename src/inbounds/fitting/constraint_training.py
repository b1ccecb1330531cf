"""Training the late part of the flow under a constraint objective."""

import copy
import math

import numpy as np
import torch
from torch import Tensor, nn

from inbounds.checking.oracle import Oracle, OutOfQueries
from inbounds.critics.screen import Thermostat
from inbounds.critics.verdicts import CriticObjective
from inbounds.fitting.methods.method import Plan, Progress
from inbounds.fitting.problem import Problem
from inbounds.fitting.stage_one import Matching, learning_rate
from inbounds.fitting.starts import Starts
from inbounds.flow.rollout import Network
from inbounds.generator.sampler import Sampler
from inbounds.objectives.distance import DistanceObjective
from inbounds.objectives.exploration import ExplorationObjective
from inbounds.objectives.objective import Objective
from inbounds.training.loop import train
from inbounds.training.run import Run, seed_for, seeded

MARGIN = 0.01  # in model space; three times this empties the edge of the set
ANCHOR = 4  # the pull of an edit towards its source


class Presser:
    """When editing, `real` are the sources."""

    def __init__(
        self,
        plan: Plan,
        problem: Problem,
        sampler: Sampler,
        matching: Matching,
        real: np.ndarray,
        oracle: Oracle,
        run: Run,
    ) -> None:
        self.plan, self.problem, self.settings = plan, problem, problem.settings
        self.sampler, self.matching, self.oracle, self.run = sampler, matching, oracle, run
        self.starts = Starts(sampler, real if plan.editing else None, run)
        self._thermostat = Thermostat()

    def _judge(self, states: Tensor) -> np.ndarray:
        """Verdicts for this process's states. The leader judges those of all processes at once."""
        team, oracle = self.run.team, self.oracle
        rows = np.concatenate(team.gather(self.sampler.decode(states)))

        def ask() -> np.ndarray:
            affordable = len(rows) <= oracle.remaining - self.plan.reserve
            return oracle.judge(rows[: len(rows) * affordable], self.run.clock.left())

        if len(verdicts := team.decide(ask)) < len(rows):
            raise OutOfQueries
        return np.split(verdicts, team.size)[team.rank]

    def _pay_for_distances(self, rows: int) -> bool:
        """When the distance is the checker, its calls for gradients come out of the budget too."""
        affordable = rows <= self.oracle.remaining - self.plan.reserve
        self.oracle.ledger.spend(rows * affordable)
        return affordable

    def _critic_objective(self) -> Objective:
        encoding, critic = self.sampler.encoding, self.sampler.critic
        assert critic
        return CriticObjective(
            lambda x: critic(encoding.features(encoding.decode(x.cpu())).to(x.device))
        )

    def _distance_objective(self) -> Objective:
        distance, team, free = self.problem.distance, self.run.team, self.sampler.flow.free
        assert distance

        def measure(states: Tensor) -> Tensor:
            if not self.problem.valid and not team.decide(
                lambda: self._pay_for_distances(len(states) * team.size)
            ):
                raise OutOfQueries
            decode = self.sampler.encoding.decode
            if self.plan.fixed_weight:
                return distance(decode(states.cpu())).to(states)
            # A distance is silent about near misses, so every other sample is shaken a little.
            shake = MARGIN * torch.randn_like(states) * (1 if free is None else free)
            shake[::2] = 0
            amounts = distance(decode((states + shake).cpu())).to(states)
            # A unit gradient in model space makes λ independent of the user's units.
            (slope,) = torch.autograd.grad(amounts.sum(), states, retain_graph=True)
            length = slope.nan_to_num(0, 0, 0).flatten(1).norm(dim=1)
            return amounts * (length > 0) / length.clamp(1e-20)

        return DistanceObjective(measure, backprop=self.settings.backprop)

    def _exploration_objective(self, rate: float, probes: int) -> Objective:
        flow, sampler = self.sampler.flow, self.sampler
        if flow.sigma is None:
            free = torch.ones(sampler.encoding.shape) if flow.free is None else flow.free
            flow.sigma = free.to(sampler.device).float() * (self.settings.sigma or 1.0)
            # Noise so wide that nearly everything fails would leave nothing to learn from.
            for _ in range(0 if self.settings.sigma or probes < 16 else 8):
                with torch.no_grad():
                    ends = flow.finish(self.starts.draw(probes), noise=torch.default_generator)
                if np.mean(self.run.team.gather(self._judge(ends).mean())) >= 0.6 * (1 - rate):
                    break
                flow.sigma = flow.sigma / 2
        return ExplorationObjective(
            self._judge, sigma=flow.sigma, estimator=self.settings.estimator
        )

    def _effort(self, signal: str, queries: int) -> tuple[int, int, int]:
        """The steps of this round, the starts of each step, and the checker calls of each start."""
        image, plan = self.sampler.schema.is_image, self.plan
        total = self.settings.constraint_steps or plan.training_steps(image)
        steps = math.ceil(total / (plan.rounds - 1))
        batch = 32 if image else 192 if signal == "critic" else 512
        if signal == "critic" or (signal == "distance" and self.problem.valid):
            return steps, batch, 0
        calls = 2 if signal == "score" and self.settings.estimator == "paired" else 1
        starts = int((0.6 if plan.has_critic else 0.75) * queries) // calls
        batch = self.run.team.size * self.run.team.share(int(np.clip(starts // steps, 16, batch)))
        return min(steps, starts // batch), batch, calls

    @property
    def _move_cost(self) -> float:
        """Moving a sample by δ costs about δ² times this much matching loss, which sets λ's scale."""
        return 1 / (1 - self.sampler.flow.t0) ** 2 / math.prod(self.sampler.encoding.shape)

    def _weight(self, signal: str, level: float) -> float:
        steps = len(self.sampler.flow.late_times) - 1
        return 2 * level * self._move_cost * (steps if signal == "score" else 1)

    def _edit_loss(
        self, objective: Objective, net: Network, start: Tensor, signal: str, limit: float
    ) -> Tensor:
        """The objective, with edits pulled to their sources and the pressure held at the limit."""
        sampler, sources = self.sampler, self.starts.latest_sources
        points = sampler.encoding.encode(torch.tensor(sources), torch.default_generator)
        objective.anchor(points.to(start), ANCHOR * self._move_cost)
        loss = objective(net, start)
        change = sampler.change(sources, sampler.decode(objective.ends[: len(sources)]))
        enough = float(objective.failed.float().mean()) < self.plan.aim and signal == "distance"
        objective.weight = self._weight(signal, self._thermostat.adjust(change, limit, enough))
        return loss

    def press(
        self,
        signal: str,
        level: float,
        queries: int,
        seconds: float,
        state: Progress,
        max_change: float | None,
    ) -> int:
        """Train by `signal` within `queries`, and return how many that takes."""
        flow, run = self.sampler.flow, self.run
        steps, batch, calls = self._effort(signal, queries)
        if not steps or not state.finding:
            return 0
        weight = self.settings.weight or self._weight(
            signal, self._thermostat.level if max_change else level
        )
        fresh = min(1_000 if self.sampler.schema.is_image else 30_000, steps * batch // 3 + 1)
        self.starts.grow(run.team.share(fresh), 0.3 * seconds)
        if signal == "score":
            with seeded(seed_for(run.seed, "probes", run.team.rank), run.device):
                try:
                    objective = self._exploration_objective(
                        state.finding.unscreened, min(64, queries // 100)
                    )
                except OutOfQueries:
                    return 0
        else:
            objective = (
                self._critic_objective() if signal == "critic" else self._distance_objective()
            )
        objective.weight = weight
        objective.times, objective.second_order = flow.late_times, flow.second_order
        late = flow.late = copy.deepcopy(flow.plain) if flow.late is None else flow.late

        def loss() -> Tensor:
            start = self.starts.draw(run.team.share(batch))
            if max_change and not self.plan.fixed_weight:
                return self.matching(late, flow.t0) + self._edit_loss(
                    objective, flow.field(late), start, signal, max_change
                )
            objective.weight = weight * self.starts.correction
            penalty = objective(flow.field(late), start)
            if not self.plan.fixed_weight:  # with the user's own λ, starts stay uniform
                self.starts.report(objective.failed)
            return self.matching(late, flow.t0) + penalty

        trained, rate = (
            nn.ModuleList([late, objective]).to(run.device),
            learning_rate(self.sampler) / 5,
        )
        train(trained, loss, run, "constraint", steps, rate, seconds=0.7 * seconds, part=state.done)
        if isinstance(objective, ExplorationObjective):
            flow.sigma = objective.sigma.detach()
        return steps * batch * calls

"""FM-RE: fine-tune the flow by the score function, from yes/no answers alone."""

from collections.abc import Callable
from typing import Self

import numpy as np
import torch
from torch import Tensor

from inbounds.asking.problem import Problem
from inbounds.errors import InboundsError
from inbounds.generator.fitting.progress import Estimate, Progress
from inbounds.generator.methods.method import MANY_FAILURES, ONE_FAILURE, Method, Signal
from inbounds.generator.penalties.exploration import ExplorationObjective
from inbounds.generator.penalties.objective import Objective

SHARPENING = 5  # rounds
LEAST_PROBES, MOST_HALVINGS = 16, 8  # for finding a noise scale that is small enough
SURVIVING = 0.6  # of the valid samples must stay valid under the noise, or nothing is learned


class ScoreSignal(Signal):
    name, first_level, explores = "score", 0.1, True

    def calls(self) -> int:
        return 2 if self.job.problem.settings.estimator == "paired" else 1

    def weight(self, level: float) -> float:
        return super().weight(level) * (len(self.sampler.flow.late_times) - 1)

    def _judge(self, states: Tensor) -> np.ndarray:
        rows, job = self.sampler.decode(states), self.job
        return job.oracle.judge_all(rows, self.method.reserve, job.clock.left())

    def _explored(self) -> Tensor:
        free = self.sampler.flow.free
        return torch.ones(self.sampler.encoding.shape) if free is None else free.float()

    def _paired(self, ends: Tensor, sigma: float, repeats: int) -> tuple[Tensor, Tensor]:
        """The paired estimator times σ, which gives it one size at any σ; and the share that passes."""
        explore = self.sampler.flow.field(lambda x, _: self.sampler.medium.exploration(x))
        noise = explore(torch.cat([ends] * repeats), torch.ones(())).view(repeats, *ends.shape)
        tried = ends + sigma * torch.stack([noise, -noise])
        valid = (
            torch.from_numpy(self._judge(tried.flatten(0, 2))).to(ends).view(2, repeats, len(ends))
        )
        return torch.einsum("rn,rn...->n...", valid[1] - valid[0], noise) / repeats, valid.mean(
            (0, 1)
        )

    def slope(self, ends: Tensor, sigma: float, repeats: int) -> tuple[Tensor, Tensor]:
        """Samples settle a few σ deep, so coarser noise is kept for those that find no way in."""
        plan = self.sampler.medium.settling
        slope, passing = self._paired(ends, sigma, repeats)
        slope[passing == 0] = self._paired(ends[passing == 0], plan.coarse, repeats)[0]
        return plan.gain * slope, 2 * passing < 1

    def objective(self, draw: Callable[[int], Tensor], rate: float, queries: int) -> Objective:
        flow = self.sampler.flow
        settings = self.job.problem.settings
        probes = min(64, queries // 100)
        if flow.sigma is None:
            flow.sigma = self._explored().to(self.job.device) * (settings.sigma or 1.0)
            for _ in range(0 if settings.sigma or probes < LEAST_PROBES else MOST_HALVINGS):
                with torch.no_grad():
                    ends = flow.finish(draw(probes), noise=torch.default_generator)
                if self.job.once(self._judge(ends).mean) >= SURVIVING * (1 - rate):
                    break
                flow.sigma = flow.sigma / 2
        return ExplorationObjective(self._judge, sigma=flow.sigma, estimator=settings.estimator)


class FmRe(Method):
    name, usual_queries = "fm-re", 200_000

    @classmethod
    def plan(cls, problem: Problem, target: float, max_queries: int | None) -> Self:
        if not problem.checker and not problem.rules:
            raise InboundsError('The method "fm-re" needs a checker: pass valid=, or use "auto".')
        return super().plan(problem, target, max_queries)

    @classmethod
    def failures(cls, problem: Problem, budget: int) -> float:
        return MANY_FAILURES if budget > cls.usual_queries else ONE_FAILURE

    def signal(self, state: Progress, best: Estimate) -> type[Signal]:
        return ScoreSignal

    def settled(self, state: Progress, best: Estimate) -> bool:
        """A settler that has met only coarse noise leaves the edge of the set empty."""
        blunt = state.settling and state.settling.rounds < SHARPENING and not state.settling.stalled
        return super().settled(state, best) and not blunt

"""FM-RE: press the flow by the score function, from yes/no answers alone."""

from collections.abc import Callable
from typing import Self

import numpy as np
import torch
from torch import Tensor

from inbounds.errors import InboundsError
from inbounds.fitting.methods.method import MANY_FAILURES, ONE_FAILURE, Method, Signal
from inbounds.fitting.problem import Problem
from inbounds.fitting.progress import Estimate, Progress
from inbounds.objectives.exploration import ExplorationObjective
from inbounds.objectives.objective import Objective

SURVIVING = 0.6  # of the valid samples must stay valid under the noise, or nothing is learned


class ScoreSignal(Signal):
    name, first_level = "score", 0.1

    def calls(self) -> int:
        return 2 if self.job.problem.settings.estimator == "paired" else 1

    def weight(self, level: float) -> float:
        return super().weight(level) * (len(self.sampler.flow.late_times) - 1)

    def _judge(self, states: Tensor) -> np.ndarray:
        rows, job = self.sampler.decode(states), self.job
        return job.oracle.judge_all(rows, self.method.reserve, job.clock.left())

    def objective(self, draw: Callable[[int], Tensor], rate: float, queries: int) -> Objective:
        flow, settings, probes = (
            self.sampler.flow,
            self.job.problem.settings,
            min(64, queries // 100),
        )
        if flow.sigma is None:
            free = torch.ones(self.sampler.encoding.shape) if flow.free is None else flow.free
            flow.sigma = free.to(self.job.device).float() * (settings.sigma or 1.0)
            for _ in range(0 if settings.sigma or probes < 16 else 8):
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

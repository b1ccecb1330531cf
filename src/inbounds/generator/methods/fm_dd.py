"""FM-DD: fine-tune the flow by the gradient of the user's distance."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from inbounds.asking.problem import Problem
from inbounds.errors import InboundsError
from inbounds.generator.fitting.progress import Estimate, Progress
from inbounds.generator.methods.method import MANY_FAILURES, ONE_FAILURE, Method, Signal
from inbounds.generator.penalties.distance import DistanceObjective
from inbounds.generator.penalties.objective import Objective

MARGIN = 0.01  # in model space; three times this empties the edge of the set


class DistanceSignal(Signal):
    name, exact = "distance", True

    def calls(self) -> int:
        """When the distance is the checker, its calls for gradients come out of the budget too."""
        return 0 if self.job.problem.valid else 1

    def objective(self, draw: Callable[[int], Tensor], rate: float, queries: int) -> Objective:
        return DistanceObjective(self._measure, backprop=self.job.problem.settings.backprop)

    def slope(self, ends: Tensor, sigma: float, repeats: int) -> tuple[Tensor, Tensor]:
        amounts = self._measure(ends.requires_grad_())
        return torch.autograd.grad(amounts.sum(), ends)[0], amounts > 0

    def _measure(self, states: Tensor) -> Tensor:
        distance, free = self.job.problem.distance, self.sampler.flow.free
        assert distance
        if self.calls():
            self.job.oracle.pay(len(states), self.method.reserve)
        decode = self.sampler.encoding.decode
        if self.method.fixed_weight:
            return distance(decode(states.cpu())).to(states)
        # A distance is silent about near misses, so every other sample is shaken a little.
        shake = MARGIN * torch.randn_like(states) * (1 if free is None else free)
        shake[::2] = 0
        amounts = distance(decode((states + shake).cpu())).to(states)
        # A unit gradient in model space makes λ independent of the user's units.
        (slope,) = torch.autograd.grad(amounts.sum(), states, retain_graph=True)
        length = slope.nan_to_num(0, 0, 0).flatten(1).norm(dim=1)
        return amounts * (length > 0) / length.clamp(1e-20)


class FmDd(Method):
    name = "fm-dd"

    @classmethod
    def plan(cls, problem: Problem, target: float, max_queries: int | None) -> Self:
        if not problem.distance:
            raise InboundsError(
                'The method "fm-dd" needs distance=. With a yes/no checker, use "auto".'
            )
        method = super().plan(problem, target, max_queries)
        # A distance is cheap, so the search for λ may go on longer.
        return method if method.fixed_weight else replace(method, most_rounds=12, steps=2_200)

    @classmethod
    def failures(cls, problem: Problem, budget: int) -> float:
        return ONE_FAILURE if problem.valid else MANY_FAILURES

    def signal(self, state: Progress, best: Estimate) -> type[Signal]:
        return DistanceSignal

"""Plain flow matching: no stage two, and the whole budget for the certificate."""

from dataclasses import replace
from typing import Self

from inbounds.asking.problem import Problem
from inbounds.generator.methods.method import Method, certificate_size


class Plain(Method):
    name = "fm"

    @classmethod
    def plan(cls, problem: Problem, target: float, max_queries: int | None) -> Self:
        method = super().plan(problem, target, max_queries)
        return replace(method, reserve=min(certificate_size(target), method.budget))

    def certificate_sizes(self, spare: int) -> tuple[int, int]:
        return self.reserve, self.reserve

    def stage_two(self) -> None:
        return None

    @property
    def flow_time(self) -> float:
        return 0.7 if self.problem.checker else super().flow_time

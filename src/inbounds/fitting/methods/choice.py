"""The one place where a method's name becomes a method."""

from inbounds.errors import InboundsError, one_of
from inbounds.fitting.methods.auto import Auto
from inbounds.fitting.methods.critic import CriticMethod
from inbounds.fitting.methods.fm_dd import FmDd
from inbounds.fitting.methods.fm_re import FmRe
from inbounds.fitting.methods.method import Method
from inbounds.fitting.methods.plain import Plain
from inbounds.fitting.problem import Problem

METHODS = {each.name: each for each in (Auto, Plain, FmDd, FmRe, CriticMethod)}


def choose(name: str, problem: Problem, target: float, max_queries: int | None) -> Method:
    if not isinstance(target, int | float) or not 0 < target < 1:
        raise InboundsError(f"target is a share between 0 and 1, such as 0.001, not {target!r}.")
    kind = METHODS[one_of("method", name, *METHODS)]
    if kind is Auto and not problem.checker and not problem.rules:
        kind = Plain
    return kind.plan(problem, target, max_queries)

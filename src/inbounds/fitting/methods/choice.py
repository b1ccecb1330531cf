"""The one place where a method's name becomes a method."""

from inbounds.errors import InboundsError, one_of, whole_number
from inbounds.fitting.methods.auto import Auto
from inbounds.fitting.methods.critic import CriticMethod
from inbounds.fitting.methods.few_calls import FewCalls, FewCallsCritic, LearnedDistance
from inbounds.fitting.methods.fm_dd import FmDd
from inbounds.fitting.methods.fm_re import FmRe
from inbounds.fitting.methods.method import SMALL_BUDGET, Method
from inbounds.fitting.methods.plain import Plain
from inbounds.study.problem import Problem

METHODS = {each.name: each for each in (Auto, Plain, FmDd, FmRe, CriticMethod)}
FOR_FEW_CALLS = {each.name: each for each in (FewCalls, FewCallsCritic, LearnedDistance)}


def choose(name: str, problem: Problem, target: float, max_queries: int | None) -> Method:
    if not isinstance(target, int | float) or not 0 < target < 1:
        raise InboundsError(f"target is a share between 0 and 1, such as 0.001, not {target!r}.")
    kind: type[Method] = METHODS[one_of("method", name, *METHODS)]
    if kind is Auto and not (problem.asks or problem.rules or problem.specification):
        kind = Plain
    few = (
        problem.valid
        and max_queries is not None
        and whole_number("max_queries", max_queries, 0) <= SMALL_BUDGET
    )
    if problem.schema.columns and not problem.edit and not problem.distance:
        if problem.specification or problem.elsewhere:
            kind = (
                FOR_FEW_CALLS.get(name, kind) if problem.specification or name != "fm-dd" else kind
            )
        elif few and kind is Auto:
            kind = FewCalls
    if problem.elsewhere and not kind.few_calls:
        raise InboundsError(
            'ask and tell generate tables by the methods "auto", "critic" and "fm-dd".'
        )
    return kind.plan(problem, target, max_queries)

"""The one place where a method's name becomes a method."""

from inbounds.asking.problem import Problem
from inbounds.errors import InboundsError, one_of
from inbounds.generator.methods.auto import Auto
from inbounds.generator.methods.critic import CriticMethod
from inbounds.generator.methods.few_calls import FewCalls, FewCallsCritic, LearnedDistance
from inbounds.generator.methods.fm_dd import FmDd
from inbounds.generator.methods.fm_re import FmRe
from inbounds.generator.methods.method import SMALL_BUDGET, Method
from inbounds.generator.methods.plain import Plain

METHODS = {each.name: each for each in (Auto, Plain, FmDd, FmRe, CriticMethod)}
FOR_FEW_CALLS = {each.name: each for each in (FewCalls, FewCallsCritic, LearnedDistance)}


def _refuse_mismatches(problem: Problem) -> None:
    if problem.settings.distil:
        problem.schema.require_table("The setting distil is for generating tables, not images.")
    if len(problem.invalid) and problem.schema.labels:
        raise InboundsError("invalid= cannot be used with labels, on which a verdict depends.")


def choose(name: str, problem: Problem, target: float) -> Method:
    """With the budget that the question gave, or the method's usual one; but within the study's cap."""
    _refuse_mismatches(problem)
    plan, cap = _plan(name, problem, target, problem.question.size), problem.description.max_queries
    return plan if cap is None or plan.budget <= cap else _plan(name, problem, target, cap)


def _plan(name: str, problem: Problem, target: float, max_queries: int | None) -> Method:
    if not isinstance(target, int | float) or not 0 < target < 1:
        raise InboundsError(f"target is a share between 0 and 1, such as 0.001, not {target!r}.")
    kind: type[Method] = METHODS[one_of("method", name, *METHODS)]
    if kind is Auto and not (problem.has_check or problem.rules or problem.has_outputs):
        kind = Plain
    few = problem.valid and max_queries is not None and max_queries <= SMALL_BUDGET
    if problem.schema.columns and not problem.question.edit and not problem.distance:
        if problem.has_outputs or problem.is_ask_tell:
            kind = FOR_FEW_CALLS.get(name, kind) if problem.has_outputs or name != "fm-dd" else kind
        elif few and kind is Auto:
            kind = FewCalls
    if problem.is_ask_tell and not kind.few_calls:
        raise InboundsError(
            'ask and tell generate tables by the methods "auto", "critic" and "fm-dd".'
        )
    return kind.plan(problem, target, max_queries)

"""`optimize`: the best verified design, or the front of several aims."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from inbounds.checking.checker import Checker
from inbounds.errors import InboundsError, InboundsWarning, SamplingError
from inbounds.files.storage import PathLike
from inbounds.fitting.methods.few_calls import FewCalls
from inbounds.flow.precision import entry_point
from inbounds.model import Model
from inbounds.pages.drawings import Draw
from inbounds.results.best import Best, gather_best
from inbounds.search.improvement import Improvement
from inbounds.search.loop import search_for_designs
from inbounds.settings import Settings
from inbounds.study.arguments import Arguments
from inbounds.study.job import start
from inbounds.study.learning import EagerLearning
from inbounds.study.problem import Problem
from inbounds.study.proposing import proposing_flow
from inbounds.verbs.find import TARGET

USUAL_CALLS = 200


@entry_point()
def optimize(
    data: Any,
    valid: Callable[..., Any] | Checker | None = None,
    *,
    minimize: str | Sequence[str] = (),
    maximize: str | Sequence[str] = (),
    simulate: Callable[..., Any] | Checker | None = None,
    rules: str | Sequence[str] = (),
    outputs: str | Sequence[str] = (),
    given: Mapping[Any, Any] | None = None,
    draw: Draw | None = None,
    max_queries: int | None = None,
    time_limit: float | None = None,
    seed: int | None = 0,
    device: str | torch.device | None = None,
    progress: bool = True,
    run_dir: PathLike | None = None,
    ask: PathLike | bool = False,
    tell: Any = None,
    correct: bool = False,
    batch: int | None = None,
    invalid: Any = None,
    base: Model | None = None,
    settings: Settings | None = None,
) -> Best:
    """Search for the best design that passes the real check or, with several aims, for the front.

    It spends its whole budget. If nothing passes, a warning says so, and the result holds no rows
    but the nearest misses.

    Args:
        data: A table, whose designs stay plausible and within its ranges; or a `Space`.
        minimize: One expression of outputs and columns, or several, in the language of the rules.
        maximize: Likewise.
        max_queries: A hard cap on the rows sent to the check, a run folder's earlier ones
            included; by default 200.

    The other arguments are those of `find`.

    Raises:
        SamplingError: Nothing seems able to pass. Its `found` holds the nearest misses.
    """
    if not minimize and not maximize:
        raise InboundsError('optimize needs an aim, such as minimize="mass" (--minimize mass).')
    problem = Problem.read(Arguments.among(locals()))
    if not problem.asks:
        raise InboundsError("optimize needs simulate=, valid= or ask=, to verify its designs.")
    budget = USUAL_CALLS if max_queries is None else max_queries
    plan = replace(FewCalls.plan(problem, TARGET, budget), reserve=0)
    with start(problem, plan.name, plan.budget) as job:
        flow = proposing_flow(plan.flow_time, job)
        goal = Improvement(EagerLearning(flow.sampler, flow.training[:0], job), job)
        best = job.once(
            lambda: gather_best(goal, search_for_designs(goal, flow), flow, plan)._keep(job)
        )
    if best.status == "infeasible":
        raise SamplingError(best.summary(), best.rows, found=best)
    if not len(best.rows) and best.status != "waiting":
        warnings.warn(best.shortfall(), InboundsWarning, stacklevel=3)
    return best

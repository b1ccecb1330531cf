"""`find`: verified designs for the fewest calls."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from inbounds.checking.checker import Checker
from inbounds.errors import InboundsError, InboundsWarning, SamplingError, whole_number
from inbounds.files.storage import PathLike
from inbounds.fitting.methods.few_calls import FewCalls
from inbounds.flow.precision import entry_point
from inbounds.model import Model
from inbounds.pages.drawings import Draw
from inbounds.results.found import Found, gather
from inbounds.results.later_model import Ingredients
from inbounds.search.loop import search_for_designs
from inbounds.search.variety import Variety
from inbounds.settings import Settings
from inbounds.study.arguments import Arguments
from inbounds.study.job import Job, start
from inbounds.study.learning import Learning
from inbounds.study.plain_flow import PlainFlow
from inbounds.study.problem import Problem
from inbounds.study.proposing import proposing_flow

TARGET = 0.01  # of the model that comes with the designs


@entry_point()
def find(
    data: Any,
    n: int,
    valid: Callable[..., Any] | Checker | None = None,
    *,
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
) -> Found:
    """Find `n` distinct new rows like `data` that have all passed the real check.

    The examples need not pass: they say what a plausible design looks like. If the budget or the
    time ends first, a warning says so, and the result holds what was found and the nearest misses.

    Args:
        data: A DataFrame, array or tensor of shape (n, d); or a `Space`.
        n: How many designs.
        valid: Takes a batch like `data` and returns one boolean a row; or a `Checker`.
        simulate: Takes a batch and returns named numbers, NaN where it failed; or a `Checker`.
        rules: Limits on outputs and columns, such as "lift / drag >= 85".
        outputs: The columns of `data` that are earlier results. They cost nothing.
        given: Columns to fix, each at a value or within a pair of them.
        draw: `draw(design, axes)` draws one design, a Series, on Matplotlib axes, for the page.
        max_queries: A hard cap on the rows sent to the check; by default 20·n + 1,000.

    The other arguments are those of `fit`.

    Raises:
        SamplingError: Nothing seems able to pass. Its `found` holds the nearest misses.
    """
    problem, n = Problem.read(Arguments.among(locals())), whole_number("n", n, 1)
    if not problem.schema.columns or not problem.asks:
        raise InboundsError(
            "find takes a table, and needs simulate=, valid= or ask=. For images or for rules on "
            "columns alone, use fit, and then sample."
        )
    budget = 20 * n + 1_000 if max_queries is None else max_queries
    plan = replace(FewCalls.plan(problem, TARGET, budget), reserve=0)
    with start(problem, plan.name, plan.budget) as job:
        flow = proposing_flow(plan.flow_time, job)
        found = job.once(lambda: _find(n, flow, plan, job)._keep(job))
    if found.status == "infeasible":
        raise SamplingError(found.summary(), found.rows, found=found)
    if found.status not in ("found", "waiting"):
        warnings.warn(found.shortfall(), InboundsWarning, stacklevel=3)
    return found


def _find(n: int, flow: PlainFlow, plan: FewCalls, job: Job) -> Found:
    goal = Variety(n, Learning(flow.sampler, flow.training[:0], job), job)
    end = search_for_designs(goal, flow)
    designs = goal.designs.verified()[:n]
    rate = goal.plain_rate() if len(designs) else None
    parts = Ingredients(flow, goal.learning, plan, end.status, bool(len(designs)), job)
    return gather(designs, n, end, rate, goal.learning.latest, parts)

"""`repair`: the least change that makes a design pass."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from inbounds.checking.checker import Checker
from inbounds.data.foreign import as_pandas
from inbounds.errors import InboundsError, InboundsWarning
from inbounds.files.storage import PathLike
from inbounds.fitting.methods.few_calls import FewCalls
from inbounds.flow.precision import entry_point
from inbounds.model import Model
from inbounds.pages.drawings import Draw
from inbounds.results.later_model import Ingredients
from inbounds.results.repaired import Repaired, gather_repairs
from inbounds.search.loop import search_for_designs
from inbounds.search.metric import Metric
from inbounds.search.nearness import Nearness
from inbounds.settings import Settings
from inbounds.study.arguments import Arguments
from inbounds.study.job import Job, start
from inbounds.study.learning import EagerLearning, Learning
from inbounds.study.problem import Problem
from inbounds.study.proposing import untrained_flow
from inbounds.verbs.find import TARGET

FIRST_CALLS, CALLS_A_DESIGN = 100, 50


@entry_point()
def repair(
    data: Any,
    designs: Any,
    valid: Callable[..., Any] | Checker | None = None,
    *,
    keep: str | Sequence[Any] = (),
    weights: Mapping[Any, float] | None = None,
    few_changes: bool = False,
    simulate: Callable[..., Any] | Checker | None = None,
    rules: str | Sequence[str] = (),
    outputs: str | Sequence[str] = (),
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
) -> Repaired:
    """For each of `designs`, find the nearest design that passes the real check.

    Distance is Euclidean, with each column's range as its unit; another category is one unit. A
    warning says if some could not be mended. With rules on columns alone, no check is needed.

    Args:
        data: A table, whose ranges and structure are kept; or a `Space`.
        designs: Rows like `data`; or one design as a dict or a Series.
        keep: Columns that must not change.
        weights: For some columns, a factor on their changes; by default 1.
        few_changes: Change as few columns as can be, however far.
        max_queries: A hard cap on the rows sent to the check, a run folder's earlier ones
            included; by default 100, and 50 for each design. It stops when calls no longer help.

    The other arguments are those of `find`.
    """
    problem = Problem.read(Arguments.among(locals()))
    if not problem.schema.columns or not problem.can_certify:
        raise InboundsError(
            "repair takes a table or a Space, and needs simulate=, valid=, ask= or rules=."
        )
    (originals, labels), metric = _read(designs, problem), Metric.of(problem, weights, few_changes)
    budget = FIRST_CALLS + CALLS_A_DESIGN * len(originals) if max_queries is None else max_queries
    plan = replace(FewCalls.plan(problem, TARGET, budget), reserve=0)
    with start(problem, plan.name, plan.budget) as job:
        repaired = job.once(lambda: _repair(originals, labels, metric, plan, job)._keep(job))
    if repaired.status not in ("found", "waiting"):
        warnings.warn(repaired.shortfall(), InboundsWarning, stacklevel=3)
    return repaired


def _read(designs: Any, problem: Problem) -> tuple[np.ndarray, pd.Index]:
    designs = as_pandas(designs)
    if isinstance(designs, pd.Series):
        designs = pd.DataFrame([designs.to_dict()], [0 if designs.name is None else designs.name])
    elif isinstance(designs, Mapping):
        designs = pd.DataFrame([designs])
    elif isinstance(designs, list) and all(isinstance(row, Mapping) for row in designs):
        designs = pd.DataFrame(designs)
    elif np.ndim(designs) == 1:
        designs = np.asarray(designs)[None]
    if not np.ndim(designs) or not len(designs):
        raise InboundsError("repair needs at least one design, with the columns of the data.")
    values = problem.schema.values(designs)
    for column, cells in zip(problem.schema.columns, values.T, strict=True):
        if column.type_name == "integer" and not column.holds(cells).all():
            raise InboundsError(
                f"Column {column.name!r} holds whole numbers, but a design has "
                f"{cells[column.holds(cells).argmin()]}. Round it, or make that column of the data float."
            )
    labels = designs.index if isinstance(designs, pd.DataFrame) else pd.RangeIndex(len(values))
    return values, labels


def _repair(
    originals: np.ndarray, labels: pd.Index, metric: Metric, plan: FewCalls, job: Job
) -> Repaired:
    flow = untrained_flow(plan.flow_time, job)
    goal = Nearness(originals, metric, EagerLearning(flow.sampler, flow.training[:0], job), job)
    end = search_for_designs(goal, None) if job.problem.asks else goal.mend_by_rules()
    learning = Learning(flow.sampler, flow.training[:0], job)
    parts = Ingredients(flow, learning, plan, end.status, bool(len(goal.passing())), job)
    return gather_repairs(goal, labels, end, parts)

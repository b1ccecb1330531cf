"""`fit`: read, encode, learn the flow, learn the constraint, certify."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from inbounds.checking.checker import Checker
from inbounds.files.storage import PathLike
from inbounds.fitting.admission import admit
from inbounds.fitting.certification import certify, conclude, fresh
from inbounds.fitting.constraint_training import ConstraintTrainer
from inbounds.fitting.editing import fit_editor
from inbounds.fitting.job import Job, start
from inbounds.fitting.methods.choice import choose
from inbounds.fitting.methods.method import Method
from inbounds.fitting.problem import Problem
from inbounds.fitting.progress import Progress
from inbounds.fitting.stage_one import Matching, learn_flow, measure_memorisation
from inbounds.fitting.stage_two import StageTwo
from inbounds.fitting.validation import Validator
from inbounds.flow.precision import single_precision
from inbounds.generator.sampler import Sampler
from inbounds.model import Model
from inbounds.settings import Editing, Settings
from inbounds.training.clock import Clock


@single_precision()
def fit(
    data: Any,
    valid: Callable[..., Any] | Checker | None = None,
    distance: Callable[..., Tensor] | None = None,
    *,
    rules: str | Sequence[str] = (),
    method: str = "auto",
    target: float = 0.001,
    max_queries: int | None = None,
    time_limit: float | None = None,
    seed: int | None = 0,
    device: str | torch.device | None = None,
    progress: bool = True,
    run_dir: PathLike | None = None,
    conditions: Sequence[Any] = (),
    invalid: Any = None,
    base: Model | None = None,
    edit: Editing | None = None,
    settings: Settings | None = None,
) -> Model:
    """Learn a generator of rows like `data` that pass a check.

    Args:
        data: A DataFrame, array or tensor: (n, d), or (n, c, h, w) for images.
        valid: Takes a batch like `data` and returns one boolean a row; or a `Checker`.
        distance: Takes a float tensor in the data's units and returns (n,), 0 inside the set.
        rules: Expressions such as "low <= high". They cost no queries, and are saved.
        method: "auto", "critic", "fm-re", "fm-dd", or "fm" for no constraint.
        target: The violation rate to aim for.
        max_queries: A hard cap on the rows sent to the checker. By default the training rows and
            20,000 more; 200,000 more for "fm-re", and 3,000,000 when a distance is the checker.
        time_limit: Seconds for the whole fit.
        seed: None picks one at random.
        device: By default CUDA if there is one, else the CPU.
        progress: Show progress on standard error.
        run_dir: A folder that keeps verdicts and checkpoints; the same call resumes from it.
        conditions: Columns whose values can be given when sampling.
        invalid: Rows like `data` that are known to fail. They cost nothing.
        base: A fitted model whose stage one and rules are reused. `data` may then be None.
        edit: Learn to edit given inputs instead of generating.
        settings: Expert settings.
    """
    clock = Clock(time_limit)
    problem = Problem.read(
        data, valid, distance, rules, conditions, invalid, base, edit, settings, device
    )
    plan = choose(method, problem, target, max_queries)
    with start(problem, plan.name, plan.budget, seed, clock, run_dir, progress) as job:
        if edit:
            return fit_editor(edit, plan, job)
        rows = admit(job, check_all=max_queries is None)
        matching = learn_flow(rows.training, plan.flow_time, job)
        sampler, state = _learn_constraint(plan, matching, rows.real, job)
        copying = measure_memorisation(sampler, rows.training, job)
        certificate = certify(fresh(sampler), plan, state, job)
        return conclude(sampler, rows.training, plan, state, copying, certificate, job)


def _learn_constraint(
    plan: Method, matching: Matching, real: np.ndarray, job: Job
) -> tuple[Sampler, Progress]:
    if not (method := plan.stand_in()):
        return matching.sampler, Progress()
    trainer, has_rules = ConstraintTrainer(method, matching, job), bool(job.problem.rules)
    stage = StageTwo(method, trainer, Validator(method, matching, real, job), job)
    sampler = stage.learn(replace(matching.sampler, filters_by_rules=has_rules and method.screens))
    return replace(sampler, filters_by_rules=has_rules and plan.screens), stage.state

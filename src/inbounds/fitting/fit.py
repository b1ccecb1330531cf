"""`fit`: read, encode, learn the flow, learn the constraint, certify."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from inbounds.checking.checker import Checker
from inbounds.checking.oracle import Waiting
from inbounds.files.storage import PathLike
from inbounds.fitting.admission import Rows, admit, announce
from inbounds.fitting.certification import certify, conclude, fresh
from inbounds.fitting.constraint_training import FlowTrainer
from inbounds.fitting.distilling import distil
from inbounds.fitting.editing import fit_editor
from inbounds.fitting.frugal import learn_frugally
from inbounds.fitting.methods.auto import Auto
from inbounds.fitting.methods.choice import choose
from inbounds.fitting.methods.frugal import Frugal
from inbounds.fitting.methods.method import Method
from inbounds.fitting.progress import Progress
from inbounds.fitting.settling import SettlerTrainer
from inbounds.fitting.skew import note_skew
from inbounds.fitting.stage_one import Matching, learn_flow, measure_memorisation
from inbounds.fitting.stage_two import StageTwo
from inbounds.fitting.validation import Validator
from inbounds.flow.precision import single_precision
from inbounds.generator.sampler import Sampler
from inbounds.model import Model
from inbounds.settings import Editing, Settings
from inbounds.study.job import Job, start
from inbounds.study.problem import Problem
from inbounds.training.clock import Clock


@single_precision()
def fit(
    data: Any,
    valid: Callable[..., Any] | Checker | None = None,
    distance: Callable[..., Tensor] | None = None,
    *,
    simulate: Callable[..., Any] | Checker | None = None,
    rules: str | Sequence[str] = (),
    outputs: str | Sequence[str] = (),
    method: str = "auto",
    target: float = 0.001,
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
    conditions: Sequence[Any] = (),
    invalid: Any = None,
    base: Model | None = None,
    edit: Editing | None = None,
    settings: Settings | None = None,
) -> Model:
    """Learn a generator of rows like `data` that pass a check.

    Args:
        data: A pandas or Polars DataFrame, array or tensor: (n, d), or (n, c, h, w) for images.
        valid: Takes a batch like `data` and returns one boolean a row; or a `Checker`.
        distance: Takes a float tensor in the data's units and returns (n,), 0 inside the set.
        simulate: Takes a batch and returns named numbers, NaN where it failed; or a `Checker`.
        rules: Expressions such as "low <= high", on columns and outputs. They are saved.
        outputs: The columns of `data` that are earlier results. They cost nothing.
        method: "auto", "critic", "fm-re", "fm-dd", or "fm" for no constraint.
        target: The violation rate to aim for.
        max_queries: A hard cap on the rows sent to the checker. By default the training rows and
            20,000 more; 200,000 more for "fm-re", and 3,000,000 when a distance is the checker.
            With a simulator, 1,000.
        time_limit: Seconds for the whole fit.
        seed: None picks one at random.
        device: By default CUDA if there is one, else the CPU.
        progress: Show progress on standard error.
        run_dir: A folder that keeps verdicts and checkpoints; the same call resumes from it.
        ask: For a check that Python cannot call: stop at each batch, and write it to this file or,
            with True, only return it as `asked`. The status is then "waiting". It needs `run_dir`.
        tell: A batch with its results filled in, as a DataFrame or a file.
        correct: What is told replaces earlier results for the same designs.
        batch: The rows in each batch that is asked about.
        conditions: Columns whose values can be given when sampling.
        invalid: Rows like `data` that are known to fail. They cost nothing.
        base: A fitted model whose stage one and rules are reused. `data` may then be None.
        edit: Learn to edit given inputs instead of generating.
        settings: Expert settings.
    """
    clock = Clock(time_limit)
    checks: dict[str, Any] = {
        "valid": valid,
        "simulate": simulate,
        "distance": distance,
        "rules": rules,
    }
    known: dict[str, Any] = {
        "outputs": outputs,
        "invalid": invalid,
        "base": base,
        "conditions": conditions,
    }
    problem = Problem.read(
        data,
        **checks,
        **known,
        edit=edit,
        settings=settings,
        device=device,
        ask=ask,
        tell=tell,
        correct=correct,
        batch=batch,
        run_dir=run_dir,
    )
    plan = choose(method, problem, target, max_queries)
    with start(problem, plan.name, plan.budget, seed, clock, run_dir, progress) as job:
        if edit:
            return fit_editor(edit, plan, job)
        rows = admit(plan, job, check_all=max_queries is None)
        announce(plan, job)
        matching = learn_flow(rows.training, plan.flow_time, job)
        sampler, certificate = matching.sampler, None
        try:
            sampler, state = _learn_constraint(plan, matching, rows, job)
            sampler = distil(sampler, state, job)
            certificate = certify(fresh(sampler), plan, state, job)
        except Waiting as waiting:
            job.hand_out(waiting.rows)
            state = Progress(stopped="waiting")
        job.remark(
            job.oracle.note_on_infinity(job.oracle.ledger.rows()) if problem.specification else ""
        )
        note_skew(sampler, rows.real, job)
        copying = measure_memorisation(sampler, rows.training, job)
        return conclude(sampler, rows.training, plan, state, copying, certificate, job)


def _learn_constraint(
    plan: Method, matching: Matching, rows: Rows, job: Job
) -> tuple[Sampler, Progress]:
    if not (method := plan.stand_in()):
        return matching.sampler, Progress()
    has_rules, problem = bool(job.problem.rules), job.problem
    plain = replace(matching.sampler, filters_by_rules=has_rules and method.screens)
    # A run that began in rounds goes on in them.
    if (method.frugal or (rows.scarce and problem.asks)) and not job.load("constraint"):
        method = method if method.frugal else Frugal.plan(problem, method.target, method.budget)
        return learn_frugally(method, plain, rows.real, job)
    method = Auto.plan(problem, method.target, method.budget) if method.frugal else method
    real = rows.training if rows.scarce else rows.real
    settles = method.settles and matching.medium.suits_settler(plain.encoding)
    kinds = [SettlerTrainer, FlowTrainer] if settles else [FlowTrainer]
    trainers = [kind(method, matching, job) for kind in kinds]
    stage = StageTwo(method, trainers, Validator(method, matching, real, job), job)
    return replace(stage.learn(plain), filters_by_rules=has_rules and plan.screens), stage.state

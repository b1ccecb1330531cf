"""`fit`: read, encode, learn the flow, learn the constraint, certify."""

import secrets
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from inbounds.checking.checker import Checker
from inbounds.checking.oracle import Oracle
from inbounds.errors import InboundsError, whole_number
from inbounds.evaluation.outcome import Outcome
from inbounds.files.storage import PathLike
from inbounds.fitting.admission import admit
from inbounds.fitting.certification import certificate_size, certify, final_size
from inbounds.fitting.constraint_training import Presser
from inbounds.fitting.methods.method import Plan, Progress
from inbounds.fitting.problem import Problem
from inbounds.fitting.stage_one import Matching, learn_flow, measure_memorisation, new_sampler
from inbounds.fitting.stage_two import StageTwo
from inbounds.fitting.validation import Surveyor
from inbounds.generator.sampler import Sampler
from inbounds.model import Model
from inbounds.settings import Editing, Settings
from inbounds.training.clock import Clock
from inbounds.training.distributed import Team
from inbounds.training.folder import RunFolder
from inbounds.training.run import Run, as_device, seeded

RULES_REJECT = 0.7  # the share of samples that free rules may reject before the flow is pressed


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
    if not isinstance(target, int | float) or not 0 < target < 1:
        raise InboundsError(f"target is a share between 0 and 1, such as 0.001, not {target!r}.")
    if not isinstance(base, Model | None):
        raise InboundsError("base must be a fitted model; inbounds.load reads one from a file.")
    clock, device = Clock(time_limit), as_device(device)
    problem = Problem.read(
        data,
        valid,
        distance,
        rules,
        conditions,
        base._sampler if base else None,
        edit,
        settings or Settings(),
        device,
    )
    method = problem.method(method)
    budget = problem.budget(max_queries, method)
    run = _start(problem, method, seed, device, clock, run_dir, progress)
    with (
        closing(run.folder.ledger) as ledger,
        Oracle(problem.schema, problem.checker, problem.rules, ledger, budget) as oracle,
        run.bar("Checker calls", budget, "row", shown=valid is not None) as bar,
        seeded(run.seed, device),
    ):
        bar.update(ledger.calls)
        oracle.on_progress = bar.update
        rows = admit(problem, invalid, oracle, run, check_all=max_queries is None)

        sampler = new_sampler(problem, rows.training, run)
        matching = Matching(sampler, rows.training, problem.settings, run)
        if not base and not problem.settings.pretrained:
            time_share = (
                0.4 if method != "fm" and problem.checker else 0.7 if problem.checker else 0.85
            )
            learn_flow(sampler, matching, rows.training, problem.settings, run, time_share)

        reserve = certificate_size(
            target, budget, method, cheap=valid is None and method == "fm-dd"
        )
        plan = Plan(
            method,
            target,
            budget,
            min(reserve, len(rows.held_back)) if edit else reserve,
            bool(edit),
            problem.settings.screen,
            problem.settings.weight is not None,
            has_distance=bool(problem.distance and (problem.valid or budget > 100_000)),
        )
        state = _learn_constraint(plan, problem, sampler, matching, rows.real, oracle, run)

        def conclude() -> Outcome:
            copying = measure_memorisation(sampler, rows.training, run, plain=False)
            certificate = None
            if problem.checker or problem.rules:
                count = final_size(plan, state.spare)
                certificate = certify(sampler, oracle, run, count, rows.held_back, state.done)
            used = (
                state.signals
                + ["screen"] * (sampler.threshold is not None)
                + ["rules"] * sampler.filters_by_rules
            )
            return Outcome(
                method,
                target,
                ledger.calls,
                len(rows.training),
                certificate,
                state.stopped,
                used,
                copying,
                run.notes,
                run.curves,
            )

        return Model(sampler, run.team.decide(conclude), rows.training)


def _start(
    problem: Problem,
    method: str,
    seed: int | None,
    device: torch.device,
    clock: Clock,
    run_dir: PathLike | None,
    progress: bool,
) -> Run:
    team, folder = Team(device), RunFolder(None, problem.values, {})
    seed = None if seed is None else whole_number("seed", seed, 0)

    def open_folder() -> int:
        nonlocal folder
        if run_dir is not None:
            accept = ("checker",) if problem.valid and problem.valid.same_as_before else ()
            folder = RunFolder(run_dir, problem.values, problem.identity(method, seed), accept)
        if seed is not None:
            return seed
        drawn, _ = folder.load("seed") or (secrets.randbits(31), {})
        folder.save("seed", drawn, {})
        return int(drawn)

    run = Run(team.decide(open_folder), device, clock, team, folder, progress)
    for note in problem.notes:
        run.note(note)
    return run


def _learn_constraint(
    plan: Plan,
    problem: Problem,
    sampler: Sampler,
    matching: Matching,
    real: np.ndarray,
    oracle: Oracle,
    run: Run,
) -> Progress:
    if plan.method == "fm":
        return Progress()
    filters = plan.screens and bool(problem.rules)
    if not problem.checker and plan.method == "auto":
        # Rules are exact and free, so there is no critic to learn, only sampling to keep quick.
        plan = replace(plan, method="fm-re", target=RULES_REJECT if filters else plan.target)
    sampler.filters_by_rules = filters and plan.screens
    surveyor = Surveyor(plan, sampler, oracle, real, problem.edit)
    presser = Presser(plan, problem, sampler, matching, real, oracle, run)
    state = StageTwo(plan, sampler, oracle, surveyor, presser, run).learn()
    sampler.filters_by_rules = filters
    return state

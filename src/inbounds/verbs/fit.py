"""`fit`: read, encode, learn the flow, learn the constraint, certify."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from inbounds.checking.checker import Checker
from inbounds.editing.editing import fit_editor
from inbounds.files.storage import PathLike
from inbounds.fitting.generating import fit_generator
from inbounds.fitting.methods.choice import choose
from inbounds.flow.precision import entry_point
from inbounds.model import Model
from inbounds.settings import Editing, Settings
from inbounds.study.arguments import Arguments
from inbounds.study.job import start
from inbounds.study.problem import Problem


@entry_point()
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
            Or a `Space`.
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
    problem = Problem.read(Arguments.among(locals()))
    plan = choose(method, problem, target, max_queries)
    with start(problem, plan.name, plan.budget) as job:
        if edit:
            return fit_editor(edit, plan, job)
        return fit_generator(plan, job, check_all=max_queries is None)

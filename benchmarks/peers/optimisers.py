"""Other optimisers, each with its usual settings. All run until their `Trace` stops them."""

import itertools
from collections.abc import Callable

import numpy as np
import torch
from scipy import optimize, stats

from benchmarks.problems.optimum import Task, Trace

Optimiser = Callable[[Task, Trace, int], None]  # the last argument is the seed
FIRST = 10  # random points before a model is fitted
EXAMPLES = 20  # that a peer starts from, where the task has a table


def _first_points(task: Task, seed: int) -> np.ndarray:
    if task.examples is not None:
        return task.unit(task.examples.sample(EXAMPLES, random_state=seed))
    return stats.qmc.LatinHypercube(len(task.columns), rng=seed).random(FIRST)


def optuna_gp(task: Task, trace: Trace, seed: int) -> None:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(
        seed=seed, deterministic_objective=True, constraints_func=lambda t: t.user_attrs["excess"]
    )
    study = optuna.create_study(sampler=sampler, directions=["minimize"] * len(task.aims))
    sizes = {
        name: 0 if isinstance(kind, tuple) else len(kind) for name, kind in task.columns.items()
    }
    for point in _first_points(task, seed) if task.examples is not None else ():
        cells = zip(sizes.items(), point, strict=True)
        study.enqueue_trial({name: int(u * size) if size else u for (name, size), u in cells})

    def suggested(trial: optuna.Trial, name: str, size: int) -> float:
        if not size:
            return trial.suggest_float(name, 0, 1)
        if isinstance(task.columns[name][0], str):
            return (trial.suggest_categorical(name, list(range(size))) + 0.5) / size
        return (trial.suggest_int(name, 0, size - 1) + 0.5) / size

    while True:
        trial = study.ask()
        aims, excesses = trace.at(np.array([suggested(trial, *each) for each in sizes.items()]))
        trial.set_user_attr("excess", excesses[0].tolist())
        study.tell(trial, aims[0].tolist())


def botorch_log_ei(task: Task, trace: Trace, seed: int) -> None:
    """Constrained log expected improvement, or its hypervolume form. Choices are rounded."""
    from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
    from botorch.acquisition.multi_objective import logei, objective
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    x, count = torch.tensor(_first_points(task, seed)), len(task.aims)

    def measured(points: torch.Tensor) -> torch.Tensor:
        aims, excesses = trace.at(points.numpy())
        return torch.tensor(np.hstack([-aims, excesses]))

    y, box = measured(x), torch.tensor([[0.0], [1.0]]).double().expand(2, x.shape[1])
    while True:
        model, limits = SingleTaskGP(x, y), range(count, y.shape[1])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        valid, worst = y[(y[:, count:] <= 0).all(1), :count], y[:, :count].amin(0)
        if count == 1:
            best = valid.max() if len(valid) else worst[0]
            gain = LogConstrainedExpectedImprovement(
                model, best, 0, dict.fromkeys(limits, (None, 0.0))
            )
        else:
            corner = valid.amin(0) - 0.1 * valid.std(0) if len(valid) > 1 else worst
            gain = logei.qLogExpectedHypervolumeImprovement(
                model,
                corner,
                FastNondominatedPartitioning(corner, valid),
                objective=objective.IdentityMCMultiOutputObjective(list(range(count))),
                constraints=[lambda samples, k=k: samples[..., k] for k in limits],
            )
        new = optimize_acqf(gain, box, 1, num_restarts=5, raw_samples=256)[0]
        x, y = torch.cat([x, new]), torch.cat([y, measured(new)])


def slsqp(task: Task, trace: Trace, seed: int) -> None:
    """From random starts. Each finite difference is a call, and choices stay as they were drawn."""
    known: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def at(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if point.tobytes() not in known:
            known[point.tobytes()] = trace.at(point)
        return known[point.tobytes()]

    for start in (
        each for i in itertools.count() for each in _first_points(task, 1_000 * seed + i)
    ):
        aim_unit, units = (np.abs(each[0]) + 1e-9 for each in at(start))
        optimize.minimize(
            lambda point, unit=aim_unit: (at(point)[0][0] / unit)[0],
            start,
            method="SLSQP",
            bounds=[(0, 1)] * len(start),
            # A hair inside, since it approaches a limit from outside.
            constraints={"type": "ineq", "fun": lambda p, unit=units: -at(p)[1][0] / unit - 1e-6},
            options={"eps": 1e-4},
        )


def nsga2(task: Task, trace: Trace, seed: int, population: int = 20) -> None:
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Traced(Problem):
        def _evaluate(self, points: np.ndarray, out: dict, *_: object, **__: object) -> None:
            out["F"], out["G"] = trace.at(points)

    first = _first_points(task, seed)
    limits = task.excesses(rows := task.rows(first[:1]), task.simulate(rows)).shape[1]
    problem = Traced(n_var=first.shape[1], n_obj=len(task.aims), n_ieq_constr=limits, xl=0, xu=1)
    start = {} if task.examples is None else {"sampling": first}
    minimize(problem, NSGA2(population, **start), ("n_gen", 10**6), seed=seed)


PEERS: dict[str, Optimiser] = {
    "optuna": optuna_gp,
    "botorch": botorch_log_ei,
    "slsqp": slsqp,
    "nsga2": nsga2,
}

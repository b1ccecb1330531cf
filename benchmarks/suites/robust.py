"""Cases beside running every case; reliability beside a million real builds; noise beside BoTorch."""

import importlib.util
import itertools
import warnings
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import optimize, stats
from scipy.special import log_expit, logsumexp

import inbounds
from benchmarks.bench import Bench
from benchmarks.problems.reliabilities import KNOWN
from benchmarks.problems.robust import CASES, NOISY, TOLERANCES, RobustTask

DESIGNS = 40  # that are run in every case; inbounds gets a quarter of those calls
RELIABILITY_CALLS, NOISY_CALLS = 80, 80
DEVIATION = 2.0  # of the noise on each output
BUILDS = 1_000_000


def _best(task: RobustTask, simulate: Any, calls: int, seed: int, **study: Any) -> inbounds.Best:
    options = {"simulate": simulate, "rules": task.rules, "seed": seed, "progress": False}
    with warnings.catch_warnings(action="ignore"):
        return inbounds.Study(inbounds.Space(task.columns), **options, **study).optimize(
            minimize="cost", calls=calls, reliability=task.reliability
        )


def _at_worst(task: RobustTask, rows: pd.DataFrame) -> pd.DataFrame:
    cases = pd.DataFrame(
        itertools.product(*task.study["cases"].values()), columns=list(task.study["cases"])
    )
    return task.outputs(rows.merge(cases, how="cross")).groupby(lambda i: i // len(cases)).max()


def _cases(bench: Bench, name: str, seed: int) -> dict[str, Any]:
    task, designs = CASES[name], bench.size(DESIGNS, 8)
    count = int(np.prod([len(each) for each in task.study["cases"].values()]))
    every = _best(task, partial(_at_worst, task), designs, seed)
    ours = _best(task, task.simulate, designs * count // 4, seed, **task.study)
    truth = _at_worst(task, ours.rows)
    assert (truth.drop(columns="cost") <= 0).all(axis=None)
    return {
        "cases": count,
        "every_case": float(every.aims.cost.min()),
        "every_case_calls": every.spent * count,
        "cost": float(truth.cost.min()),
        "queries": ours.spent,
    }


def _built(task: RobustTask, design: np.ndarray, scores: np.ndarray) -> pd.DataFrame:
    """The outputs of real builds, with no part of the library."""
    cells, columns = dict(zip(task.columns, design, strict=True)), iter(scores.T)
    for name, size in task.study.get("tolerances", {}).items():
        cells[name] = cells[name] * (1 + float(size.rstrip("%")) / 300 * next(columns))
    for name, distribution in task.study.get("uncertain", {}).items():
        cells[name] = distribution.ppf(stats.norm.cdf(next(columns)))
    return task.outputs(pd.DataFrame(cells))


def _scatter(task: RobustTask) -> int:
    return sum(len(task.study.get(name, ())) for name in ("tolerances", "uncertain"))


def true_share(task: RobustTask, design: np.ndarray, builds: int = BUILDS) -> float:
    scores = np.random.default_rng(1).normal(size=(builds, _scatter(task)))
    return float((_built(task, design, scores).drop(columns="cost") <= 0).all(axis=1).mean())


def _least_cost(bench: Bench, name: str, start: np.ndarray) -> dict[str, Any]:
    """SLSQP on a smoothed count of real builds, from the design `start`."""
    task = TOLERANCES[name]
    scores = stats.qmc.MultivariateNormalQMC(np.zeros(_scatter(task)), rng=0).random(
        bench.size(2**17, 256)
    )
    low, high = np.array(list(task.columns.values())).T

    def cost(x: np.ndarray) -> float:
        return float(_built(task, x * start, 0 * scores[:1]).cost[0])

    def room(x: np.ndarray) -> float:
        excess = _built(task, x * start, scores).drop(columns="cost")
        worst = (excess / excess.std()).max(axis=1).to_numpy()
        return np.log((1 - task.reliability) * len(worst)) - logsumexp(log_expit(worst / 0.015))

    found = optimize.minimize(
        lambda x: cost(x) / cost(0 * x + 1),
        np.ones(len(start)),
        method="SLSQP",
        bounds=optimize.Bounds(low / start, high / start),
        constraints={"type": "ineq", "fun": room},
        options={"eps": 1e-5, "ftol": 1e-5, "maxiter": bench.size(25, 1)},
    )
    return {
        "cost": cost(found.x),
        "share": true_share(task, found.x * start, bench.size(BUILDS, 100)),
    }


def _reliable(bench: Bench, name: str, seed: int) -> dict[str, Any]:
    task, calls = TOLERANCES[name], bench.size(RELIABILITY_CALLS, 40)
    best = _best(task, task.simulate, calls, seed, **task.study)
    if not len(best.rows):
        return {"queries": best.spent, "cost": None}
    design, figures = best.rows.iloc[0].to_numpy(), best.assessment.iloc[0]
    least = bench.reference(f"least-cost/{name}", partial(_least_cost, bench, name, design))
    return {name: float(figures[f"reliability_{name}"]) for name in ("estimate", "low", "high")} | {
        "cost": float(best.aims.cost[0]),
        "share": true_share(task, design, bench.size(BUILDS, 100)),
        "least_cost": least["cost"],
        "queries": best.spent,
    }


def _known_coverage(bench: Bench, name: str) -> dict[str, Any]:
    """A new study each time. The median `error` and `width` are shares of the true failure rate."""
    task, found = KNOWN[name], []
    for seed in range(bench.size(20, 1)):
        options = {"simulate": task.simulate, "rules": "y <= 0", "seed": seed, "progress": False}
        study = inbounds.Study(inbounds.Space({"x": (0.0, 10.0)}), **options, **task.study)
        found.append(study.reliability({"x": 5.0}, calls=bench.size(task.calls, 12)))
    table, failure_rate = pd.concat(found), 1 - task.truth
    is_covered = (table.low <= task.truth + 1e-12) & (task.truth <= table.high + 1e-12)
    return {
        "runs": len(table),
        "covered": int(is_covered.sum()),
        "error": float((table.estimate - task.truth).abs().median() / failure_rate),
        "width": float((table.high - table.low).median() / failure_rate),
    }


def noisy(task: RobustTask, seed: int) -> Any:
    rng = np.random.default_rng(seed)
    return lambda rows: (y := task.outputs(rows)) + rng.normal(0, DEVIATION, y.shape)


@cache
def _noiseless_best(name: str) -> float:
    task = NOISY[name]
    points = stats.qmc.Sobol(len(task.columns), rng=0).random(2**21)
    outputs = task.outputs(pd.DataFrame(points, columns=list(task.columns)))
    return float(outputs.cost[(outputs.drop(columns="cost") <= 0).all(axis=1)].min())


def errors(name: str, row: pd.DataFrame, reported: float) -> dict[str, Any]:
    """In deviations of the noise."""
    truth = NOISY[name].outputs(row).iloc[0]
    return {
        "bias": float(reported - truth.cost) / DEVIATION,
        "regret": float(truth.cost - _noiseless_best(name)) / DEVIATION,
        "fails": int((truth.drop("cost") > 0).any()),
    }


def _despite_noise(bench: Bench, name: str, seed: int) -> dict[str, Any]:
    task, calls = NOISY[name], bench.size(NOISY_CALLS, 20)
    best = _best(task, noisy(task, seed), calls, seed, noisy=True)
    truth, figures = task.outputs(best.rows), best.assessment.iloc[0]
    return errors(name, best.rows[:1], best.aims.cost[0]) | {
        "covered": int(figures.expected_cost_low <= truth.cost[0] <= figures.expected_cost_high),
        "listed": len(truth),
        "listed_failing": int((truth.drop(columns="cost") > 0).any(axis=1).sum()),
    }


def _by_botorch(bench: Bench, name: str, seed: int) -> dict[str, Any]:
    """Noisy log expected improvement, five calls a round. Its answer is chosen as ours is."""
    from botorch.acquisition import logei, objective
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from botorch.sampling import SobolQMCNormalSampler
    from gpytorch.mlls import ExactMarginalLogLikelihood

    task, simulate = NOISY[name], noisy(NOISY[name], seed)
    torch.manual_seed(seed)
    new = torch.quasirandom.SobolEngine(len(task.columns), True, seed).draw(10).double()
    x, y, box = new[:0], new[:0, :2], torch.tensor([[0.0], [1.0]]).double().expand(2, new.shape[1])
    while True:
        outputs = simulate(pd.DataFrame(new.numpy(), columns=list(task.columns)))
        x, y = torch.cat([x, new]), torch.cat([y, torch.tensor(outputs.to_numpy())])
        model = SingleTaskGP(x, y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if len(x) >= bench.size(NOISY_CALLS, 15):
            break
        gain = logei.qLogNoisyExpectedImprovement(
            model,
            x,
            SobolQMCNormalSampler(torch.Size([128])),
            objective.GenericMCObjective(lambda samples, X=None: -samples[..., 0]),
            constraints=[lambda samples: samples[..., 1]],
        )
        new = optimize_acqf(gain, box, 5, num_restarts=3, raw_samples=128, options={"maxiter": 50})[
            0
        ]
    posterior = model.posterior(x)
    mean, deviation = posterior.mean.detach(), posterior.variance.detach().sqrt()
    best = int((mean[:, 0] + 1e9 * (mean[:, 1] + 1.645 * deviation[:, 1]).relu()).argmin())
    return errors(name, pd.DataFrame(x[[best]].numpy(), columns=list(task.columns)), mean[best, 0])


def run(bench: Bench) -> None:
    for seed, name in itertools.product(range(bench.size(3, 1)), [*CASES, *TOLERANCES]):
        suite, measure = ("cases", _cases) if name in CASES else ("reliability", _reliable)
        bench.cell(f"{suite}/{name}/{seed}", partial(measure, bench, name, seed))
    for name in KNOWN:
        bench.cell(f"known-intervals/{name}", partial(_known_coverage, bench, name))
    for seed in range(bench.size(3, 1)):
        bench.cell(f"noise/inbounds/{seed}", partial(_despite_noise, bench, "ridge", seed))
        if importlib.util.find_spec("botorch"):
            bench.peer_cell(f"noise/botorch/{seed}", partial(_by_botorch, bench, "ridge", seed))

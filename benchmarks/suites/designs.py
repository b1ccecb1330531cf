"""Simulators: violations for hundreds of calls, and the calls that `find` takes."""

import tempfile
import warnings
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from itertools import product
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.ensemble import BaggingRegressor, ExtraTreesClassifier, ExtraTreesRegressor
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.metrics import mean_absolute_error
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import inbounds
from benchmarks.bench import Bench, timed
from benchmarks.problems.simulators import Simulated, simulated
from benchmarks.problems.specifications import SET_ASIDE, TUNED, specified
from benchmarks.problems.synthetic import TASKS
from benchmarks.scoring import score_table
from examples import xfoil
from inbounds.generator.evaluation import metrics
from inbounds.surrogates.outputs.processes import Processes

FITS = {
    "usual": 300,
    "usual-xfoil": 500,
    "rules-40": 1_200,
    "frames": 1_000,
    "ball-20": 500,
    "panel": 1_500,
}
CURVE_TASK, CURVE_BUDGETS = "usual", [50, 150, 300, 1_000, 3_000, 20_000]
FINDS = {  # the task, the designs wanted, and the form of the check
    "demanding": ("demanding", 200, "simulate"),
    "demanding-told": ("demanding", 200, "ask"),
    "demanding-verdicts": ("demanding", 200, "valid"),
    "demanding-xfoil": ("demanding-xfoil", 100, "simulate"),
    "rules-40": ("rules-40", 1_000, "simulate"),
    "amplifier": ("amplifier", 100, "simulate"),
}
BOOM_BUDGETS, SPECIFIED_BUDGET = [300, 3_000, 30_000], 300
AWKWARD_BUDGET = 20_000
NEEDS_DATA = ("usual", "demanding", "frames", "airfoils")
KEPT = 0.8  # of the valid samples, by the screens made by hand


def _task(bench: Bench, name: str) -> Simulated:
    if name in SET_ASIDE + TUNED:
        return specified(name, bench.data, bench.size(3_000, 200))
    return simulated(name, bench.data)


def _plain(bench: Bench, name: str, seed: int) -> tuple[inbounds.Model, float]:
    """Stage one, as `fit` would train it itself. Its seconds count in each row."""
    task = _task(bench, name)
    data = task.data.drop(columns=task.options.get("outputs", []))
    key = f"designs-{name.removesuffix('-xfoil') if 'demanding' in name else name}-{seed}"
    return bench.fitted(
        key, lambda: inbounds.fit(data, seed=seed, progress=False, settings=bench.settings())
    )


@cache
def _judged(
    bench: Bench, name: str, seed: int, n: int
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """Fresh samples of the plain flow, with their outputs and verdicts."""
    task, rows = _task(bench, name), _plain(bench, name, seed)[0].sample(n, 1_000 + seed)
    outputs = task.simulate(rows)
    return rows, outputs, task.passes(outputs) & np.asarray(task.geometry[1](rows))


def _size(bench: Bench, name: str) -> int:
    """The samples that a rate is measured on: fewer for the slower simulators."""
    usual = 5_000 if name.startswith("amplifier") else 10_000
    full = {"usual-xfoil": 600, "ball-20": 100_000}.get(name, usual)
    return bench.size(full, 10 if "xfoil" in name else 200)


def _fit(bench: Bench, name: str, budget: int, seed: int, verdicts: bool = False) -> dict[str, Any]:
    task, (plain, first) = _task(bench, name), _plain(bench, name, seed)
    check = {"valid": task.valid} if verdicts else task.arguments()
    model, seconds = timed(
        lambda: inbounds.fit(
            task.data,
            base=plain,
            max_queries=bench.size(budget, 60),
            seed=seed,
            progress=False,
            settings=bench.settings(),
            **check,
        )
    )
    rows, outputs, valid = _judged(bench, name, seed, _size(bench, name))
    result = {
        "plain": 1 - valid.mean(),
        "queries": model.queries,
        "seconds": first + seconds,
        "upper": model.certificate.upper,
    }
    samples, passed, solved = rows, valid, outputs.notna().all(axis=1).to_numpy()
    result["plain_unsolved"] = 1 - solved.mean()
    if model._sampler.fine_tuned:  # or else its unscreened samples are the plain flow's
        samples = model.sample(len(rows), 2_000 + seed, screen=False)
        passed, solved = task.valid(samples), np.ones(len(rows), bool)
    sampler = model._sampler
    values = sampler.schema.values(samples)
    kept = sampler.admitted(values)
    if sampler.threshold is not None:
        kept &= sampler.score(values) >= sampler.threshold
    if bench.quick:
        kept, passed, valid = kept | True, passed | True, valid | True
    scores = score_table(samples[kept], task.data, task.held_out, lambda _: passed[kept])
    by_rejection = score_table(rows[valid], task.data, task.held_out, lambda _: True)
    result["rejection_auc"] = by_rejection["auc"]
    if name in TASKS:
        real, margin = TASKS[name].margin(task.held_out.to_numpy()), TASKS[name].margin
        result["edge_mass"] = metrics.edge_mass(
            real, margin(samples[kept].to_numpy()), passed[kept]
        )
        result["rejection_edge_mass"] = metrics.edge_mass(
            real, margin(rows[valid].to_numpy()), valid[valid]
        )
    return result | scores | {"lost": 1 - kept[passed].mean(), "unsolved": 1 - solved[kept].mean()}


def _regressor(x: np.ndarray, y: np.ndarray) -> tuple[Any, float]:
    """Trees or a Gaussian process, whichever predicts a held-out quarter better; and that error."""
    # From a variance of 1, the optimiser often settles for calling a smooth output noise.
    smooth = kernels.ConstantKernel(100.0) * kernels.Matern(10.0, nu=2.5)
    process = GaussianProcessRegressor(smooth + kernels.WhiteKernel(0.01), normalize_y=True)
    options = [ExtraTreesRegressor(50, max_features=0.5, random_state=0)]
    if len(x) <= 1_000:
        options.append(make_pipeline(StandardScaler(), process))
    elif len(x) >= 2_000:
        part = BaggingRegressor(process, 1, max_samples=1_000, bootstrap=False, random_state=0)
        options.append(make_pipeline(StandardScaler(), part))
    learn, test, known, truth = train_test_split(x, y, random_state=0)
    errors = [mean_absolute_error(truth, each.fit(learn, known).predict(test)) for each in options]
    return options[np.argmin(errors)].fit(x, y), min(errors) + 1e-12


def _by_hand(bench: Bench, name: str, budget: int, seed: int) -> dict[str, Any]:
    """Every call goes on a random sample. The true verdicts set each cut, which flatters both."""
    task, budget = _task(bench, name), bench.size(budget, 40)
    rows, _, valid = _judged(bench, name, seed, _size(bench, name))
    asked = _plain(bench, name, seed)[0].sample(budget, 3_000 + seed)
    outputs = task.simulate(asked)
    x, fresh = np.split(pd.get_dummies(pd.concat([asked, rows])).to_numpy(float), [budget])
    solved, lawful = outputs.notna().all(axis=1), np.asarray(task.geometry[1](rows))
    trees = ExtraTreesClassifier(300, random_state=0).fit(x, task.passes(outputs))
    with warnings.catch_warnings(action="ignore"):
        fitted = {c: _regressor(x[solved], outputs[c][solved]) for c in task.limited(outputs)}
    guesses = pd.DataFrame({c: model.predict(fresh) for c, (model, _) in fitted.items()})
    errors = pd.Series({c: error for c, (_, error) in fitted.items()})
    scores = {
        "classifier": trees.predict_proba(fresh)[:, -1],
        "regressors": np.min(task.margins(guesses, errors), axis=0),
    }
    found = {}
    for key, score in scores.items():
        score = np.where(lawful, score, -1e9) + 1e-9 * np.random.default_rng(0).random(len(score))
        kept = score >= np.quantile(score[valid | bench.quick], 1 - KEPT)
        found[key] = 1 - valid[kept].mean()
    return found


@cache
def _rejection(bench: Bench, name: str) -> tuple[pd.DataFrame, float]:
    """The plain flow's valid samples, and their share. NeuralFoil stands in for XFOIL here."""
    name = name.removesuffix("-xfoil")
    rows, _, valid = _judged(
        bench,
        name,
        0,
        bench.size({"demanding": 100_000, "amplifier": 30_000}.get(name, 4_000), 200),
    )
    return rows[valid | bench.quick], float(valid.mean())


def _variety(bench: Bench, name: str, rows: pd.DataFrame) -> dict[str, Any]:
    reference = _rejection(bench, name)[0]
    if len(rows) < 10:
        return {"found": len(rows), "spread": None, "auc": None}
    auc = metrics.two_sample_auc(
        reference.to_numpy(), rows.sample(frac=1, random_state=0).to_numpy()
    )
    return {"found": len(rows), "spread": float((rows.std() / reference.std()).mean()), "auc": auc}


def _by_ask_and_tell(
    find: Callable[..., inbounds.Found], task: Simulated, batch: int
) -> tuple[inbounds.Found, int]:
    with tempfile.TemporaryDirectory() as folder:
        find, batches = partial(find, rules=task.rules, run_dir=folder, ask=True, batch=batch), 0
        found = find()
        while found.status == "waiting":
            found = find(tell=found.asked.assign(**task.simulate(found.asked)))
            batches = batches + 1
    return found, batches


def _find(bench: Bench, key: str, seed: int) -> dict[str, Any]:
    name, n, form = FINDS[key]
    task, batches = _task(bench, name), None
    options = bench.size({}, {"max_queries": 40}) | {"settings": bench.settings(), "seed": seed}
    find = partial(inbounds.find, task.data, n, progress=False, **options)
    with warnings.catch_warnings(action="ignore"):
        if form == "ask":
            (found, batches), seconds = timed(
                lambda: _by_ask_and_tell(find, task, bench.size(150, 20))
            )
        else:
            found, seconds = timed(
                partial(find, **({"valid": task.valid} if form == "valid" else task.arguments()))
            )
    assert not len(found.rows) or "xfoil" in name or task.valid(found.rows).all()
    if key == "demanding" and seed == 0 and not bench.quick:
        draw_airfoils(task.data, found, bench.results / "airfoils.png")
    return _variety(bench, name, found.rows) | {
        "queries": found.queries,
        "batches": batches,
        "rejection": n / max(_rejection(bench, name)[1], 1e-9),
        "estimated_rejection": found.rejection_queries,
        "seconds": seconds,
    }


def draw_airfoils(examples: pd.DataFrame, found: inbounds.Found, path: Any) -> None:
    figure = Figure(figsize=(9, 2.5), layout="constrained")
    titles = (
        "Examples: 0.5 % of the 2,144 meet the limits",
        f"Found: {len(found.rows)} that all do, in {found.queries} calls",
    )
    for panel, title, rows, colour in zip(
        figure.subplots(1, 2),
        titles,
        (examples.sample(16, random_state=0), found.rows.sample(16, random_state=0)),
        ("#8a8f98", "#2563b0"),
        strict=True,
    ):
        for i, (upper, lower) in enumerate(
            zip(*xfoil.surfaces(rows[xfoil.SHAPE].to_numpy()), strict=True)
        ):
            panel.fill_between(
                xfoil.CHORD + 1.12 * (i % 4),
                lower - 0.5 * (i // 4),
                upper - 0.5 * (i // 4),
                color=colour,
                linewidth=0,
            )
        panel.set(title=title, aspect=1, ylim=(-1.65, 0.25))
        panel.axis("off")
    figure.savefig(path, dpi=110)


def _fit_rare(bench: Bench, seed: int) -> dict[str, Any]:
    task, (plain, first) = _task(bench, "demanding"), _plain(bench, "demanding", seed)
    options = {"max_queries": bench.size(1_500, 60), "seed": seed, "settings": bench.settings()}
    model, seconds = timed(
        lambda: inbounds.fit(task.data, base=plain, progress=False, **options, **task.arguments())
    )
    samples = model.sample(bench.size(3_000, 40), 1)
    return _variety(bench, "demanding", samples) | {
        "violations": 1 - task.valid(samples).mean(),
        "plain": 1 - _rejection(bench, "demanding")[1],
        "upper": model.certificate.upper,
        "queries": model.queries,
        "seconds": first + seconds,
    }


def _optuna(bench: Bench, key: str, sampler: str, seed: int) -> dict[str, Any]:
    """It searches the box round the examples for the least total excess, with the calls that we took."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    name, task = FINDS[key][0], _task(bench, FINDS[key][0])
    ours, scale = bench.read("find").get(f"{key}/{seed}"), task.simulate(task.data[:200]).std()
    kind = {
        "tpe": partial(optuna.samplers.TPESampler, multivariate=True),
        "nsga2": optuna.samplers.NSGAIISampler,
    }[sampler]
    box, found = task.data.quantile([0.005, 0.995]), []

    def trial(one: optuna.Trial) -> float:
        row = pd.DataFrame([{c: one.suggest_float(c, *box[c]) for c in box}])
        outputs = task.simulate(row)
        excess = [float(np.nan_to_num(-each[0], nan=10)) for each in task.margins(outputs, scale)]
        one.set_user_attr("excess", excess)
        found.extend([row] * bool(task.passes(outputs)[0]))
        return sum(max(0.0, each) for each in excess)

    with warnings.catch_warnings(action="ignore"):
        study = optuna.create_study(
            sampler=kind(seed=seed, constraints_func=lambda one: one.user_attrs["excess"])
        )
        calls = bench.size(ours and ours["queries"], 12)
        _, seconds = timed(lambda: study.optimize(trial, n_trials=calls))
    rows = pd.concat([task.data[:0], *found]).drop_duplicates()
    return _variety(bench, name, rows) | {"queries": calls, "seconds": seconds}


def _process(bench: Bench, ours: bool) -> dict[str, Any]:
    """Ours fits all 48 outputs in one batch, and its time is shared out among them."""
    task, count = _task(bench, "rules-40"), bench.size(300, 20)
    rows, fresh = task.data[:count], task.held_out[:500]
    outputs, truth = task.simulate(rows), task.simulate(fresh)["load0"]
    if ours:
        stored = {
            "outputs": list(outputs),
            "rules": "load0 <= 99",
            "base": _plain(bench, "rules-40", 0)[0],
        }
        learn, spent = Processes.fit, []

        def timed_learn(*arguments: Any) -> Any:
            found, seconds = timed(lambda: learn(*arguments))
            spent.append(seconds)
            return found

        with mock.patch.object(Processes, "fit", timed_learn):
            model = inbounds.fit(rows.join(outputs), progress=False, **stored)
        guess = model.predict(fresh)["load0"]
        seconds = spent[0] / outputs.shape[1]
    else:
        kernel = kernels.ConstantKernel() * kernels.Matern(
            np.full(40, 6.0), nu=2.5
        ) + kernels.WhiteKernel(0.01)
        process = make_pipeline(
            StandardScaler(), GaussianProcessRegressor(kernel, normalize_y=True)
        )
        with warnings.catch_warnings(action="ignore"):
            seconds = timed(lambda: process.fit(rows, outputs["load0"]))[1]
        guess = process.predict(fresh)
    return {"seconds": seconds, "error": float(np.median(np.abs(guess - truth)))}


def run(bench: Bench) -> None:
    def cell(name: str, task: str, measure: Callable[..., dict[str, Any]], *arguments: Any) -> None:
        if bench.data or not task.startswith(NEEDS_DATA):
            bench.cell(name, partial(measure, bench, *arguments))

    for seed in range(bench.size(3, 1)):
        for name, budget in FITS.items():
            cell(f"outputs/{name}/{seed}", name, _fit, name, budget, seed)
            if seed == 0:
                cell(f"by-hand/{name}", name, _by_hand, name, budget, seed)
        for key, (name, _, _) in FINDS.items():
            cell(f"find/{key}/{seed}", name, _find, key, seed)
        cell(f"rare/{seed}", "demanding", _fit_rare, seed)
        for key in ("demanding", "amplifier"):
            for sampler in ("tpe", "nsga2"):
                cell(f"optuna/{key}/{sampler}/{seed}", key, _optuna, key, sampler, seed)
    for half, names in (("set-aside", SET_ASIDE), ("tuned", TUNED)):
        for seed, name in product(range(bench.size(3, 1)), names[: bench.size(None, 1)]):
            if "-" in name or find_spec("bocode"):
                cell(f"specified/{half}/{name}/{seed}", name, _fit, name, SPECIFIED_BUDGET, seed)
    for seed, budget in product(range(bench.size(3, 1)), BOOM_BUDGETS[: bench.size(None, 1)]):
        cell(f"boom/{budget}/{seed}", "boom", _fit, "boom", budget, seed)
    for seed in range(bench.size(3, 0)):
        cell(f"awkward/{seed}", "awkward-boom", _fit, "awkward-boom", AWKWARD_BUDGET, seed)
    cell("processes/inbounds", "", _process, True)
    cell("processes/scikit-learn", "", _process, False)
    for budget in CURVE_BUDGETS[: bench.size(None, 1)]:
        cell(f"calls/outputs/{budget}", CURVE_TASK, _fit, CURVE_TASK, budget, 0)
        cell(f"calls/verdicts/{budget}", CURVE_TASK, _fit, CURVE_TASK, budget, 0, True)
        cell(f"calls/by-hand/{budget}", CURVE_TASK, _by_hand, CURVE_TASK, budget, 0)

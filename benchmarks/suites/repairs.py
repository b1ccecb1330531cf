"""`repair` beside the least distance, the nearest passing example, bisection towards it, and Optuna."""

import importlib.util
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

import inbounds
from benchmarks.bench import Bench
from benchmarks.problems.optima import task_named
from benchmarks.problems.optimum import Task

DESIGNS = {"weld": 10, "reducer": 10, "airfoils": 5, "frames": 5}
BOX_CALLS, TABLE_CALLS = 30, 50  # for each design
SHAKE = 0.15  # of each range: a table's failing designs are its examples, shaken in four columns


class Mending:
    """Distances are in units of each column's range."""

    def __init__(
        self, task: Task, count: int, seed: int, designs: pd.DataFrame | None = None
    ) -> None:
        self.task, rng = task, np.random.default_rng(seed)
        self.examples = task.examples
        if designs is not None:
            drawn = designs
        elif task.examples is None:
            rows = task.rows(rng.random((20_000, len(task.columns))))
            self.examples, drawn = rows[self.passes(rows)], rows[:500]
        else:
            drawn = self._shaken(task.examples.sample(200, random_state=seed), rng)
        self.designs = drawn[~self.passes(drawn)][:count].reset_index(drop=True)
        self._ranges = {
            name: max(kind) - min(kind)
            for name, kind in task.columns.items()
            if drawn[name].dtype.kind in "if"
        }

    def _shaken(self, rows: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        names = [
            name for name in rows if rows[name].dtype.kind == "f" and rows[name].nunique() > 50
        ]
        low, high = self.task.examples[names].min(), self.task.examples[names].max()
        is_moved = rng.random((len(rows), len(names))).argsort(1) < 4
        steps = SHAKE * rng.normal(size=is_moved.shape) * is_moved * (high - low).to_numpy()
        return rows.assign(**(rows[names] + steps).clip(low, high, axis=1)).reset_index(drop=True)

    def excesses(self, rows: pd.DataFrame) -> np.ndarray:
        rows = rows.reset_index(drop=True)
        return np.nan_to_num(self.task.excesses(rows, self.task.simulate(rows)), nan=10)

    def passes(self, rows: pd.DataFrame) -> np.ndarray:
        return (self.excesses(rows) <= 0).all(1)

    def distance(self, i: int, rows: pd.DataFrame) -> np.ndarray:
        own = self.designs.iloc[i]
        parts = [
            (rows[name] - own[name]) / (self._ranges[name] or 1)
            if name in self._ranges
            else rows[name] != own[name]
            for name in rows
        ]
        return np.linalg.norm(np.array(parts, dtype=float), axis=0)

    def nearest(self, i: int) -> pd.DataFrame:
        rows = self.examples.iloc[self.distance(i, self.examples).argsort()[:50]]
        return rows[self.passes(rows)][:1]

    def bisected(self, i: int) -> float:
        """Ten halvings of the way to the nearest example, in the continuous columns."""
        best = far = self.nearest(i)
        smooth = [
            name
            for name in far
            if isinstance(self.task.columns[name], tuple) and far[name].dtype.kind == "f"
        ]
        own, low, high = self.designs[smooth].iloc[i], 0.0, 1.0
        for _ in range(10):
            row = far.assign(**own + (share := (low + high) / 2) * (far[smooth] - own))
            low, high, best = (low, share, row) if self.passes(row)[0] else (share, high, best)
        return self.distance(i, best)[0]

    def least(self, i: int) -> float:
        """By SLSQP from the design and from its nearest example. It does not keep to steps."""
        names, own = list(self._ranges), self.designs.iloc[i].to_numpy(float)
        units = np.array(list(self._ranges.values()))
        ends = np.array([[min(kind), max(kind)] for kind in self.task.columns.values()])

        def room(step: np.ndarray) -> np.ndarray:
            return -self.excesses(pd.DataFrame(own + np.atleast_2d(step) * units, columns=names))

        scale = abs(room(0 * own)[0]) + 1
        limit = {
            "type": "ineq",
            "fun": lambda step: room(step)[0] / scale,
            "jac": lambda step: (
                (room(step + 1e-6 * np.eye(len(own))) - room(step)).T / 1e-6 / scale[:, None]
            ),
        }
        bounds, found = (ends - own[:, None]) / units[:, None], []
        for start in (0 * own, (self.nearest(i).to_numpy(float)[0] - own) / units):
            step = optimize.minimize(
                lambda x: (x @ x, 2 * x), start, jac=True, bounds=bounds, constraints=limit
            ).x
            found += [np.linalg.norm(step)] * bool((room(step) / scale > -1e-5).all())
        return min([*found, self.bisected(i)])

    def by_optuna(self, i: int, calls: int) -> float:
        """TPE, since its Gaussian processes would think for minutes on each design."""
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        sampler = optuna.samplers.TPESampler(
            seed=i, constraints_func=lambda t: t.user_attrs["excess"]
        )
        study, best = optuna.create_study(sampler=sampler), np.inf
        for row in (self.designs[i : i + 1], self.nearest(i)):
            study.enqueue_trial(dict(zip(row, self.task.unit(row)[0].clip(0, 1), strict=True)))
        for _ in range(calls):
            trial = study.ask()
            row = self.task.rows(
                np.array([trial.suggest_float(name, 0, 1) for name in self.task.columns])
            )
            excess, distance = self.excesses(row)[0].clip(0).sum(), self.distance(i, row)[0]
            trial.set_user_attr("excess", [float(excess)])
            study.tell(trial, distance)
            best = best if excess else min(best, distance)
        return min(best, self.distance(i, self.nearest(i))[0])


def _repairs(bench: Bench, name: str, seed: int) -> dict[str, Any]:
    task = task_named(name, bench.data)
    case, is_box = Mending(task, bench.size(DESIGNS[name], 1), seed), task.examples is None
    calls, places = BOX_CALLS if is_box else TABLE_CALLS, range(len(case.designs))
    with warnings.catch_warnings(action="ignore"):
        fixed = inbounds.repair(
            inbounds.Space(task.columns) if is_box else task.examples,
            case.designs,
            simulate=task.simulate,
            rules=task.rules,
            max_queries=calls * len(places),
            seed=seed,
            progress=False,
        )
        passed = fixed.rows[case.passes(fixed.rows)]
        distances = {
            "inbounds": [
                case.distance(i, passed.loc[[i]])[0] if i in passed.index else np.inf
                for i in places
            ],
            "nearest": [case.distance(i, case.nearest(i))[0] for i in places],
            "bisection": list(map(case.bisected, places)),
            "optuna": [case.by_optuna(i, calls) for i in places],
        }
        unit = np.array(list(map(case.least, places)) if is_box else distances["nearest"])
    ratios = {key: float(np.median(np.array(each) / unit)) for key, each in distances.items()}
    return {"designs": len(places), "mended": len(passed), "queries": fixed.queries} | ratios


def run(bench: Bench) -> None:
    for name in DESIGNS:
        if bench.data if name in ("airfoils", "frames") else importlib.util.find_spec("bocode"):
            for seed in range(bench.size(3, 1)):
                bench.cell(f"repairs/{name}/{seed}", partial(_repairs, bench, name, seed))

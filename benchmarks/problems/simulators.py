"""The tasks whose check is a simulator's numbers and limits on them."""

import io
import os
import re
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import inbounds
from benchmarks.problems import amplifier, boom, panel
from benchmarks.problems.synthetic import LOADS, TASKS
from examples import frames, xfoil
from inbounds.files.spaces import read_rules

EXAMPLES = Path(xfoil.__file__).parent
_LIMIT = re.compile(r"(abs\()?(\w+)\)? ([<>]=) (\S+)( or)?")
XFOIL = f'"{sys.executable}" "{xfoil.__file__}"'


@dataclass(frozen=True)
class Simulated:
    """`rules` are on the outputs. `geometry` holds rules on columns, and the same as a function."""

    data: pd.DataFrame
    held_out: pd.DataFrame
    simulate: Callable[[pd.DataFrame], pd.DataFrame]
    rules: list[str]
    options: dict[str, Any] = field(default_factory=dict)
    geometry: tuple[list[str], Callable[[pd.DataFrame], Any]] = ([], lambda rows: True)

    def passes(self, outputs: pd.DataFrame) -> np.ndarray:
        """By pandas, so that the library's own rule parser is not the judge."""
        holds = [outputs.eval(rule) for rule in self.rules]
        return np.all([*holds, outputs.notna().all(axis=1)], axis=0)

    def valid(self, rows: pd.DataFrame) -> np.ndarray:
        return self.passes(self.simulate(rows)) & np.asarray(self.geometry[1](rows))

    def _limits(self) -> list[tuple[str, ...]]:
        return [_LIMIT.match(rule).groups() for rule in self.rules]

    def limited(self, outputs: pd.DataFrame) -> list[str]:
        return [name for name in outputs if name in (limit[1] for limit in self._limits())]

    def margins(self, outputs: pd.DataFrame, spread: pd.Series) -> list[np.ndarray]:
        """How far inside each limit, in spreads. Outputs nearer to −1 than to 0 are placeholders."""
        found = []
        for size, name, op, limit, otherwise in self._limits():
            y = (outputs[name].abs() if size else outputs[name]).to_numpy()
            margin = (y - float(limit)) / spread[name] * (1 if op == ">=" else -1)
            found.append(np.where(bool(otherwise) & (abs(y + 1) < 0.5), np.inf, margin))
        return found

    def arguments(self) -> dict[str, Any]:
        return {"simulate": self.simulate, "rules": self.geometry[0] + self.rules} | self.options


def by_neuralfoil(rows: pd.DataFrame) -> pd.DataFrame:
    import neuralfoil

    shapes = rows[xfoil.SHAPE].to_numpy()
    weights = {
        "upper_weights": shapes[:, :8].T,
        "lower_weights": shapes[:, 8:16].T,
        "leading_edge_weight": shapes[:, 16],
        "TE_thickness": shapes[:, 17],
    }
    flow = neuralfoil.get_aero_from_kulfan_parameters(weights, alpha=4, Re=1e6, model_size="xlarge")
    return pd.DataFrame(xfoil.results(shapes, flow["CL"], flow["CM"], flow["CD"]))


def by_xfoil(rows: pd.DataFrame) -> pd.DataFrame:
    command, text = [sys.executable, xfoil.__file__], rows.to_csv(index=False)
    done = subprocess.run(command, input=text, capture_output=True, text=True, check=True)
    return pd.read_csv(io.StringIO(done.stdout))


def split(good: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    good = good.sample(frac=1, random_state=0).reset_index(drop=True)
    return good[len(good) // 5 :], good[: len(good) // 5]


def _airfoils(folder: Path, name: str) -> Simulated:
    table, real = pd.read_csv(folder / "airfoils" / "airfoils.csv"), "xfoil" in name
    shapes, stored = table[xfoil.SHAPE], table.loc[:, "lift":]
    rules = read_rules(EXAMPLES / ("demanding.rules" if "demanding" in name else "usual.rules"))
    options = {"simulate": inbounds.Checker(XFOIL)} if real else {}
    task = partial(Simulated, simulate=by_xfoil if real else by_neuralfoil, rules=rules)
    if "demanding" in name:
        options |= {"outputs": list(stored)} if real else {}
        return task(shapes.join(stored) if real else shapes, shapes, options=options)
    passed = task(shapes, shapes).passes(stored if real else by_neuralfoil(shapes))
    return task(*split(shapes[passed]), options=options)


def _synthetic(name: str, rows: int, simulate: Callable, rules: list[str]) -> Simulated:
    tables = (TASKS[name].draw(n, seed) for n, seed in ((rows, 100), (2_000, 7)))
    data, held_out = (pd.DataFrame(each).add_prefix("x") for each in tables)
    return Simulated(data, held_out, lambda rows: pd.DataFrame(simulate(rows.to_numpy())), rules)


def _boom(simulate: Callable, rules: list[str]) -> Simulated:
    """The examples are the valid designs that are near the most limits."""
    rows = boom.propose(200_000, np.random.default_rng(0))
    task = partial(Simulated, simulate=simulate, rules=rules)
    rows = rows[task(rows, rows).valid(rows)]
    return task(*split(rows.iloc[np.argsort(-boom.crowding(boom.simulate(rows)))[:3_750]]))


@cache
def simulated(name: str, folder: Path | None) -> Simulated:
    if name == "rules-40":
        names = [f"load{i}" for i in range(len(LOADS.limits))]
        rules = [f"{each} <= {limit}" for each, limit in zip(names, LOADS.limits, strict=True)]
        return _synthetic(name, 2_000, lambda x: dict(zip(names, LOADS(x).T, strict=True)), rules)
    if name == "ball-20":
        return _synthetic(
            name, 100_000, lambda x: {"norm": np.linalg.norm(x, axis=1)}, ["norm <= 1"]
        )
    if name == "amplifier":
        return Simulated(
            *(amplifier.sizings(2_000, s) for s in (0, 1)), amplifier.simulate, amplifier.RULES
        )
    if name == "panel":
        rows = panel.propose(150_000, np.random.default_rng(0))
        task = partial(Simulated, simulate=panel.simulate, rules=panel.RULES)
        return task(*split(rows[task(rows, rows).valid(rows)][:3_750]))
    if name == "boom":
        return _boom(boom.simulate, boom.RULES)
    if name == "awkward-boom":
        return _boom(boom.simulate_awkward, boom.AWKWARD_RULES)
    if name == "frames":
        os.environ["FRAMED"] = str(folder / "framed")
        geometry = read_rules(EXAMPLES / "geometry.rules"), frames.is_buildable
        rules = ["safety_factor >= 0.5", "mass <= 5"]
        return Simulated(
            *frames.split(folder / "framed"), frames.simulate, rules, geometry=geometry
        )
    return _airfoils(folder, name)

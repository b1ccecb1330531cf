"""The tasks whose check is a simulator's numbers and limits on them."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.problems import amplifier
from examples import frames, xfoil
from inbounds.files.spaces import read_rules

EXAMPLES = Path(xfoil.__file__).parent
_LIMIT = re.compile(r"(abs\()?(\w+)\)? ([<>]=) (\S+)")


@dataclass(frozen=True)
class Simulated:
    """`rules` are on the outputs. `geometry` holds rules on columns, and the same as a function."""

    data: pd.DataFrame
    held_out: pd.DataFrame
    simulate: Callable[[pd.DataFrame], pd.DataFrame]
    rules: list[str]
    geometry: tuple[list[str], Callable[[pd.DataFrame], Any]] = ([], lambda rows: True)

    def passes(self, outputs: pd.DataFrame) -> np.ndarray:
        """By pandas, so that the library's own rule parser is not the judge."""
        holds = [outputs.eval(rule) for rule in self.rules]
        return np.all([*holds, outputs.notna().all(axis=1)], axis=0)

    def valid(self, rows: pd.DataFrame) -> np.ndarray:
        return self.passes(self.simulate(rows)) & np.asarray(self.geometry[1](rows))

    def _limits(self) -> list[tuple[str, ...]]:
        return [_LIMIT.match(rule).groups() for rule in self.rules]

    def margins(self, outputs: pd.DataFrame, spread: pd.Series) -> list[np.ndarray]:
        """How far inside each limit, in spreads."""
        found = []
        for size, name, op, limit in self._limits():
            y = (outputs[name].abs() if size else outputs[name]).to_numpy()
            found.append((y - float(limit)) / spread[name] * (1 if op == ">=" else -1))
        return found

    def arguments(self) -> dict[str, Any]:
        return {"simulate": self.simulate, "rules": self.geometry[0] + self.rules}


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


def split(good: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    good = good.sample(frac=1, random_state=0).reset_index(drop=True)
    return good[len(good) // 5 :], good[: len(good) // 5]


def _airfoils(folder: Path, name: str) -> Simulated:
    """The usual limits come with the examples that keep them, and the demanding ones with all."""
    shapes = pd.read_csv(folder / "airfoils" / "airfoils.csv")[xfoil.SHAPE]
    task = partial(Simulated, simulate=by_neuralfoil, rules=read_rules(EXAMPLES / f"{name}.rules"))
    if name == "demanding":
        return task(shapes, shapes)
    return task(*split(shapes[task(shapes, shapes).valid(shapes)]))


@cache
def simulated(name: str, folder: Path | None) -> Simulated:
    if name == "amplifier":
        return Simulated(
            *(amplifier.sizings(2_000, s) for s in (0, 1)), amplifier.simulate, amplifier.RULES
        )
    if name == "frames":
        os.environ["FRAMED"] = str(folder / "framed")
        geometry = read_rules(EXAMPLES / "geometry.rules"), frames.is_buildable
        rules = ["safety_factor >= 0.5", "mass <= 5"]
        return Simulated(
            *frames.split(folder / "framed"), frames.simulate, rules, geometry=geometry
        )
    return _airfoils(folder, name)

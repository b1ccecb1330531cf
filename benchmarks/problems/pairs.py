"""Problems with a cheap model beside the real one. Each minimises the output `cost`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve

import inbounds
from inbounds.cli.study_file import StudyFile

Model = Callable[[pd.DataFrame], Any]
SOLVERS = Path(__file__).parents[2] / "examples" / "solvers"


@dataclass(frozen=True)
class Pair:
    """Every output but `cost` must be at most 1, unless there are other `rules`."""

    columns: dict[str, Any]
    real: Model
    cheap: Model
    calls: int
    rules: list[str] | None = None
    aim: str = "cost"
    least: float | None = None

    def study(self, **options: Any) -> inbounds.Study:
        rules = self.rules
        if rules is None:
            rules = [f"{k} <= 1" for k in self.real(pd.DataFrame(self.columns)) if k != "cost"]
        options = {"simulate": self.real, "cheap": self.cheap, "progress": False} | options
        return inbounds.Study(inbounds.Space(self.columns), rules=rules, **options)

    def least_cost(self) -> float:
        """By SLSQP on the real model, in the logarithms of the columns."""
        if self.least is not None:
            return self.least
        ends, known = np.log(list(self.columns.values())), {}

        def logs(x: np.ndarray) -> np.ndarray:
            if x.tobytes() not in known:
                outputs = self.real(pd.DataFrame([np.exp(x)], columns=list(self.columns)))
                known[x.tobytes()] = np.log(np.hstack([each[0] for each in outputs.values()]))
            return known[x.tobytes()]

        results = [
            optimize.minimize(
                lambda x: logs(x)[0],
                ends[:, 0] + share * np.ptp(ends, axis=1),
                method="SLSQP",
                bounds=ends,
                constraints={"type": "ineq", "fun": lambda x: -logs(x)[1:]},
                options={"maxiter": 200},
            )
            for share in (0.6, 0.85)
        ]
        return min(float(np.exp(each.fun)) for each in results if logs(each.x)[1:].max() < 1e-4)

    def unrelated(self) -> "Pair":
        """Its cheap model has the right outputs and sizes, but sees the columns scrambled by a sine."""
        low, high = np.array(list(self.columns.values())).T
        mixing = np.random.default_rng(0).normal(size=(len(low), len(low))) * 6 / len(low) ** 0.5

        def cheap(rows: pd.DataFrame) -> Any:
            shares = np.sin((rows.to_numpy(float) - low) / (high - low) @ mixing) ** 2
            return self.real(pd.DataFrame(low + shares * (high - low), columns=rows.columns))

        return replace(self, cheap=cheap)


def _stacked(solve: Callable[[np.ndarray], dict[str, Any]], rows: pd.DataFrame) -> dict[str, Any]:
    found = [solve(row) for row in rows.to_numpy(float)]
    return {name: np.array([each[name] for each in found]) for name in found[0]}


def _ranges(count: int, low: float, high: float, letter: str = "x") -> dict[str, Any]:
    return {f"{letter}{i}": (low, high) for i in range(count)}


def _propped_beam(points: int, is_rough: bool, depths: np.ndarray) -> dict[str, Any]:
    """Under an even load. The hand formula takes the prop's force of an even beam, and no shear."""
    s = np.linspace(0, 1, points)
    depth, unit = np.interp(s, np.linspace(0, 1, len(depths)), depths), 1 - s
    prop = np.trapezoid(unit**3 / 2 / depth**3, s) / np.trapezoid(unit**2 / depth**3, s)
    prop = 3 / 8 if is_rough else prop
    bending, shear = abs(prop * unit - unit**2 / 2) / depth**2, abs(prop - unit) / depth
    stress = np.hypot(8 * bending, 0.7 * shear) if not is_rough else 8 * bending + 0.2 / depth
    return {"cost": np.trapezoid(depth, s), "stress": stress}


def _stepped_beam(is_rough: bool, x: np.ndarray) -> dict[str, Any]:
    """A cantilever of rectangular steps. The hand formula has no weight, shear or notch."""
    width, height = np.split(x, 2)
    step, is_real = 500 / len(width), not is_rough
    levers, weights = 500 - step * np.arange(len(width)), is_real * 0.25 * width * height * step
    beyond = weights[::-1].cumsum()[::-1]
    moments = 5e4 * levers + step * (beyond - weights / 2)[::-1].cumsum()[::-1]
    notch = 1 + is_real * 0.3 * np.square(np.diff(np.log(height), prepend=np.log(height[0])))
    bending = 4 * moments / levers * (levers**3 - (levers - step) ** 3) / (width * height**3)
    sag = (bending + is_real * 3.1 * (5e4 + beyond) * step / (width * height)).sum() / 2e7
    return {
        "cost": step * width @ height,
        "stress": notch * 6 * moments / (width * height**2) / 14_000,
        "slenderness": height / width / 20,
        "sag": sag / 2.7,
    }


_PLANE_STRESS = np.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 0.35]]) / 0.91


def _strains(corners: np.ndarray, xi: float, eta: float) -> tuple[np.ndarray, np.ndarray]:
    """The strain matrices (elements, 3, 8) of four-node quadrilaterals at one point, and their areas."""
    local = np.array([[eta - 1, 1 - eta, 1 + eta, -1 - eta], [xi - 1, -1 - xi, 1 + xi, 1 - xi]]) / 4
    jacobians = local @ corners
    slopes, matrices = np.linalg.solve(jacobians, local), np.zeros((len(corners), 3, 8))
    matrices[:, 0, ::2] = matrices[:, 2, 1::2] = slopes[:, 0]
    matrices[:, 1, 1::2] = matrices[:, 2, ::2] = slopes[:, 1]
    return matrices, np.linalg.det(jacobians)


def _plate(along: int, across: int, depths: np.ndarray) -> dict[str, Any]:
    """A plane-stress cantilever of length 10, by finite elements, with its stress along the top edge."""
    s = np.linspace(0, 1, along + 1)
    depth = np.interp(s, np.linspace(0, 1, len(depths)), depths)
    heights = np.outer(depth, np.linspace(-0.5, 0.5, across + 1))
    nodes = np.column_stack([(10 * s).repeat(across + 1), heights.ravel()])
    ids = np.arange(len(nodes)).reshape(along + 1, -1)
    elements = np.stack([ids[:-1, :-1], ids[1:, :-1], ids[1:, 1:], ids[:-1, 1:]], 2).reshape(-1, 4)
    places, stiffness = (2 * elements[..., None] + [0, 1]).reshape(-1, 8), 0
    for xi, eta in np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 3**0.5:
        matrices, areas = _strains(nodes[elements], xi, eta)
        stiffness += matrices.mT @ _PLANE_STRESS @ matrices * areas[:, None, None]
    pairs = places.repeat(8, 1).ravel(), np.tile(places, 8).ravel()
    whole, held = sparse.csc_array((stiffness.ravel(), pairs)), 2 * (across + 1)
    loads, moves = np.zeros((2, nodes.size))
    loads[2 * ids[-1] + 1] = -1 / (across + 1)
    moves[held:] = spsolve(whole[held:, held:], loads[held:])
    top = slice(across - 1, None, across)
    strains = _strains(nodes[elements[top]], 0, 1)[0] @ moves[places[top], None]
    x, y, xy = (_PLANE_STRESS @ strains)[..., 0].T
    stress = np.sqrt(x * x - x * y + y * y + 3 * xy * xy)
    return {"cost": np.trapezoid(depth, s), "stress": stress / 30, "sag": loads @ moves / 2_600}


_JOINTS = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
_BARS = [(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)]


def _ten_bars(is_rough: bool, areas: np.ndarray) -> dict[str, Any]:
    """The ten-bar truss as welded tubes under their own weight. The cheap model has pins, and no weight."""
    stiffness, loads, bars, mass = np.zeros((18, 18)), np.zeros(18), [], 0.0
    loads[[4, 10]] = -100
    for (a, b), area in zip(_BARS, areas, strict=True):
        span = _JOINTS[b] - _JOINTS[a]
        (c, s), inertia = span / (n := np.hypot(*span)), (1e-9 if is_rough else 3) * area**2
        turn = np.kron(np.eye(2), [[c, s, 0], [-s, c, 0], [0, 0, 1]])
        own, lengths = np.zeros((6, 6)), np.array([1, n, 1, n])
        own[np.ix_([0, 3], [0, 3])] = area / n * np.array([[1, -1], [-1, 1]])
        shape = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
        own[np.ix_([1, 2, 4, 5], [1, 2, 4, 5])] = (
            inertia / n**3 * shape * np.outer(lengths, lengths)
        )
        places = np.r_[3 * a : 3 * a + 3, 3 * b : 3 * b + 3]
        stiffness[np.ix_(places, places)] += 1e4 * turn.T @ own @ turn
        loads[places[[1, 4]]] -= (not is_rough) * 3e-4 * area * n
        bars.append((places, 1e4 * own @ turn, area, inertia))
        mass += 0.1 * area * n
    moves = np.append(np.linalg.solve(stiffness[:12, :12], loads[:12]), np.zeros(6))
    stresses = [
        abs((forces := own @ moves[places])[0]) / area
        + (not is_rough) * abs(forces[[2, 5]]).max() * (2 / inertia / area) ** 0.5
        for places, own, area, inertia in bars
    ]
    return {"cost": mass, "stress": np.array(stresses) / 25, "sag": abs(moves[1:12:3]) / 2}


def _formulas(columns: dict[str, Any], real: Callable, cheap: Callable, calls: int) -> Pair:
    return Pair(columns, partial(_stacked, real), partial(_stacked, cheap), calls)


def _meshes() -> Pair:
    study = StudyFile.read(SOLVERS / "meshes" / "study.toml")
    study.keys["solver"]["folder"] = None
    return Pair(study.columns(), study.solver(), study.solver("cheap"), 60, study.rules, "volume")


def by_neuralfoil(rows: pd.DataFrame) -> dict[str, Any]:
    import aerosandbox

    def solve(x: np.ndarray) -> dict[str, float]:
        section = aerosandbox.Airfoil("naca{:.0f}{:.0f}{:02.0f}".format(*x[:3]))
        flow = section.get_aero_from_neuralfoil(x[3], 1e6, model_size="xxsmall")
        return {"lift": flow["CL"][0], "moment": flow["CM"][0], "drag": flow["CD"][0]}

    return _stacked(solve, rows)


def _sections() -> Pair:
    study = StudyFile.read(SOLVERS / "xfoil" / "study.toml")
    study.keys["solver"]["folder"] = None
    real = inbounds.Checker(study.solver(), timeout=10)
    return Pair(study.columns(), real, by_neuralfoil, 60, study.rules, "-lift / drag")


def _from_mf2(name: str, calls: int) -> Pair:
    import mf2

    pair, sign = getattr(mf2, name), -1 if name == "currin" else 1

    def model(function: Callable, rows: pd.DataFrame) -> dict[str, Any]:
        return {"cost": sign * function(rows.to_numpy(float))}

    columns = {f"x{i}": tuple(map(float, ends)) for i, ends in enumerate(pair.bounds.T)}
    least = sign * float(pair.high(pair.x_opt)[0])
    return Pair(columns, partial(model, pair.high), partial(model, pair.low), calls, least=least)


CONSTRAINED: dict[str, Callable[[], Pair]] = {
    "beam": lambda: _formulas(
        _ranges(10, 0.15, 2.0),
        partial(_propped_beam, 46, False),
        partial(_propped_beam, 19, True),
        80,
    ),
    "steps": lambda: _formulas(
        _ranges(8, 1.0, 5.0, "b") | _ranges(8, 5.0, 80.0, "h"),
        partial(_stepped_beam, False),
        partial(_stepped_beam, True),
        100,
    ),
    "plate": lambda: _formulas(
        _ranges(12, 0.2, 2.5), partial(_plate, 44, 6), partial(_plate, 11, 1), 100
    ),
    "truss": lambda: _formulas(
        _ranges(10, 0.1, 40.0), partial(_ten_bars, False), partial(_ten_bars, True), 120
    ),
    "meshes": _meshes,
}
MF2 = {
    name: partial(_from_mf2, name, calls)
    for name, calls in {
        "forrester": 20,
        "currin": 25,
        "six_hump_camelback": 40,
        "branin": 25,
        "hartmann6": 30,
    }.items()
}
PAIRS = CONSTRAINED | {"sections": _sections} | MF2
SET_ASIDE = ["truss", "meshes", "sections", "branin", "hartmann6"]

"""Problems whose limits are on curves. Each can give them as separate outputs, or as maxima, too."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

Outputs = tuple[
    np.ndarray, dict[str, np.ndarray]
]  # the cost (n,), and curves (n, m) that must be at most 1


@dataclass(frozen=True)
class CurveTask:
    ranges: list[tuple[float, float]]
    outputs: Callable[[np.ndarray], Outputs]
    calls: int

    @property
    def columns(self) -> dict[str, tuple[float, float]]:
        return {f"x{i}": ends for i, ends in enumerate(self.ranges)}

    def simulate(self, form: str, rows: pd.DataFrame) -> dict[str, Any]:
        cost, curves = self.outputs(rows[list(self.columns)].to_numpy(float))
        if form == "maximum":
            curves = {name: each.max(1) for name, each in curves.items()}
        return {"cost": cost} | curves

    def study(self, form: str) -> dict[str, Any]:
        """The `form` is "curve" or "maximum"."""
        names = list(self.simulate(form, pd.DataFrame(self.columns)))[1:]
        return {
            "simulate": partial(self.simulate, form),
            "rules": [f"{name} <= 1" for name in names],
        }

    def least_cost(self, starts: int = 8) -> float:
        """By SLSQP on the true functions, in the logarithms of the columns."""
        ends, found = np.log(self.ranges), []

        def slack(x: np.ndarray) -> np.ndarray:
            return -np.log(np.hstack([*self.outputs(np.exp(x)[None])[1].values()])[0].clip(1e-9))

        for share in np.random.default_rng(0).uniform(0.3, 0.9, (starts, len(ends))):
            result = optimize.minimize(
                lambda x: np.log(self.outputs(np.exp(x)[None])[0][0]),
                ends[:, 0] + share * np.ptp(ends, axis=1),
                method="SLSQP",
                bounds=ends,
                constraints={"type": "ineq", "fun": slack},
                options={"maxiter": 300},
            )
            found += [float(np.exp(result.fun))] * bool(slack(result.x).min() > -1e-4)
        return min(found)


def _tapered_beam(points: int, depths: np.ndarray) -> Outputs:
    """A propped cantilever under an even load. Its depth is linear between the columns' values."""
    s = np.linspace(0, 1, points)
    depth = np.array([np.interp(s, np.linspace(0, 1, len(each)), each) for each in depths])
    free, unit = (
        -((1 - s) ** 2) / 2,
        1 - s,
    )  # the moments of the load, and of a unit force at the prop
    prop = -np.trapezoid(free * unit / depth**3, s) / np.trapezoid(unit**2 / depth**3, s)
    bending = abs(free + prop[:, None] * unit) / depth**2
    shear = abs(prop[:, None] - unit) / depth
    return np.trapezoid(depth, s), {"stress": np.hypot(8 * bending, 0.7 * shear)}


def _absorber(x: np.ndarray) -> Outputs:
    """The lightest tuned mass damper that holds a machine's amplification to 5."""
    mass, tuning, damping = x.T[..., None]
    ratio = np.linspace(0.5, 1.5, 400)
    link = tuning**2 + 2j * damping * tuning * ratio
    own = 1 - ratio**2 + 0.02j * ratio - mass * ratio**2 * link / (link - ratio**2)
    return x[:, 0], {"motion": abs(1 / own) / 5}


def _mount(x: np.ndarray) -> Outputs:
    """A sharp resonance that moves over a decade, with the isolation above it."""
    stiffness, damper, ballast = x.T[..., None]
    omega = np.geomspace(0.2, 20, 1_500)
    link = stiffness + 1j * damper * omega
    passed = abs(link / (link - (1 + ballast) * omega**2))
    sag = (1 + x[:, 2:]) / x[:, :1] * [1, 1]
    return 1 + x[:, 2] + 0.2 * x[:, 0], {
        "peak": passed / 8,
        "above": passed[:, omega > 10] / 0.03,
        "sag": sag / 0.6,
    }


def _ladder(x: np.ndarray) -> Outputs:
    """A fifth-order LC low-pass between 1 Ω ends, with the least inductance that meets a mask."""
    s = 1j * np.append(np.linspace(0.05, 1, 60), np.geomspace(1.8, 6, 30))
    volts, amperes = np.ones((2, len(x), len(s)), complex)
    for i, part in enumerate(x.T[..., None]):
        volts, amperes = (
            (volts + s * part * amperes, amperes) if i % 2 else (volts, amperes + s * part * volts)
        )
    loss = 20 * np.log10(abs(volts + amperes) / 2)
    return x[:, 1::2].sum(1), {"ripple": 0.5 + loss[:, :60], "leak": 30 / loss[:, 60:].clip(1)}


def tapered_beam(points: int, columns: int = 10) -> CurveTask:
    return CurveTask([(0.15, 2.0)] * columns, partial(_tapered_beam, points), 80)


TASKS = {
    "beam": tapered_beam(47),
    "absorber": CurveTask([(0.01, 0.4), (0.6, 1.2), (0.02, 0.4)], _absorber, 60),
    "mount": CurveTask([(0.5, 20.0), (0.02, 2.0), (0.01, 5.0)], _mount, 60),
    "ladder": CurveTask([(0.5, 3.0)] * 5, _ladder, 100),
}
SET_ASIDE = ["ladder"]

"""Problems with cases, tolerances or noise. Each minimises the output `cost`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.problems.cantilever import cantilever


@dataclass(frozen=True)
class RobustTask:
    """Every output but `cost` must be at most 0. `study` are further keywords of a `Study`."""

    columns: dict[str, tuple[float, float]]
    simulate: Callable[[pd.DataFrame], dict[str, Any]]
    study: dict[str, Any] = field(default_factory=dict)
    reliability: float | None = None

    def outputs(self, rows: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({name: np.asarray(y) for name, y in self.simulate(rows).items()})

    @property
    def rules(self) -> list[str]:
        row = {name: ends[:1] for name, ends in self.columns.items()}
        row |= {name: each[:1] for name, each in self.study.get("cases", {}).items()}
        row |= {name: [each.mean()] for name, each in self.study.get("uncertain", {}).items()}
        return [f"{name} <= 0" for name in self.simulate(pd.DataFrame(row)) if name != "cost"]


def _bracket(x: pd.DataFrame) -> dict[str, Any]:
    """A box section under a load from any side, which is stronger along one of them."""
    angle, b, h = np.radians(x.degrees), x.width, x.height
    inner_b, inner_h = b - 2 * x.web, h - 2 * x.flange
    i_x, i_y = (b * h**3 - inner_b * inner_h**3) / 12, (h * b**3 - inner_h * inner_b**3) / 12
    f_x, f_y = 2_200 * np.cos(angle), 4_000 * np.sin(angle)
    modulus, strength = 70e3 * (1 - 6e-4 * x.celsius), 240 * (1 - 1.5e-3 * x.celsius)
    stress = 800 * (f_y * h / 2 / i_x + f_x * b / 2 / i_y)
    sag = 800**3 / 3 / modulus * np.hypot(f_y / i_x, f_x / i_y)
    return {
        "cost": b * h - inner_b * inner_h,
        "stress": stress / strength - 1,
        "sag": sag / 9 - 1,
        "buckling": stress / (0.9 * modulus * (x.web / h) ** 2) - 1,
        "crippling": stress / (0.9 * modulus * (x.flange / b) ** 2) - 1,
    }


def _stage(x: pd.DataFrame) -> dict[str, Any]:
    """A common-emitter amplifier. Some corners clip its swing from above, and others from below."""
    kelvin = x.celsius + 273
    beta, base = x.beta * (kelvin / 298) ** 1.2, x.volts * x.divider
    drop = 0.68 - 0.002 * (x.celsius - 25)
    source = x.bias_k * x.divider * (1 - x.divider)
    current = 0.05 * np.logaddexp(0, (base - drop) / 0.05) / (x.emitter_k + source / beta)
    load = 1 / (1 / x.collector_k + 1 / 20)
    own = 8.6e-5 * kelvin / current + x.emitter_k * x.unbypassed
    taken = 1 / (1 / source + 1 / (beta * own))
    return {
        "cost": x.volts * (current + x.volts / x.bias_k),
        "gain": 1 - load / own * taken / (taken + 1) / 12,
        "headroom": 0.9 - current * load,
        "footroom": 1.2 - x.volts + current * (x.collector_k + x.emitter_k),
        "linearity": 0.5 - x.emitter_k * x.unbypassed / own,
    }


def _spring(x: pd.DataFrame) -> dict[str, Any]:
    d, coil, turns = x.wire, x.coil, x.turns
    shear = (4 * coil**2 - d * coil) / (12_566 * (coil * d**3 - d**4)) + 1 / (5_108 * d**2)
    return {
        "cost": (turns + 2) * coil * d**2,
        "deflection": 1 - coil**3 * turns / (71_785 * d**4),
        "shear": shear - 1,
        "surge": 1 - 140.45 * d / (coil**2 * turns),
        "size": (coil + d) / 1.5 - 1,
    }


def _steps(x: pd.DataFrame) -> dict[str, Any]:
    return dict(_STEPS.simulate(x).rename(columns={"f0": "cost"}).items())


def _column(x: pd.DataFrame) -> dict[str, Any]:
    """Kuschel and Rackwitz's short column. The moment has a correlation of a half with the force."""
    moment = 2_000 + 400 * (0.5 * (x.force - 500) / 100 + 0.75**0.5 * x.moment_score)
    squash = x.b * x.h * x.strength
    return {"cost": x.b * x.h, "plastic": 4 * moment / (squash * x.h) + (x.force / squash) ** 2 - 1}


def _beam(x: pd.DataFrame) -> dict[str, Any]:
    """Wu, Shin, Sues and Cesare's cantilever, with two loads."""
    sag = 4e6 / (x.modulus * x.w * x.t) * np.hypot(x.down / x.t**2, x.side / x.w**2)
    stress = 600 * (x.down / (x.w * x.t**2) + x.side / (x.w**2 * x.t))
    return {"cost": x.w * x.t, "stress": stress / x.strength - 1, "sag": sag / 2.2535 - 1}


def _bowl(x: pd.DataFrame) -> dict[str, Any]:
    cost = 40 * (x.a - 0.3) ** 2 + 25 * (x.b - 0.7) ** 2 + 15 * (x.c - 0.5 + 0.5 * x.a) ** 2
    return {"cost": cost, "heat": 30 * (x.b + 0.5 * x.c**2 - 0.7)}


def _ridge(x: pd.DataFrame) -> dict[str, Any]:
    peak = np.exp(-3 * (x.a - 0.65) ** 2 - 2 * (x.b - x.a + 0.2) ** 2) * np.sin(1 + 1.2 * x.c)
    return {"cost": -30 * peak + 6 * (x.d - 0.4) ** 2, "wear": 40 * (x.a * (1 + x.c) / 2 - 0.45)}


def _shares(columns: dict[str, Any], tolerance: str) -> dict[str, Any]:
    return {"tolerances": dict.fromkeys(columns, tolerance)}


_STEPS = cantilever(4)
_SPRING = {"wire": (0.05, 0.2), "coil": (0.25, 1.3), "turns": (2.0, 15.0)}
_LOG_SPREAD = np.log(1.01) ** 0.5  # of a mean of 5 and a deviation of 0.5

CASES = {
    "bracket": RobustTask(
        {"width": (30, 120), "height": (30, 160), "web": (1, 6), "flange": (1, 6)},
        _bracket,
        {"cases": {"degrees": [0, 18, 36, 54, 72, 90], "celsius": [-20, 90]}},
    ),
    "stage": RobustTask(
        {"divider": (0.15, 0.5), "bias_k": (20, 300), "emitter_k": (0.3, 5)}
        | {"collector_k": (1, 15), "unbypassed": (0.02, 0.5)},
        _stage,
        {"cases": {"celsius": [-40, 25, 125], "volts": [8, 10], "beta": [80, 150, 300]}},
    ),
}
TOLERANCES = {
    "spring": RobustTask(_SPRING, _spring, _shares(_SPRING, "3%"), 0.99),
    "column": RobustTask(
        {"b": (5, 15), "h": (15, 25)},
        _column,
        {
            "uncertain": {
                "force": stats.norm(500, 100),
                "moment_score": stats.norm(),
                "strength": stats.lognorm(_LOG_SPREAD, scale=5 / 1.01**0.5),
            }
        },
        0.99379,
    ),
    "steps": RobustTask(_STEPS.columns, _steps, _shares(_STEPS.columns, "3%"), 0.99),
    "beam": RobustTask(
        {"w": (1, 4), "t": (1, 4)},
        _beam,
        {
            "uncertain": {
                "strength": stats.norm(40_000, 2_000),
                "modulus": stats.norm(2.9e7, 1.45e6),
                "side": stats.norm(500, 100),
                "down": stats.norm(1_000, 100),
            }
        },
        0.999,
    ),
}
NOISY = {
    "bowl": RobustTask(dict.fromkeys("abc", (0.0, 1.0)), _bowl),
    "ridge": RobustTask(dict.fromkeys("abcd", (0.0, 1.0)), _ridge),
}

"""Small published design problems, with their known optima. Every output but `cost` must be at most 0."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.problems.cantilever import cantilever
from benchmarks.problems.robust import TOLERANCES
from inbounds import Range


@dataclass(frozen=True)
class Textbook:
    columns: dict[str, Any]
    simulate: Callable[[pd.DataFrame], Any]
    optimum: float

    @property
    def rules(self) -> list[str]:
        first = {
            name: [kind.low if isinstance(kind, Range) else kind[0]]
            for name, kind in self.columns.items()
        }
        return [f"{name} <= 0" for name in self.simulate(pd.DataFrame(first)) if name != "cost"]


def _vessel(x: pd.DataFrame) -> dict[str, Any]:
    """Sandgren's pressure vessel. The plates come in sixteenths of an inch."""
    shell, head, r, length = x.shell / 16, x["head"] / 16, x.radius, x.length
    plates = 0.6224 * shell * r * length + 1.7781 * head * r**2
    return {
        "cost": plates + 3.1661 * shell**2 * length + 19.84 * shell**2 * r,
        "shell_stress": 0.0193 * r - shell,
        "head_stress": 0.00954 * r - head,
        "volume": 1_296_000 - np.pi * r**2 * length - 4 / 3 * np.pi * r**3,
    }


def _weld(x: pd.DataFrame) -> dict[str, Any]:
    """Ragsdell and Phillips's welded beam, in Coello's form."""
    load, span, modulus, rigidity = 6_000, 14, 30e6, 12e6
    arm = np.hypot(x.l / 2, (x.h + x.t) / 2)
    polar = 2 * 2**0.5 * x.h * x.l * (x.l**2 / 12 + (x.h + x.t) ** 2 / 4)
    direct, twist = load / (2**0.5 * x.h * x.l), load * (span + x.l / 2) * arm / polar
    slender = 1 - x.t / (2 * span) * (modulus / (4 * rigidity)) ** 0.5
    return {
        "cost": 1.10471 * x.h**2 * x.l + 0.04811 * x.t * x.b * (span + x.l),
        "shear": np.sqrt(direct**2 + direct * twist * x.l / arm + twist**2) - 13_600,
        "bending": 6 * load * span / (x.b * x.t**2) - 30_000,
        "fit": x.h - x.b,
        "sag": 4 * load * span**3 / (modulus * x.t**3 * x.b) - 0.25,
        "buckling": load - 4.013 * modulus * x.t * x.b**3 / 6 / span**2 * slender,
    }


def _waves(x: pd.DataFrame) -> dict[str, Any]:
    """Gramacy et al.'s toy problem, whose wavy constraint makes three local optima."""
    wave = 1.5 - x.a - 2 * x.b - 0.5 * np.sin(2 * np.pi * (x.a**2 - 2 * x.b))
    return {"cost": x.a + x.b, "wave": wave, "disc": x.a**2 + x.b**2 - 1.5}


# Density in g/cm³, modulus in MPa and strength in MPa
_METALS = {
    "steel": (7.85, 210e3, 355),
    "aluminium": (2.7, 70e3, 240),
    "titanium": (4.5, 110e3, 830),
}


def _strut(x: pd.DataFrame) -> dict[str, Any]:
    """A tube of 1 m under 60 kN, in one of three metals. The solver fails on a very thin wall."""
    density, modulus, strength = np.array([_METALS[metal] for metal in x.metal]).T
    area, inertia = np.pi * x.diameter * x.wall, np.pi * x.diameter**3 * x.wall / 8
    outputs = {
        "cost": density * area / 1_000,
        "stress": 60e3 / area / strength - 1,
        "buckling": 60e3 / (np.pi**2 * modulus * inertia / 1e6) - 1,
        "wrinkling": 60e3 / area / (0.1 * modulus * x.wall / x.diameter) - 1,
    }
    return {name: np.where(x.diameter > 120 * x.wall, np.nan, y) for name, y in outputs.items()}


def two_bars(x: pd.DataFrame) -> dict[str, Any]:
    """Deb's two-bar truss, whose aims are its volume and its greater stress."""
    left, right = np.hypot(4, x.y), np.hypot(1, x.y)
    stress = np.maximum(20 * left / (x.y * x.a), 80 * right / (x.y * x.b))
    return {"volume": x.a * left + x.b * right, "stress": stress}


def _steps(segments: int, optimum: float) -> Textbook:
    task = cantilever(segments)
    return Textbook(
        task.columns, lambda x: task.simulate(x).rename(columns={"f0": "cost"}), optimum
    )


_SIXTEENTHS = Range(1, 99, step=1)
TEXTBOOK = {
    "spring": Textbook(TOLERANCES["spring"].columns, TOLERANCES["spring"].simulate, 0.012665),
    "weld": Textbook(
        {"h": (0.1, 2.0), "l": (0.1, 10.0), "t": (0.1, 10.0), "b": (0.1, 2.0)}, _weld, 1.72485
    ),
    "waves": Textbook(dict.fromkeys("ab", (0.0, 1.0)), _waves, 0.59979),
    "vessel": Textbook(
        {
            "shell": _SIXTEENTHS,
            "head": _SIXTEENTHS,
            "radius": (10.0, 200.0),
            "length": (10.0, 200.0),
        },
        _vessel,
        6_059.714,
    ),
    "strut": Textbook(
        {"metal": list(_METALS), "diameter": (15.0, 120.0), "wall": (0.3, 6.0)}, _strut, 0.71677
    ),
    "steps-4": _steps(4, 63_909.1),
    "steps-10": _steps(10, 61_865.4),
}

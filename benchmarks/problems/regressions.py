"""Nonlinear regressions from NIST's Statistical Reference Datasets, which are in the public domain.

`nist.json` has each one's data, and its certified values, standard deviations and least sum of squares.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyval

Model = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of the parameters b and the points x
WIDTH = 0.6  # of a parameter's range, as a share of its certified value


def _rational(degree: int) -> Model:
    return lambda b, x: polyval(x, b[: degree + 1]) / polyval(x, [1, *b[degree + 1 :]])


def _seasons(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    waves = [(12, b[1], b[2]), b[3:6], b[6:9]]
    return b[0] + sum(
        c * np.cos(2 * np.pi * x / t) + s * np.sin(2 * np.pi * x / t) for t, c, s in waves
    )


def _two_peaks(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    peaks = (top * np.exp(-(((x - middle) / width) ** 2)) for top, middle, width in (b[2:5], b[5:]))
    return b[0] * np.exp(-b[1] * x) + sum(peaks)


MODELS: dict[str, Model] = {
    "BoxBOD": lambda b, x: b[0] * -np.expm1(-b[1] * x),
    "Chwirut2": lambda b, x: np.exp(-b[0] * x) / (b[1] + b[2] * x),
    "Eckerle4": lambda b, x: b[0] / b[1] * np.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "ENSO": _seasons,
    "Gauss1": _two_peaks,
    "Hahn1": _rational(3),
    "Kirby2": _rational(2),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH17": lambda b, x: b[0] + b[1] * np.exp(-x * b[3]) + b[2] * np.exp(-x * b[4]),
    "Rat43": lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - np.arctan2(b[2], x - b[3]) / np.pi + 1,
    "Thurber": _rational(3),
}
SET_ASIDE = list(MODELS)[::3]


@dataclass(frozen=True)
class Regression:
    model: Model
    values: np.ndarray
    stds: np.ndarray
    least: float
    x: np.ndarray
    y: np.ndarray

    @classmethod
    def named(cls, name: str) -> "Regression":
        saved = json.loads(Path(__file__).with_name("nist.json").read_text())[name]
        return cls(MODELS[name], **{key: np.array(value) for key, value in saved.items()})

    def ranges(self, seed: int) -> np.ndarray:
        """(parameters, 2). The seed says where in each range the certified value lies."""
        widths = WIDTH * abs(self.values)
        low = self.values - widths * np.random.default_rng(seed).uniform(0.15, 0.85, len(widths))
        return np.column_stack([low, low + widths])

    def residuals(self, b: np.ndarray) -> np.ndarray:
        return self.model(b, self.x) - self.y

    def simulate(self, rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
        x = np.unique(self.x)
        return {"y": pd.DataFrame([self.model(b, x) for b in rows.to_numpy()], columns=x)}

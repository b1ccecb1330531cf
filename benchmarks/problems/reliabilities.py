"""Single designs whose reliability is hard to estimate, each in its own way, and is known exactly."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

Simulate = Callable[[pd.DataFrame], dict[str, Any]]
NORMAL = stats.norm()


@dataclass(frozen=True)
class KnownReliability:
    """The design is x = 5, and `y` must be at most 0. `study` are further keywords of a `Study`."""

    title: str
    simulate: Simulate
    study: dict[str, Any]
    truth: float
    calls: int = 30


def _loads(*names: str) -> dict[str, Any]:
    return {"uncertain": dict.fromkeys(names, NORMAL)}


def _along_a_direction(x: pd.DataFrame) -> dict[str, Any]:
    angle = np.radians(x.degrees)
    return {"y": x.a * np.cos(angle) + x.b * np.sin(angle) - 1.85}


def _inside_a_polygon(sides: int, radius: float) -> float:
    """The chance that a standard normal point lies in a regular polygon with this inner radius."""
    angles = (np.arange(10_000) + 0.5) / 10_000 * np.pi / sides
    return float(np.mean(-np.expm1(-((radius / np.cos(angles)) ** 2) / 2)))


def _with_a_gust(x: pd.DataFrame) -> dict[str, Any]:
    return {"y": x.x + 0.35 * x.gust - 5.25}


_SIZES = stats.rv_discrete(values=([0.5, 1.25, 2.75], [0.6, 0.3, 0.1]))
_OFF_SIZE = {"tolerances": {"x": 0.3}}

KNOWN = {
    "directions": KnownReliability(
        "Two loads, along eight directions as cases",
        _along_a_direction,
        _loads("a", "b") | {"cases": {"degrees": list(range(0, 360, 45))}},
        _inside_a_polygon(8, 1.85),
        calls=100,
    ),
    "edge": KnownReliability(
        "NaN beyond an edge, far from the limit",
        lambda x: {"y": np.where(x.x > 5.13, np.nan, x.x - 9)},
        _OFF_SIZE,
        NORMAL.cdf(1.3),
    ),
    "both-sides": KnownReliability(
        "NaN on one side, and the limit on the other",
        lambda x: {"y": np.where(x.x > 5.17, np.nan, 4.8 - x.x)},
        _OFF_SIZE,
        NORMAL.cdf(1.7) - NORMAL.cdf(-2),
    ),
    "oblique": KnownReliability(
        "NaN beyond an oblique edge, in four inputs",
        lambda x: {"y": np.where(x.a + x.b > 1.5 * 2**0.5, np.nan, x.c + 0.5 * x.d - 2.5)},
        _loads("a", "b", "c", "d"),
        NORMAL.cdf(1.5) * NORMAL.cdf(2.5 / 1.25**0.5),
        calls=60,
    ),
    "switch": KnownReliability(
        "One input that is on in 2 % of builds",
        lambda x: {"y": x.x + x.gust - 5.5},
        {"uncertain": {"gust": stats.bernoulli(0.02)}},
        0.98,
    ),
    "gust": KnownReliability(
        "That input beside a tolerance",
        _with_a_gust,
        _OFF_SIZE | {"uncertain": {"gust": stats.bernoulli(0.02)}},
        0.98 * NORMAL.cdf(2.5) + 0.02 * NORMAL.cdf(-1),
    ),
    "dice": KnownReliability(
        "Two dice",
        lambda x: {"y": x.a * x.b - 20.5},
        {"uncertain": dict.fromkeys("ab", stats.randint(1, 7))},
        30 / 36,
        calls=20,
    ),
    "sizes": KnownReliability(
        "Three sizes that are not whole, and a load",
        lambda x: {"y": x["size"] * np.exp(0.2 * x.a) - 2.5},
        {"uncertain": {"size": _SIZES, "a": NORMAL}},
        float(_SIZES.pk @ NORMAL.cdf(np.log(2.5 / _SIZES.xk) / 0.2)),
    ),
    "rare": KnownReliability(
        "A failure rate of 1.9e-8",
        lambda x: {"y": x.x - 5.55},
        _OFF_SIZE,
        NORMAL.cdf(5.5),
    ),
}

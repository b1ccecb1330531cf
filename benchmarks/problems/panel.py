"""A sheet-metal panel with optional cut-outs: 43 columns, and 42 outputs that jump.

An absent part's columns are 0, and its outputs are the placeholder −1. The other outputs change
formula with the shape of a cut-out, the flange and the material.
"""

import itertools

import numpy as np
import pandas as pd

CUTS = range(6)
PAIRS = list(itertools.combinations(CUTS, 2))
DENSITY = {"aluminium": 2.7e-6, "brass": 8.5e-6, "steel": 7.85e-6}
LIMITS = {
    **{f"web_{a}_{b}": ">= 3" for a, b in PAIRS},
    **{f"{side}_{i}": ">= 4" for i in CUTS for side in ("side", "end")},
    **{f"punch_{i}": ">= 9" for i in CUTS},
    "bend": ">= 4",
}
RULES = [
    *(f"{name} {limit} or {name} == -1" for name, limit in LIMITS.items()),
    *(f"stress_{i} <= 3.6" for i in CUTS),
    "mass <= 1.2",
    "open_area <= 0.16",
]


def propose(n: int, rng: np.random.Generator) -> pd.DataFrame:
    width, flange = rng.lognormal(np.log(300), 0.2, n), rng.random(n) < 0.5
    height = width * rng.uniform(0.5, 0.8, n)
    columns = {
        "width": width,
        "height": height,
        "gauge": rng.lognormal(np.log(2), 0.25, n),
        "corner": rng.uniform(2, 20, n),
        "material": rng.choice(list(DENSITY), n),
        "flange": flange.astype(int),
        "flange_depth": flange * rng.uniform(6, 25, n),
    }
    for i in CUTS:
        on = rng.random(n) < 0.75
        square = on & (rng.random(n) < 0.5)
        columns |= {
            f"cut_{i}": on.astype(int),
            f"square_{i}": square.astype(int),
            f"x_{i}": on * width * rng.normal((i % 3 + 0.5) / 3, 0.1, n),
            f"y_{i}": on * height * rng.normal((i // 3 + 0.5) / 2, 0.13, n),
            f"size_{i}": on * rng.lognormal(np.log(38), 0.45, n),
            f"aspect_{i}": square * rng.lognormal(0, 0.35, n),
        }
    return pd.DataFrame(columns).round(2)


def simulate(rows: pd.DataFrame) -> pd.DataFrame:
    def each(name: str) -> np.ndarray:
        return rows[[f"{name}_{i}" for i in CUTS]].to_numpy(float).T

    on = each("cut") == 1
    square = each("square") == 1
    x = each("x")
    y = each("y")
    wide = each("size")
    tall = np.where(square, wide * each("aspect"), wide)
    width, height, gauge = (rows[name].to_numpy() for name in ("width", "height", "gauge"))
    flange = rows["flange"].to_numpy() == 1
    steel = (rows["material"] == "steel").to_numpy()
    found = {}
    for a, b in PAIRS:
        across, up = abs(x[a] - x[b]), abs(y[a] - y[b])
        circles = np.hypot(across, up) - (wide[a] + wide[b]) / 2
        boxes = np.maximum(across - (wide[a] + wide[b]) / 2, up - (tall[a] + tall[b]) / 2)
        web = np.where(square[a] | square[b], boxes, circles) / gauge
        found[f"web_{a}_{b}"] = np.where(on[a] & on[b], web, -1)
    for i in CUTS:
        narrow, share = np.minimum(wide[i], tall[i]), (tall[i] / height).clip(0, 0.95)
        notch = 1 + 2 * np.sqrt(tall[i] / wide[i].clip(1e-3))
        amounts = {
            "side": np.minimum(x[i], width - x[i])
            - wide[i] / 2
            - square[i] * rows["corner"].to_numpy() / 2,
            "end": np.minimum(y[i], height - y[i]) - tall[i] / 2 - flange * 3 * gauge,
            "punch": np.where(steel, narrow / gauge**1.5, narrow / gauge),
            "stress": np.where(
                square[i], notch * (1 + share**2), (2 + (1 - share) ** 3) / (1 - share)
            ),
        }
        found |= {f"{name}_{i}": np.where(on[i], amount, -1) for name, amount in amounts.items()}
    removed = (on * wide * tall * np.where(square, 1, np.pi / 4)).sum(0)
    area = width * (height + 2 * rows["flange_depth"].to_numpy()) - removed
    return pd.DataFrame(found).assign(
        bend=np.where(flange, rows["flange_depth"].to_numpy() / gauge, -1),
        mass=area * gauge * rows["material"].map(DENSITY).to_numpy(float),
        open_area=removed / (width * height),
    )

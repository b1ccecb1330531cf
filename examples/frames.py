"""The strong-and-light bicycle frames: the checker, and a script that writes the tables.

    python examples/frames.py FRAMED_FOLDER OUTPUT_FOLDER

The data is FRAMED (Regenwetter, Weaver and Ahmed, MIT licence), from
github.com/Lyleregenwetter/FRAMED. Two boosted-tree models fitted to its simulation results stand in
for the simulator. The checker reads the same folder from the environment variable FRAMED.
"""

import os
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor

TUBES = ["BB", "TT", "HT", "DT", "CS", "SS", "ST"]
POSITIVE = [
    *(f"{tube} OD" for tube in TUBES),
    *(f"{tube} Length" for tube in ["CS", "ST", "HT", "DT", "BB"]),
    *["Stack", "SS E", "SS Z", "CS F", "HT UX", "HT LX", "ST UX"],
    *["SSB Offset", "CSB Offset", "Dropout Offset"],
]


def simulated(folder: str | Path) -> pd.DataFrame:
    return pd.read_csv(Path(folder) / "all_structural_data.csv", index_col=0)


def _design(frames: pd.DataFrame) -> pd.DataFrame:
    design = frames.loc[:, "SSB_Include":"DT Length"]
    materials = pd.CategoricalDtype(["Aluminum", "Steel", "Titanium"])
    return design.assign(Material=design["Material"].astype(materials))


@cache
def _surrogates() -> list[HistGradientBoostingRegressor]:
    frames = simulated(os.environ["FRAMED"])
    return [
        HistGradientBoostingRegressor(random_state=0).fit(_design(frames), np.log(frames[result]))
        for result in ("Sim 1 Safety Factor", "Model Mass")
    ]


def is_buildable(frames: pd.DataFrame) -> pd.Series:
    ok = (frames[POSITIVE] > 0).all(axis=1) & (frames["Stack"] < 10)
    for angle in ("ST Angle", "HT Angle"):
        ok &= frames[angle].between(0, 180, inclusive="neither")
    for tube in TUBES:
        ok &= frames[f"{tube} Thickness"].between(0, frames[f"{tube} OD"])
    for bridge in ("SSB", "CSB"):
        ok &= (frames[f"{bridge}_Include"] != 1) | (frames[f"{bridge} OD"] > 0)
    ok &= frames["CS F"] <= frames["BB Length"]
    return ok & (frames["SS OD"] + frames["ST OD"] >= 2 * frames["SS Z"])


def simulate(frames: pd.DataFrame) -> pd.DataFrame:
    safety, mass = (np.exp(model.predict(_design(frames))) for model in _surrogates())
    return pd.DataFrame({"safety_factor": safety, "mass": mass}, index=frames.index)


def is_valid(frames: pd.DataFrame) -> pd.Series:
    """Buildable, with a predicted safety factor of at least 0.5 and a mass of at most 5 kg."""
    results = simulate(frames)
    return is_buildable(frames) & (results.safety_factor >= 0.5) & (results.mass <= 5)


def split(folder: str | Path, check=is_valid) -> tuple[pd.DataFrame, pd.DataFrame]:  # noqa: ANN001
    """The frames that pass `check`: four fifths to learn from, and a fifth held out."""
    os.environ["FRAMED"] = str(folder)
    frames = simulated(folder).loc[:, "SSB_Include":"DT Length"]
    good = frames[check(frames)].sample(frac=1, random_state=0).reset_index(drop=True)
    return good[len(good) // 5 :], good[: len(good) // 5]


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    output = Path(sys.argv[2])
    output.mkdir(parents=True, exist_ok=True)
    for name, table in zip(["frames.csv", "held_out.csv"], split(sys.argv[1]), strict=True):
        table.to_csv(output / name, index=False)
        print(f"{output / name}: {len(table)} frames")

"""Fidelity on real mixed tables, beside SDV and adversarial random forests: `make peers`."""

import importlib.util
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.model_selection import StratifiedKFold, cross_val_score

import inbounds
from benchmarks.bench import Bench, timed
from inbounds.generator.evaluation import metrics

REAL = ["adult", "magic"]


def _table(bench: Bench, name: str) -> pd.DataFrame:
    return pd.read_csv(bench.data / "tables" / f"{name}.csv")[: bench.size(None, 200)]


def _score(real: pd.DataFrame, samples: pd.DataFrame) -> dict[str, Any]:
    """C2ST is 2·(1 − AUC) of boosted trees between the training rows and as many samples."""
    both = pd.concat([real, samples.astype(real.dtypes, errors="ignore")], ignore_index=True)
    texts = [name for name in real if real[name].dtype.kind not in "if"]
    typed = {name: both[name].astype("category") for name in texts}
    trees = HistGradientBoostingClassifier(early_stopping=False, random_state=0)
    folds = StratifiedKFold(3, shuffle=True, random_state=0)
    auc = cross_val_score(
        trees, both.assign(**typed), both.index >= len(real), cv=folds, scoring="roc_auc"
    ).mean()
    numbers = both.drop(columns=texts).astype(float)
    points = (
        (numbers / numbers[: len(real)].std())
        .join(pd.get_dummies(both[texts]) if texts else [])
        .to_numpy(float)
    )
    return {
        "c2st": 2 * (1 - max(auc, 0.5)),
        "memorisation": metrics.memorisation_ratio(points[len(real) :], points[: len(real)]),
        "copies": len(both[len(real) :].merge(both[: len(real)].drop_duplicates())) / len(samples),
        "real_copies": float(real.duplicated(keep=False).mean()),
    }


def _ours(bench: Bench, real: pd.DataFrame, seed: int) -> Any:
    return inbounds.fit(real, seed=seed, progress=False, settings=bench.settings()).sample(
        len(real), 1
    )


def sdv_samples(real: pd.DataFrame, name: str, n: int, most_levels: int = 0) -> pd.DataFrame:
    from sdv import metadata, single_table

    def kind(cells: pd.Series) -> str:
        return (
            "categorical"
            if cells.dtype.kind not in "if" or cells.nunique() <= most_levels
            else "numerical"
        )

    columns = {column: {"sdtype": kind(real[column])} for column in real}
    described = metadata.Metadata.load_from_dict({"tables": {"rows": {"columns": columns}}})
    synthesizer = getattr(single_table, f"{name}Synthesizer")(described)
    synthesizer.fit({"rows": real})
    return synthesizer.sample(n)["rows"]


def _forests(real: pd.DataFrame) -> pd.DataFrame:
    from arfpy import arf

    np.in1d = np.isin  # arfpy calls it, and NumPy has dropped it
    model = arf.arf(
        real.astype({c: "category" for c in real if real[c].dtype.kind not in "if"}), verbose=False
    )
    model.forde()
    samples = model.forge(len(real))
    return samples.round({name: 0 for name in real.select_dtypes("integer")})


def _row(bench: Bench, name: str, row: str, seed: int) -> dict[str, Any]:
    real = _table(bench, name)
    make = {"inbounds": partial(_ours, bench, real, seed), "arfpy": partial(_forests, real)}
    np.random.seed(seed)
    with warnings.catch_warnings(action="ignore"):
        samples, seconds = timed(make.get(row, partial(sdv_samples, real, row, len(real))))
    return _score(real, samples) | {"seconds": seconds}


def run(bench: Bench) -> None:
    for name in REAL if bench.data else ():
        for seed in range(bench.size(3, 1)):
            bench.cell(
                f"tables/{name}/inbounds/{seed}", partial(_row, bench, name, "inbounds", seed)
            )
        for peer in ["GaussianCopula", "arfpy"] if importlib.util.find_spec("sdv") else []:
            bench.peer_cell(f"tables/{name}/{peer}/0", partial(_row, bench, name, peer, 0))

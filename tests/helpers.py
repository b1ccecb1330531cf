import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import inbounds
from inbounds.cli import main
from inbounds.domain.domain import Domain
from inbounds.running.oracle import Oracle
from inbounds.trials.budget import Budget
from inbounds.trials.specification import Specification, YesOrNo
from inbounds.trials.trials import Trials

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("INBOUNDS_DATA") or ROOT.parent / "shared" / "data")
needs_data = pytest.mark.skipif(not DATA.exists(), reason="set INBOUNDS_DATA to the public data")
SMALL = {"width": 32, "depth": 2, "steps": 8, "batch_size": 128}
TINY = inbounds.Settings(
    flow_steps=30, constraint_steps=10, width=16, depth=1, steps=4, batch_size=32
)
TINY_FLAGS = [
    flag for name, value in TINY.changed().items() for flag in ("--setting", f"{name}={value}")
]


def disc(n, seed=0):
    x = np.random.default_rng(seed).uniform(-1, 1, (2 * n, 2))
    return x[in_disc(x)][:n]


def in_disc(x):
    return (np.asarray(x) ** 2).sum(1) <= 1


def disc_distance(x):
    return (x.norm(dim=1) - 1).relu()


def orders_table(n, seed=0):
    rng = np.random.default_rng(seed)
    kind = rng.choice(["A", "B", "=C"], n)
    low = (rng.uniform(0, 10, n) + 10 * (kind == "B")).round(2)
    return pd.DataFrame(
        {
            "kind": kind,
            "low": low,
            "high": (low + rng.exponential(3, n)).round(2),
            "count": rng.poisson(4, n),
            "rush": rng.random(n) < 0.3,
            "extra": np.where(kind == "A", np.nan, rng.normal(size=n).round(3)),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 300, n), "D"),
            "zip": rng.choice(["00123", "04500"], n),
            "site": "north",
        }
    )


def parts_table(n, seed=0):
    """Mostly categories, with an optional part, a product, a look-up and month starts."""
    rng = np.random.default_rng(seed)
    price, count, lid = rng.uniform(1, 9, n).round(2), rng.integers(1, 30, n), rng.random(n) < 0.5
    table = pd.DataFrame({c: rng.choice(list("pqrs"), n) for c in ("city", "alloy", "finish")})
    return table.assign(
        postcode=table.city.map({"p": 101, "q": 205, "r": 317, "s": 450}),
        price=price,
        count=count,
        total=(price * count).round(2),
        lid=lid.astype(int),
        lid_mm=lid * rng.uniform(1, 3, n).round(2),
        month=pd.date_range("2020", periods=40, freq="MS")[rng.integers(0, 40, n)].astype(str),
    )


PART_RULES = ["mass <= 9", "gap >= 1.2 or gap == -1"]


def weigh(rows):
    return {"mass": rows.price + 2 * (rows.alloy == "p"), "gap": rows.lid_mm - 1 + rows.lid}


class Counted:
    def __init__(self, check):
        self.check, self.batches = check, []

    def __call__(self, batch, *labels):
        self.batches.append(np.array(batch.detach().numpy() if hasattr(batch, "detach") else batch))
        return self.check(batch, *labels)

    @property
    def rows(self):
        return sum(map(len, self.batches))


def tiny_fit(data, *arguments, **options):
    return inbounds.fit(data, *arguments, **{"progress": False, "settings": TINY} | options)


def cli(*arguments, code=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def python(*arguments, **options):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=300,
        **options,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def ball(n, seed=0):
    """Uniform in the unit ball of six dimensions; `in_disc` and `disc_distance` suit it too."""
    x = np.random.default_rng(seed).normal(size=(n, 8))
    return (x / np.linalg.norm(x, axis=1, keepdims=True))[:, :6]


def bars_table(n=300, seed=0):
    rng = np.random.default_rng(seed)
    sizes = pd.DataFrame(rng.uniform(2, 12, (n, 2)).round(3), columns=["width", "depth"])
    return sizes.assign(alloy=rng.choice(["steel", "brass", "zinc"], n))


def tiny_find(data, n, *arguments, **options):
    return inbounds.find(data, n, *arguments, **{"progress": False, "settings": TINY} | options)


def oracle_of(schema, checker, budget=np.inf, rule=None):
    specification = Specification([rule], schema) if rule else YesOrNo(schema)
    trials = Trials(Domain(schema, [], schema.no_values()), specification)
    return Oracle(trials, checker, Budget(trials, budget))

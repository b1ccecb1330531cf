"""The engine's own time, as ratios against another checkout: python -m benchmarks.against OLD/src

Each workload runs in a new process, first with the other source and then with this one. The simulators
are formulas, so the processor's seconds are nearly all the engine's. Time nothing while another job runs.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

import inbounds
from benchmarks.problems.cantilever import cantilever
from benchmarks.problems.robust import CASES, TOLERANCES, RobustTask
from benchmarks.problems.textbook import TEXTBOOK

SOURCE = Path(__file__).parents[1] / "src"
START_UP = {
    "import torch": ["-c", "import torch"],
    "import Study": ["-c", "import inbounds; inbounds.Study"],
    "--help": ["-m", "inbounds", "--help"],
}


def _optimize(task: Any, calls: int) -> int:
    options = task.study if isinstance(task, RobustTask) else {}
    study = inbounds.Study(
        inbounds.Space(task.columns),
        simulate=task.simulate,
        rules=task.rules,
        progress=False,
        **options,
    )
    return study.optimize(
        minimize="cost", calls=calls, reliability=getattr(task, "reliability", None)
    ).spent


def _wide(calls: int) -> int:
    """32 columns and 78 limits: a cantilever's own, and sums of neighbouring stresses."""
    task = cantilever(16)

    def simulate(rows: pd.DataFrame) -> pd.DataFrame:
        y = task.simulate(rows)
        return y.assign(
            **{
                f"g{33 + i}": y[f"g{1 + i % 16}"] + y[f"g{1 + (i + 1 + i // 16) % 16}"]
                for i in range(45)
            }
        )

    rules = [f"g{i} <= 0" for i in range(78)]
    return inbounds.optimize(
        inbounds.Space(task.columns),
        simulate=simulate,
        rules=rules,
        minimize="f0",
        calls=calls,
        progress=False,
    ).spent


def _repair_in_a_table(calls: int | None) -> int:
    """20 designs, from 600 examples with 56 numbers, 4 counts and 4 categories, under 40 limits."""
    task, rng = cantilever(28), np.random.default_rng(0)
    sound = np.append(
        np.full(28, 3.3), 1.3 * np.sqrt(np.linspace(500, 500 / 28, 28) * 3e5 / 14_000 / 3)
    )

    def drawn(count: int, spread: float) -> pd.DataFrame:
        sizes = pd.DataFrame(
            sound * rng.lognormal(0, spread, (count, 56)), columns=list(task.columns)
        )
        counts = {f"ribs{i}": rng.integers(0, 6, count) for i in range(4)}
        kinds = {f"alloy{i}": rng.choice(["soft", "usual", "hard"], count) for i in range(4)}
        return sizes.round(3).assign(**counts, **kinds)

    def simulate(rows: pd.DataFrame) -> pd.DataFrame:
        y = task.simulate(rows[list(task.columns)]).iloc[:, :40]
        for i in range(4):
            y[f"g{1 + i}"] += 0.05 * (rows[f"alloy{i}"] == "soft") - 0.01 * rows[f"ribs{i}"]
        return y

    examples, designs = drawn(600, 0.09), drawn(200, 0.09)
    failing = designs[(simulate(designs) > 0).any(axis=1).to_numpy()][:20]
    rules = [f"g{i} <= 0" for i in range(40)]
    mended = inbounds.repair(
        examples, failing, simulate=simulate, rules=rules, calls=calls, progress=False
    )
    print(
        f"{len(mended.rows)} of {len(failing)} mended, by {mended.distances.median():.4f}",
        file=sys.stderr,
    )
    return mended.spent


def _tell_one_at_a_time() -> int:
    task = TEXTBOOK["weld"]
    with tempfile.TemporaryDirectory() as folder:
        options = {
            "rules": task.rules,
            "ask": True,
            "batch": 60,
            "run_dir": folder,
            "progress": False,
        }
        study = inbounds.Study(inbounds.Space(task.columns), **options)
        asked = study.find(60).asked
        done = asked.assign(**task.simulate(asked))
        for i in range(len(done)):
            study.tell(done[i : i + 1])
    return len(done)


WORKLOADS: dict[str, Callable[[], int]] = {
    "small": partial(_optimize, TEXTBOOK["weld"], 40),
    "cases": partial(_optimize, CASES["bracket"], 72),
    "tolerances": partial(_optimize, TOLERANCES["column"], 48),
    "wide": partial(_wide, 120),
    "table-repair": partial(_repair_in_a_table, 100),
    "table-repair-to-the-end": partial(_repair_in_a_table, None),
    "tell": _tell_one_at_a_time,
}


def measure(name: str) -> None:
    """In the child process: print the processor's seconds and the calls."""
    inbounds.Study  # noqa: B018  (so that importing is not timed)
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        calls = WORKLOADS[name]()
    print(time.process_time() - began, calls)


def _python(source: Path, *arguments: str) -> tuple[str, float]:
    """What it printed, and its wall seconds."""
    variables = os.environ | {
        "PYTHONPATH": f"{source}{os.pathsep}{SOURCE.parent}",
        "OMP_NUM_THREADS": "1",
    }
    began = time.perf_counter()
    printed = subprocess.check_output([sys.executable, *arguments], env=variables, text=True)
    return printed, time.perf_counter() - began


@click.command()
@click.argument("other", type=click.Path(exists=True, path_type=Path))
@click.argument("names", nargs=-1)
def main(other: Path, names: tuple[str, ...]) -> None:
    """Time the workloads NAMES with the source in OTHER and with this one; by default all but one."""
    click.echo(f"{'Seconds':24}{'other':>9}{'this':>9}{'ratio':>9}")
    for name in names or [*START_UP, *(each for each in WORKLOADS if not each.endswith("the-end"))]:
        seconds = []
        for source in (other.absolute(), SOURCE):
            if name in START_UP:
                seconds.append(min(_python(source, *START_UP[name])[1] for _ in range(5)))
            else:
                code = f"from benchmarks.against import measure; measure({name!r})"
                total, calls = map(float, _python(source, "-c", code)[0].split())
                seconds.append(total / calls)
        title = name if name in START_UP else f"{name}, a call"
        click.echo(f"{title:24}{seconds[0]:9.3f}{seconds[1]:9.3f}{seconds[1] / seconds[0]:9.2f}")


if __name__ == "__main__":
    main()

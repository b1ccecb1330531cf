"""Makes the demo's files, and takes one part through every verb."""

import inspect
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from inbounds.demo import checks, drawing, simulator
from inbounds.domain.space import Space
from inbounds.errors import InboundsError
from inbounds.files.spaces import read_columns
from inbounds.files.storage import atomic, unused
from inbounds.files.writing import write_table
from inbounds.generator.evaluation import output_plots, plots
from inbounds.generator.evaluation.report import Report
from inbounds.generator.model import Model
from inbounds.reports.best import Best
from inbounds.reports.found import Found
from inbounds.reports.repaired import Repaired
from inbounds.running.calls.importing import NamedFunction
from inbounds.settings import Settings
from inbounds.study import Study
from inbounds.verbs import fit

DESIGNS, OPTIMISING_CALLS = 60, 40
TOLERANCES: dict[str, float | str] = {"diameter_mm": 1.5, "wall_mm": "10%"}
RELIABILITY = 0.99
BRIEF = Settings(flow_steps=1_500)  # four columns need no more
RULES = [
    "length_mm >= 700",
    "safety_factor >= 2",
    "deflection_mm <= 4",
    "mass_kg <= 2",
    "frequency_hz >= 90",
]
SPACE = """\
material = ["aluminium", "steel"]
length_mm = { low = 400, high = 1500, step = 1 }
diameter_mm = { low = 25, high = 100, step = 0.1 }
wall_mm = { low = 1, high = 6, step = 0.01 }
"""
MINE = """\
material,length_mm,diameter_mm,wall_mm
aluminium,800,55.0,2.5
steel,750,70.0,2.0
"""


class DemoResults(NamedTuple):
    found: Found
    best: Best
    repaired: Repaired
    nominal: pd.Series  # the reliability of the best design
    signed: Best
    model: Model
    report: Report


def sketches(n: int, seed: int) -> pd.DataFrame:
    """`n` plausible designs, with no regard to any check."""
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "material": rng.choice(list(checks.MODULUS_MPA), n),
            "length_mm": rng.integers(400, 1_500, n),
            "diameter_mm": rng.uniform(25, 100, n).round(1),
            "wall_mm": rng.uniform(1, 6, n).round(2),
        }
    )


def beams(n: int, seed: int) -> pd.DataFrame:
    """`n` random designs that pass the yes/no check."""
    designs = sketches(150 * n, seed)
    return designs[checks.is_valid(designs)].head(n).reset_index(drop=True)


def meets_rules(rows: pd.DataFrame) -> pd.Series:
    return rows.join(simulator.simulate(rows)).eval(" and ".join(RULES))


def _picture(found: Found, examples: pd.DataFrame) -> Figure:
    figure, old = Figure(figsize=(9, 3.6), layout="constrained"), simulator.simulate(examples)
    designs, calls = figure.subplots(1, 2)
    assert found.outputs is not None
    layers = (
        (examples, old, plots.REAL, "random"),
        (found.rows, found.outputs, plots.GENERATED, "found"),
    )
    for rows, results, colour, label in layers:
        designs.scatter(rows["length_mm"], results["mass_kg"], 7, colour, linewidths=0, label=label)
    title = f"{meets_rules(examples).sum()} of {len(examples):,} random beams meet the five limits"
    designs.set(title=title, xlabel="length (mm)", ylabel="mass (kg)", yscale="log")
    designs.yaxis.set_major_formatter("{x:g}")
    designs.legend(frameon=False, loc="lower right", markerscale=2)
    designs.spines[["top", "right"]].set_visible(False)
    output_plots.draw_progress(
        calls, found.calls, found.queries, len(found.rows) / (found.rejection_queries or np.inf)
    )
    calls.set(title=f"{len(found.rows)} verified beams in {found.queries} simulator calls")
    return figure


def _write(path: Path, write: Callable[[Path], Any]) -> None:
    """A file that is there may be the user's own work, so it is set aside, not replaced."""
    before = path.read_bytes() if path.is_file() else None
    with atomic(path) as file:
        write(file)
        if before not in (None, file.read_bytes()):
            path.rename(unused(path.with_stem(f"{path.stem}.earlier")))


def _story(folder: Path, progress: bool) -> tuple[Found, Best, Repaired, pd.Series, Best]:
    """From ranges alone, on one run folder."""
    space, mine = Space(read_columns(folder / "space.toml")), pd.read_csv(folder / "mine.csv")
    study = Study(
        space,
        simulate=NamedFunction.parse(f"{folder / 'simulator.py'}:simulate"),
        rules=RULES,
        run_dir=folder / "beam-study",
        tolerances=TOLERANCES,
        draw=drawing.draw,
        progress=progress,
    )
    found = study.find(DESIGNS)
    best = study.optimize(minimize="mass_kg", calls=OPTIMISING_CALLS)
    repaired = study.repair(mine, keep="length_mm", calls=40)
    nominal = study.reliability(best.rows[:1]).iloc[0]
    signed = study.optimize(minimize="mass_kg", reliability=RELIABILITY, calls=15)
    results = {"found": found, "best": best, "mended": repaired, "signed": signed}
    for name, result in results.items():
        _write(folder / f"{name}.csv", partial(write_table, result.table()))
        _write(folder / f"{name}.html", result.save)
    return found, best, repaired, nominal, signed


def run(folder: Path, progress: bool) -> DemoResults:
    examples, held_out = sketches(1_500, seed=2), beams(500, seed=1)
    tables = {"sketches.csv": examples, "beams.csv": beams(1_500, seed=0), "held_out.csv": held_out}
    texts = {name: table.to_csv(index=False, lineterminator="\n") for name, table in tables.items()}
    texts |= {"checks.py": inspect.getsource(checks), "simulator.py": inspect.getsource(simulator)}
    texts |= {"drawing.py": inspect.getsource(drawing), "space.toml": SPACE, "mine.csv": MINE}
    texts["spec.rules"] = "".join(f"{rule}\n" for rule in RULES)
    for name, text in texts.items():
        if (folder / name).exists() and (folder / name).read_bytes() != text.encode():
            raise InboundsError(
                f"{folder / name} has been changed, and the demo would overwrite it. Name another folder."
            )
    for name, text in texts.items():
        with atomic(folder / name) as file:
            file.write_bytes(text.encode())

    found, best, repaired, nominal, signed = _story(folder, progress)
    _write(
        folder / "before_after.png", lambda file: _picture(found, examples).savefig(file, dpi=110)
    )

    model = fit(
        tables["beams.csv"],
        valid=checks.is_valid,
        target=0.01,
        settings=BRIEF,
        max_queries=4_000,
        progress=progress,
    )
    report = model.evaluate(held_out, valid=checks.is_valid)
    _write(folder / "beams.safetensors", model.save)
    _write(folder / "report.html", report.save)
    _write(
        folder / "samples.csv", lambda file: model.sample(1_000, seed=0).to_csv(file, index=False)
    )
    return DemoResults(found, best, repaired, nominal, signed, model, report)

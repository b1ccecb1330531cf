"""Makes the demo's files, fits a model to them and draws the before-and-after picture."""

import inspect
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from inbounds.demo import checks
from inbounds.errors import InboundsError
from inbounds.evaluation import plots
from inbounds.evaluation.report import Report
from inbounds.files.storage import atomic
from inbounds.fitting.fit import fit
from inbounds.model import Model


def beams(n: int, seed: int) -> pd.DataFrame:
    """`n` random designs that pass the check."""
    rng, tries = np.random.default_rng(seed), 150 * n
    designs = pd.DataFrame(
        {
            "material": rng.choice(list(checks.MODULUS_MPA), tries),
            "length_mm": rng.integers(400, 1_500, tries),
            "diameter_mm": rng.uniform(25, 100, tries).round(1),
            "wall_mm": rng.uniform(1, 6, tries).round(2),
        }
    )
    return designs[checks.is_valid(designs)].head(n).reset_index(drop=True)


def _picture(model: Model, real: pd.DataFrame, auc: float) -> Figure:
    plain, axes = model.plain.sample(2_000, 0), ["length_mm", "diameter_mm"]
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    titles = ["Plain flow matching", f"inbounds ({model.queries:,} checks, AUC {auc:.2f})"]
    for panel, title, rows in zip(
        figure.subplots(1, 2, sharey=True), titles, [plain, model.sample(2_000, 0)], strict=True
    ):
        valid = checks.is_valid(rows).to_numpy()
        plots.scatter(panel, real[axes].to_numpy(), rows[axes].to_numpy(), valid)
        panel.set(
            title=f"{title}\n{(~valid).sum()} of {len(rows):,} beams fail (red)",
            xlabel="length (mm)",
            ylabel="diameter (mm)",
        )
        panel.spines[["top", "right"]].set_visible(False)
    return figure


def run(folder: Path, progress: bool) -> tuple[Model, Report]:
    data, held_out = beams(1_500, seed=0), beams(500, seed=1)
    texts = {
        "beams.csv": data.to_csv(index=False, lineterminator="\n"),
        "held_out.csv": held_out.to_csv(index=False, lineterminator="\n"),
        "checks.py": inspect.getsource(checks),
    }
    for name, text in texts.items():
        if (folder / name).exists() and (folder / name).read_bytes() != text.encode():
            raise InboundsError(
                f"{folder / name} has been changed, and the demo would overwrite it. Name another folder."
            )
    for name, text in texts.items():
        with atomic(folder / name) as file:
            file.write_bytes(text.encode())
    model = fit(data, valid=checks.is_valid, time_limit=80, progress=progress)
    model.save(folder / "beams.safetensors")
    report = model.evaluate(held_out, valid=checks.is_valid)
    report.save(folder / "report.html")
    with atomic(folder / "samples.csv") as file:
        model.sample(1_000, seed=0).to_csv(file, index=False)
    with atomic(folder / "before_after.png") as file:
        _picture(model, held_out, report.auc).savefig(file, dpi=110)
    return model, report

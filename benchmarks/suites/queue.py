"""How busy a queue's slots are kept, on a Slurm of one node, with calls that sleep for a minute."""

import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import inbounds
from benchmarks.bench import Bench
from tests import slurm

SLOTS, SECONDS, WAVES = 16, 60, 6
SCRIPT = """
began=$(date +%s.%N)
sleep $(awk "BEGIN {{ print {seconds} * (0.8 + 0.4 * ($1 * 1000 % 1)) }}")
awk "BEGIN {{ print \\"stress = \\" 600 / ($1 * $2 * $2 * $3) }}"
echo $began $(date +%s.%N) >> "$TIMES"
"""


def busy_share(seed: int) -> dict[str, float]:
    """From the start of the first call to that of the last, as the slots must empty after it."""
    with slurm.running(), tempfile.TemporaryDirectory() as folder:
        Path(folder, "solve.sh").write_text(SCRIPT.format(seconds=SECONDS))
        solver = inbounds.Solver(
            "sh solve.sh {{w}} {{h}} {{t}}", outputs={"stress": r"= (\S+)"}, home=folder
        )
        queue = inbounds.Queue("slurm", setup=f"export TIMES={folder}/times")
        began = time.time()
        inbounds.Study(
            inbounds.Space({"w": (1.0, 10.0), "h": (1.0, 10.0), "t": (1.0, 3.0)}),
            simulate=inbounds.Checker(solver, workers=SLOTS, queue=queue),
            rules="stress <= 5",
            run_dir=Path(folder, "run"),
            seed=seed,
            progress=False,
        ).optimize(minimize="w * h + 5 * t", calls=WAVES * SLOTS)
        times, seconds = np.loadtxt(Path(folder, "times")), time.time() - began
    first, last = times[:, 0].min(), times[:, 0].max()
    return {
        "busy": 100 * np.diff(times.clip(max=last)).sum() / SLOTS / (last - first),
        "whole": 100 * np.diff(times).sum() / SLOTS / seconds,
    }


def _three_seeds() -> dict[str, list[float]]:
    """Side by side, each on its own Slurm, since their calls only sleep."""
    with ProcessPoolExecutor(3, get_context("spawn")) as pool:
        runs = list(pool.map(busy_share, range(3)))
    return {key: [round(run[key], 1) for run in runs] for key in runs[0]}


def run(bench: Bench) -> None:
    if slurm.CAN_START and not bench.quick:
        bench.cell("queue/slurm", _three_seeds)

"""How quickly a large page opens and filters in Chromium."""

import shutil
import statistics
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import inbounds
from benchmarks.bench import Bench, wall
from inbounds.reports.pages.explorer import explorer
from inbounds.watching import RunReader

# From typing a filter until the frame after it has been drawn, in seconds.
FILTER = """async (value) => {
  const box = document.querySelector("input[name=low]"), began = performance.now();
  box.value = value;
  box.dispatchEvent(new Event("input"));
  await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
  return (performance.now() - began) / 1000;
}"""


def _page(designs: int, columns: int) -> dict[str, Any]:
    from playwright.sync_api import sync_playwright

    names = [f"panel_{i}_thickness" for i in range(columns)]
    rows = pd.DataFrame(np.random.default_rng(0).random((designs, columns)), columns=names)
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        inbounds.Study(
            inbounds.Space(dict.fromkeys(names, (0, 1))),
            simulate=lambda rows: {"mass": rows.sum(axis=1), "sag": 1 / (1 + rows.iloc[:, 0])},
            rules=["mass <= 99", "sag <= 2"],
            run_dir=scratch,
            progress=False,
        ).check(rows)
        (file := Path(scratch) / "page.html").write_text(
            explorer(RunReader(Path(scratch)).view(), None), "utf-8"
        )
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        opening = wall(
            lambda: (page.goto(file.as_uri()), page.wait_for_selector("body[data-ready]"))
        )[1]
        filtering = [page.evaluate(FILTER, value) for value in (0.1, 0.5, 0.3, 0.9, 0.2)]
        return {
            "open": opening,
            "filter": statistics.median(filtering),
            "mib": file.stat().st_size / 2**20,
        }


def run(bench: Bench) -> None:
    if shutil.which("chromium"):
        bench.cell("page/large", partial(_page, *bench.size((5_000, 64), (20, 3))))

"""The command line loses no paid result, with or without a run folder."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import inbounds
from inbounds.domain.schema import infer_schema
from inbounds.trials.journal import Journal
from tests.helpers import TINY_FLAGS, bars_table, cli

SIMULATOR = """
import os, time
def blocking(rows):
    os.makedirs("out.csv", exist_ok=True)
    return {"area": rows.width * rows.depth}
def slow(rows):
    time.sleep(0.2 * len(rows))
    return {"area": rows.width * rows.depth}
"""
FLAGS = ["d.csv", "--rule", "area >= 20", "--workers", "0", "-o", "out.csv", *TINY_FLAGS]


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bars_table().to_csv("d.csv", index=False)
    Path("sim.py").write_text(SIMULATOR)


def test_results_go_elsewhere_when_their_place_fails():
    said = cli("find", *FLAGS, "-n", 5, "--simulate", "sim.py:blocking", "--page", "p.html", code=1)
    assert "It is in out.rescued.csv" in said.stderr and "out.results.csv" in said.stderr
    assert (pd.read_csv("out.rescued.csv").area >= 20).sum() == 5
    assert Path("p.html").exists()
    Path("out.csv").rmdir()
    flags = ["--simulate", "sim.py:blocking", "--method", "fm", "--max-queries", 40]
    assert "out.rescued-2.csv" in cli("fit", *FLAGS, *flags, code=1).stderr
    assert inbounds.load("out.rescued-2.csv").queries == len(pd.read_csv("out.results-2.csv")) == 40


def test_a_run_that_ends_well_leaves_only_what_was_asked_for():
    cli("find", *FLAGS, "-n", 1, "--simulate", "sim.py:slow")
    assert {path.name for path in Path().glob("*.csv")} == {"d.csv", "out.csv"}


@pytest.mark.parametrize("how", [signal.SIGHUP, signal.SIGKILL])
def test_results_outlast_a_closed_terminal_and_a_kill(how):
    process = subprocess.Popen(
        [sys.executable, "-m", "inbounds", "find", *FLAGS, "--simulate", "sim.py:slow"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),
    )
    kept = Path("out.results.csv")
    while process.poll() is None and not (kept.exists() and kept.read_text().count("\n") > 3):
        time.sleep(0.05)
    process.send_signal(how)
    assert ("results so far are in out.results.csv" in process.communicate()[1]) == (how == 1)
    results = pd.read_csv(kept)
    assert len(results) >= 3
    assert results.area.tolist() == pytest.approx(results.width * results.depth)


def test_the_journal_takes_a_category_with_more_levels_than_a_call_has_rows():
    rows = pd.DataFrame({"metal": pd.Categorical(["tin", "zinc"], ["iron", "tin", "zinc"])})
    schema, journal = infer_schema(rows)[0], Journal(iter([Path("results.csv")]))
    for row in schema.values(rows):
        journal.add(schema, row[None], np.array([True]))
    assert list(pd.read_csv("results.csv").metal) == ["tin", "zinc"]


@pytest.mark.parametrize("name", ["earlier", "plain-0123456789ab"])
def test_no_output_takes_the_place_of_a_checkpoint(name):
    Path("run").mkdir()
    Path(f"run/{name}.safetensors").write_text("paid for")
    bars_table(60).to_csv("table.csv", index=False)
    cli("fit", "table.csv", "--run-dir", "run", "-o", f"run/{name}.safetensors", code=1)
    assert Path(f"run/{name}.safetensors").read_text() == "paid for"

"""Programs that share a folder, are told to stop, or run in processes that spawn."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from inbounds import Checker, InboundsWarning, Space, Study
from inbounds.running.calls import mirror, system
from inbounds.running.calls.program import SimulatorProgram

PYTHON = f'"{sys.executable}" -I -S'
ROWS = pd.DataFrame({"x": np.arange(1.0, 7)})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "work" / "scratch").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "work")


def outputs(script, **how):
    Path("sim.py").write_text(script)
    study = Study(
        Space({"x": (0.0, 9.0)}),
        simulate=Checker(f"{PYTHON} sim.py", **how),
        rules="y >= 0",
        progress=False,
    )
    study.check(ROWS)
    return study.trials.sort_values("x")


def test_calls_do_not_share_a_scratch_file_and_still_find_their_own_files():
    Path("../factor").write_text("2")
    Path("scratch/deck").write_text("left from an earlier run")
    script = """
import sys, time
open("scratch/deck", "w").write(" ".join(sys.stdin.read().split()[1:]))
time.sleep(0.4)
print("y")
for x in open("scratch/deck").read().split():
    print(float(x) * float(open("../factor").read()))
    print(x, file=open("calls.log", "a"))
"""
    assert outputs(script, workers=3).y.tolist() == (2 * ROWS.x).tolist()
    assert sorted(map(float, Path("calls.log").read_text().split())) == ROWS.x.tolist()


def test_a_rewritten_file_comes_back_whole_and_an_edit_meanwhile_is_kept():
    Path("notes").write_text("old")
    with mirror.private_folder() as one, mirror.private_folder() as other:
        for folder, text in ((one, "1\n"), (other, "2\n")):
            (folder / "out.json").write_text(text)
            (folder / "notes").touch()
        (one.parent / "up").write_text("kept")
        Path("notes").write_text("mine")
    assert [Path(name).read_text() for name in ("out.json", "notes", "../up")] == [
        "1\n",
        "mine",
        "kept",
    ]


def test_a_linked_scratch_folder_is_not_shared():
    Path("linked").symlink_to(Path("scratch").absolute())
    with mirror.private_folder() as one, mirror.private_folder() as other:
        (one / "linked" / "deck").write_text("one")
        assert not (other / "linked" / "deck").exists()


def test_a_scratch_file_too_large_to_copy_is_refused(monkeypatch):
    monkeypatch.setattr(mirror, "MOST_BYTES", 10)
    Path("big").write_text("x" * 99)
    with pytest.raises(Exception, match="one another's results"):
        SimulatorProgram(
            f"""{PYTHON} -c 'open("big", "w"); print("y\\n1")'""", has_private_folder=True
        )(ROWS[:1])


@pytest.mark.skipif(system.WINDOWS, reason="it has no such signal")
@pytest.mark.parametrize("victim", ["getpid", "getppid"])
def test_a_call_that_was_told_to_stop_is_run_again(victim):
    script = f"""
import os, sys
rows = sys.stdin.read().split()[1:]
if "1.0" in rows and not os.path.exists("stopped"):
    open("stopped", "w")
    os.kill(os.{victim}(), 15)
print("y", *rows, sep="\\n")
"""
    with pytest.warns(InboundsWarning, match="passed when asked again"):
        calls = outputs(script, on_error="invalid")
    assert set(calls.x[calls.state == "complete"]) == set(ROWS.x)
    assert "crashed" not in set(calls.state)


def test_an_executor_may_spawn_its_processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        checker = Checker(lambda rows: {"y": rows.x * 2}, executor=pool, workers=1)
        checked = Study(
            Space({"x": (0.0, 9.0)}), simulate=checker, rules="y >= 0", progress=False
        ).check(ROWS)
    assert checked.y.tolist() == (2 * ROWS.x).tolist()


def test_a_powershell_script_is_started_through_powershell():
    assert system.startable(["a.PS1", "x"], windows=True) == [
        "powershell",
        "-NoProfile",
        "-NonInteractive",
        "-File",
        "a.PS1",
        "x",
    ]

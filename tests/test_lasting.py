"""A study that lasts weeks: a space that changes, one identity, a shared drive, and Dask's workers."""

import json
import os
import re
import shutil
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path, PureWindowsPath

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import inbounds
from inbounds import Choice, Range, Space
from inbounds.errors import CheckerError, InboundsError
from inbounds.running.calls import runner
from inbounds.trials import lock
from inbounds.trials.activity import read_only_address
from inbounds.trials.codebook import Codebook
from inbounds.trials.file import LedgerFile
from tests.helpers import cli, python

W = {"w": (1.0, 10.0)}


def fixed(rows):
    return {"stress": 40 / (rows.w * 2.0)}


def freed(rows):
    return {"stress": 40 / (rows.w * rows.t)}


def study(columns, simulate, folder, **options):
    options = {"rules": "stress <= 5", "run_dir": folder, "progress": False} | options
    return inbounds.Study(Space(columns), simulate=simulate, **options)


def test_was_adds_a_column_and_keeps_every_call(tmp_path):
    study(W, fixed, tmp_path).optimize(minimize="w", calls=8)
    before = study(W, fixed, tmp_path).trials
    with pytest.raises(InboundsError, match=r"'t' is new.*was="):
        study(W | {"t": (1.0, 4.0)}, freed, tmp_path).optimize(minimize="w")
    with pytest.raises(InboundsError, match=r"another answer.*'t' is new"):
        study(W | {"t": Range(1.0, 4.0, was=3)}, freed, tmp_path).optimize(minimize="w")
    assert study(W, fixed, tmp_path).check(before[:1]).stress[0] == before.stress[0]

    wider = study(W | {"t": Range(1.0, 4.0, was=2)}, freed, tmp_path)
    with pytest.warns(UserWarning, match="No verdict here holds"):
        assert wider.trials.passes.isna().all()
    assert wider.optimize(minimize="w", calls=12).aims.w[0] == pytest.approx(2, rel=0.02)
    for reader in (inbounds.Study.open(tmp_path), study(W | {"t": (1.0, 4.0)}, freed, tmp_path)):
        pd.testing.assert_frame_equal(reader.trials[:8].drop(columns="t"), before)
        assert set(reader.trials.t[:8]) == {2}


def test_a_wrong_was_outside_the_range_is_tested_and_can_be_corrected(tmp_path):
    study(W, fixed, tmp_path).optimize(minimize="w", calls=8)
    with pytest.raises(InboundsError, match=r"another answer.*correct it"):
        study(W | {"t": Range(1.0, 4.0, was=20)}, freed, tmp_path).optimize(minimize="w", calls=5)
    right = study(W | {"t": Range(1.0, 4.0, was=2)}, freed, tmp_path)
    with pytest.raises(InboundsError, match=r"give calls=\d+") as refusal:
        right.optimize(minimize="w", calls=1)
    enough = int(re.search(r"calls=(\d+)", str(refusal.value))[1])
    assert right.optimize(minimize="w", calls=enough).aims.w[0] < 4.1


def test_a_tolerance_larger_than_its_column_is_taken_for_a_slip(tmp_path):
    with pytest.warns(UserWarning, match='tolerance of w.*"5%"'):
        study(W, fixed, tmp_path, tolerances={"w": 500}).check({"w": 5.0})


@pytest.mark.parametrize("how", ["fixed", "dropped"])
def test_only_calls_at_the_fixed_value_are_answers(tmp_path, how):
    first = study(W | {"t": (1.0, 4.0)}, freed, tmp_path).optimize(minimize="w", calls=16)
    assert first.aims.w[0] < 2.1
    own = study(*((W | {"t": [2.0]}, freed) if how == "fixed" else (W, fixed)), tmp_path)
    assert 4 <= own.optimize(minimize="w", calls=7).aims.w[0] < 4.1
    assert len(own.trials) == len(inbounds.Study.open(tmp_path).trials) == 23
    assert (own.trials.query("passes and allowed").w >= 4).all()

    again = study(W | {"t": Range(1.0, 4.0, was=2)}, freed, tmp_path)
    assert again.optimize(minimize="w + 0", calls=4).aims.iloc[0, 0] <= first.aims.w[0]
    assert again.trials.stress.tolist() == pytest.approx(freed(again.trials)["stress"].tolist())


def test_a_question_is_a_new_one_at_another_fixed_value(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("s.sh").write_text('awk "BEGIN { print \\"= \\" 40 / ($1 * $2) }"')
    study(W, solver(t=2), "run").optimize(minimize="w", calls=4)
    study(W | {"t": Range(1.0, 4.0, was=2)}, solver(), "run").optimize(minimize="w", calls=4)
    best = study(W, solver(t=3.3), "run").optimize(minimize="w", calls=4)
    assert (best.queries, best.cheap_calls) == (12, 0)


def solver(**values):
    return inbounds.Solver("sh s.sh {{w}} {{t}}", outputs={"stress": r"= (\S+)"}, values=values)


def test_a_solvers_value_says_where_a_dropped_column_is_fixed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("s.sh").write_text('awk "BEGIN { print \\"= \\" 40 / ($1 * $2) }"')
    designs = pd.DataFrame({"w": [5.0, 3.0], "t": [2.0, 4.0]})
    assert study(W | {"t": (1.0, 4.0)}, solver(), "run").check(designs).passes.all()
    own = study(W, solver(t=2), "run")
    assert own.check(designs[["w"]]).passes.tolist() == [True, False]
    assert own.trials.query("passes").w.unique().tolist() == [5]
    assert study(W, solver(t=1), "run").check({"w": 5.0}).stress[0] == 8
    assert study(W, solver(t=2), "run").check({"w": 5.0}).stress[0] == 4
    Path("s.sh").write_text("echo = 1")
    with pytest.raises(InboundsError, match=r"s\.sh has changed.*same_as_before.*cheap="):
        study(W, solver(t=2), "run").check(designs[["w"]])


def test_a_laboratorys_batch_outlasts_a_new_column(tmp_path):
    asked = study(W, None, tmp_path, ask=True, batch=3).find(2).asked
    columns = W | {"coat": Choice(["none", "zinc"], was="none")}
    columns |= {"depth": Range(1, 2, when="coat == 'zinc'")}
    wider = study(columns, None, tmp_path, ask=True)
    assert wider.asked.iloc[:, 0].tolist() == asked.iloc[:, 0].tolist()
    wider.tell(asked.assign(**fixed(asked)))
    assert wider.trials.state.tolist() == ["complete"] * 3
    assert set(wider.trials.coat) == {"none"}
    assert wider.trials.depth.isna().all()


@given(st.lists(st.tuples(st.booleans(), st.none() | st.integers(1, 3)), min_size=1, max_size=6))
def test_a_stored_row_never_takes_another_value_as_columns_come_and_go(steps):
    saved, stored, truth = None, [], {}
    for number, (has_column, value) in enumerate([(False, None), *steps]):
        schema = Space({"n": (0, 9)} | ({"t": (0, 9)} if has_column else {}))._schema
        was_gone = not saved or "t" in book.dropped or "t" not in saved["columns"]  # noqa: F821
        elsewhere = {"t": value} if value and was_gone == has_column else {}
        book = Codebook(schema, saved, elsewhere)
        saved, row = (
            json.loads(json.dumps(book.description)),
            [number, 7 + number][: 1 + has_column],
        )
        stored.append(book.to_file(np.array([row], float)).tobytes())
        values, held = book.from_file(stored)
        assert held[-1] and values[-1].tolist() == row
        truth |= {number: row[1]} if has_column else {}
        for n, *t in values[held].tolist():
            assert n not in truth or t == [truth[n]]


@pytest.mark.parametrize("column", [Range(1, 9, step=1, was=2.5), Choice(["a", "b"], was="c")])
def test_a_former_value_that_cannot_be_is_refused(column):
    with pytest.raises(InboundsError, match="was="):
        Space({"t": column})


MODELS = "LOAD = 40\ndef beam(rows): return {'stress': LOAD * rows.f / rows.w}"
STUDY = """
rules = "stress <= 5"
minimize = "w"
calls = 8
simulate = "beams.py:beam"
run_dir = "run"
workers = 0
[space]
w = { low = 1.0, high = 10.0 }
[cases]
f = [0.25, 0.5]
"""


def test_python_and_the_command_line_share_a_study(tmp_path, monkeypatch):
    (tmp_path / "beams.py").write_text(MODELS)
    (file := tmp_path / "study.toml").write_text(STUDY)
    monkeypatch.syspath_prepend(tmp_path)
    cli("optimize", file, "--calls=6", "-o", tmp_path / "best.csv")
    assert inbounds.Study.load(file).optimize().spent in (7, 8)  # as it is the same question

    import beams

    own = study(W, beams.beam, tmp_path / "run", cases={"f": [0.25, 0.5]})
    assert own.optimize(minimize="w", calls=12).spent in (11, 12)
    monkeypatch.setattr(beams, "LOAD", 50)
    with pytest.raises(InboundsError, match="LOAD, which beam uses, has changed"):
        own.optimize(minimize="w")
    cli("optimize", file, "--calls=14", "-o", tmp_path / "best.csv")
    assert set(inbounds.Study.open(tmp_path / "run").trials.question) == {"1: optimize: minimize w"}
    del sys.modules["beams"]


def test_sqlite_is_given_no_host(tmp_path):
    share = PureWindowsPath(r"\\nas\cae\run 1\ledger.sqlite")
    assert read_only_address(share) == "file:////nas/cae/run%201/ledger.sqlite?mode=ro"
    assert read_only_address(PureWindowsPath(r"C:\a#b")) == "file:///C:/a%23b?mode=ro"
    sqlite3.connect(file := tmp_path / "50% ?#é").execute("CREATE TABLE t (x)").connection.close()
    with closing(sqlite3.connect(read_only_address(Path(f"/{file}")), uri=True)) as database:
        assert database.execute("SELECT count(*) FROM t").fetchone() == (0,)


HALF_A_WRITE = """
import os, sqlite3, sys
database = sqlite3.connect(sys.argv[1])
database.execute("PRAGMA cache_size = 1")
database.execute("DELETE FROM verdicts")
database.executemany("INSERT INTO names VALUES (?)", [("x" * 9000,)] * 99)
os._exit(0)
"""
AS_A_COLLEAGUE = """
import os, sys, inbounds
from pathlib import Path
from inbounds.cli import main
from inbounds.serving import PageServer

def read(run):
    main(["status", run], standalone_mode=False)
    print(len(inbounds.Study.open(run).trials), b"stress" in PageServer(Path(run), 0, None).page()[1])

read(sys.argv[2])  # which imports all that it needs
if not os.geteuid():
    os.setuid(65534)
read(sys.argv[1])
"""


def test_a_colleague_who_may_only_read_sees_even_a_killed_run():
    with tempfile.TemporaryDirectory() as top:
        run = Path(top, "run")
        study(W, fixed, run).find(1, calls=7)
        count = len(inbounds.Study.open(run).trials)
        python("-c", HALF_A_WRITE, run / "ledger.sqlite")
        shutil.copytree(run, Path(top, "copy"))
        for path in [Path(top), run, *run.iterdir()]:
            path.chmod(0o555)
        said = python("-c", AS_A_COLLEAGUE, run, Path(top, "copy"))
    lines = getattr(said, "stdout", said).splitlines()
    assert lines[: len(lines) // 2] == lines[len(lines) // 2 :]
    assert lines[-1] == f"{count} True"


def test_the_lock_holds_between_hosts_whose_flocks_do_not_meet(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "BEAT", 0.05)
    monkeypatch.setattr(lock, "STALE", 1.5)
    ledger, flock = tmp_path / "ledger.sqlite", lock._flock

    def move_to(host):
        monkeypatch.setattr(lock.socket, "gethostname", lambda: host)
        monkeypatch.setattr(lock, "_flock", lambda _, seconds: flock(tmp_path / host, seconds))

    move_to("login1")
    with closing(LedgerFile(ledger)) as first:
        move_to("login2")
        os.utime(ledger.with_suffix(".owner"), (0, 0))  # as if the drive's clock were far behind
        assert lock.is_in_use(ledger)
        with pytest.raises(InboundsError, match="in use by another run on login1"):
            LedgerFile(ledger)
        first._lock._released.set()  # it stalls
        with closing(LedgerFile(ledger)) as second:
            with pytest.raises(InboundsError, match="Another run has taken"):
                first.add("names", [("a",)])
            first.close()
            second.add("names", [("b",)])
            move_to("login1")
            assert lock.is_in_use(ledger)
    assert not lock.is_in_use(ledger)


def dies_once(rows):
    if not os.path.exists(mark := os.environ["MARK"]):
        Path(mark).touch()
        os.kill(os.getpid(), 9)
    return fixed(rows)


def test_dask_with_a_killed_worker_or_none(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setenv("MARK", str(tmp_path / "mark"))
    monkeypatch.setattr(runner, "START_UP", 1)
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        own = study(
            W, inbounds.Checker(dies_once, executor=client.get_executor(pure=False)), tmp_path
        )
        with (
            pytest.warns(UserWarning, match="no workers"),
            pytest.raises(CheckerError, match="no workers"),
        ):
            own.check({"w": 5.0})
        assert not len(own.trials)
        cluster.scale(1)
        with pytest.warns(UserWarning, match="passed when asked again"):
            assert own.check({"w": 5.0}).passes[0]

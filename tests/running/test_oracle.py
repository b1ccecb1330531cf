import contextlib
import importlib
import itertools
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client

import inbounds
from inbounds import Checker, CheckerError
from inbounds.domain.schema import infer_schema
from inbounds.running.calls import system
from inbounds.running.calls.importing import NamedFunction
from inbounds.running.calls.pace import Pace
from tests.helpers import Counted, oracle_of

TABLE = pd.DataFrame({"n": np.arange(40), "name": ["a,b", "c"] * 20})
SCHEMA = infer_schema(TABLE)[0]
VALUES, EVEN = SCHEMA.values(TABLE), np.arange(40) % 2 == 0


def door(check, budget=np.inf, **options):
    return oracle_of(SCHEMA, Checker(check, **options), budget)


def test_no_row_is_asked_twice_and_the_budget_is_hard():
    checker = Counted(lambda rows: rows.n % 2 == 0)
    with door(checker, budget=25) as oracle:
        assert oracle.judge(VALUES[[3, 3, 4, 3]]).tolist() == [False, False, True, False]
        assert oracle.judge(VALUES).tolist() == EVEN[:25].tolist()
    assert checker.rows == oracle.trials.calls == 25


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda n: None, "None"),
        (lambda n: True, "per_row"),
        (lambda n: [True] * (n + 1), "shape"),
        (lambda n: np.full(n, 0.7), "score"),
        (lambda n: np.full(n, np.nan), "NaN"),
        (lambda n: [None] * n, "None"),
        (lambda n: ["False"] * n, "not a boolean"),
        (lambda n: pd.array([pd.NA] * n, dtype="boolean"), "NaN"),
    ],
)
def test_an_unusable_answer_is_an_error_even_when_failures_count_as_invalid(answer, cause):
    with (
        door(lambda rows: answer(len(rows)), on_error="invalid") as oracle,
        pytest.raises(CheckerError, match=cause),
    ):
        oracle.judge(VALUES)


def test_a_checker_that_changes_its_argument_harms_nothing():
    def vandal(rows):
        verdicts = rows.n % 2 == 0
        rows["n"] = -1
        del rows["name"]
        return verdicts

    values = VALUES.copy()
    with door(vandal) as oracle:
        assert np.array_equal(oracle.judge(values), EVEN)
        assert np.array_equal(oracle.trials.entries()[0], VALUES)
    assert np.array_equal(values, VALUES)


def test_per_row_keeps_integers_whole():
    check = inbounds.per_row(lambda row: isinstance(row["n"], int))
    assert check(pd.DataFrame({"n": [1], "x": [0.5]})) == [True]


def troubled(trouble):
    def check(rows):
        if (rows.n == 22).any():
            {"raise": lambda: 1 / 0, "crash": lambda: os._exit(3), "hang": lambda: time.sleep(600)}[
                trouble
            ]()
        return rows.n % 2 == 0

    return check


@pytest.mark.parametrize(
    ("trouble", "options", "said"),
    [
        ("raise", {}, "in check(.|\n)*ZeroDivisionError"),
        ("crash", {"workers": 1}, "status 3"),
        ("hang", {"timeout": 0.5}, "hung"),
    ],
)
def test_a_failure_shows_the_row_and_keeps_the_verdicts(trouble, options, said):
    before = set(psutil.Process().children(recursive=True))
    with (
        pytest.raises(CheckerError, match=f"n=22, name='a,b'(.|\n)*{said}") as raised,
        door(troubled(trouble), **options) as oracle,
    ):
        oracle.judge(VALUES)
    assert raised.value.answers.rows.n.tolist() == list(range(22))
    assert np.array_equal(raised.value.answers.verdicts, EVEN[:22])
    assert set(psutil.Process().children(recursive=True)) <= before


def test_failures_can_count_as_invalid():
    with door(troubled("raise"), on_error="invalid") as oracle:
        assert np.array_equal(oracle.judge(VALUES), EVEN & (np.arange(40) != 22))
    assert oracle.errors == 1


def test_a_failure_that_does_not_come_again_is_reported():
    calls = itertools.count()
    with (
        door(lambda rows: rows.n % 2 == 0 / (next(calls) - 2)) as oracle,
        pytest.warns(inbounds.InboundsWarning, match="ZeroDivisionError"),
    ):
        assert np.array_equal(oracle.judge(VALUES), EVEN)


@pytest.mark.parametrize(
    ("start_up", "a_row", "low", "high"),
    [(0, 0.05, 15, 20), (2, 0.001, 2_000, 2_048), (0, 30, 1, 3)],
)
def test_batches_suit_the_checker(start_up, a_row, low, high):
    pace = Pace(timeout=None)
    for _ in range(15):
        pace.answered(pace.batch, start_up + a_row * pace.batch, cap=np.inf)
    assert low <= pace.batch <= high


def test_a_program_is_a_checker(tmp_path):
    script = tmp_path / "my check.py"
    script.write_text(
        "import csv, sys\nfor row in csv.DictReader(sys.stdin): print(row['name'] == 'a,b')"
    )
    with door(f'{sys.executable} "{script}"', workers=2) as oracle:
        assert np.array_equal(oracle.judge(VALUES), EVEN)


@pytest.mark.parametrize(
    ("command", "cause"),
    [("no-such-program", "Cannot start"), ("echo 0.3", "printed '0.3'"), ("false", "status 1")],
)
def test_a_bad_program_names_its_cause(command, cause):
    with door(command) as oracle, pytest.raises(CheckerError, match=cause):
        oracle.judge(VALUES)


def test_a_hung_program_leaves_no_grandchild(tmp_path):
    with (
        door(f"sh -c 'sleep 600 & echo $! > {tmp_path}/pid; wait'", timeout=1) as oracle,
        pytest.raises(CheckerError, match="hung"),
    ):
        oracle.judge(VALUES)
    pid = int((tmp_path / "pid").read_text())
    deadline = time.monotonic() + 30  # a killed process must still be scheduled, to die
    with contextlib.suppress(psutil.NoSuchProcess):
        while psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
            assert time.monotonic() < deadline
            time.sleep(0.05)


def test_any_executor_runs_the_calls():
    with ThreadPoolExecutor(3) as pool, door(lambda rows: rows.n % 2 == 0, executor=pool) as oracle:
        assert np.array_equal(oracle.judge(VALUES), EVEN)


def test_time_in_an_executors_queue_is_not_a_hang():
    def slow(rows):
        time.sleep(0.1 * len(rows) + 600 * (rows.n == 5).any())
        return rows.n >= 0

    with (
        ThreadPoolExecutor(1) as pool,
        door(slow, executor=pool, timeout=0.5, on_error="invalid") as oracle,
    ):
        assert np.flatnonzero(~oracle.judge(VALUES[:12])).tolist() == [5]


def test_an_executors_own_trouble_is_no_verdict():
    class Severed(ThreadPoolExecutor):
        def submit(self, *_):
            return super().submit(lambda: open("/no/such/connection"))

    with door(bool, executor=Severed(), on_error="invalid") as oracle:
        with pytest.raises(CheckerError, match="executor broke"):
            oracle.judge(VALUES)
        assert not len(oracle.trials.entries()[0])


@pytest.mark.parametrize("budget", range(20, 44, 3))
def test_a_row_that_was_never_judged_is_unknown(budget):
    checker = Counted(lambda rows: rows.n >= 0 if rows.n.isin([9, 14, 22]).sum() == 0 else 1 / 0)
    with door(checker, budget=budget, on_error="invalid") as oracle:
        states = oracle.states(VALUES)
    rows, verdicts = oracle.trials.entries()
    assert set(np.flatnonzero(states == 0)) == set(rows[~verdicts, 0]) <= {9, 14, 22}
    assert checker.rows == budget


@pytest.fixture(scope="module")
def dask_executor():
    with Client(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as client:
        yield client.get_executor(pure=False)


def test_dask_workers_run_the_checker_as_it_is_now(dask_executor, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "named.py").write_text("from limit import ok")
    for limit in (5, 30):
        (tmp_path / "limit.py").write_text(f"def ok(rows): return rows.n < {limit}")
        with door(NamedFunction.parse(f"{tmp_path}/named.py:ok"), executor=dask_executor) as oracle:
            assert oracle.judge(VALUES).sum() == limit
    for limit in (7, 100):  # and a function that is pickled by its name
        (tmp_path / "limit.py").write_text(f"def ok(rows): return rows.n < {limit} + 0")
        check = importlib.reload(importlib.import_module("limit")).ok
        with door(check, executor=dask_executor) as oracle:
            assert oracle.judge(VALUES).sum() == min(limit, 40)


def test_a_dask_worker_that_is_killed_loses_nothing_and_every_run_counts(dask_executor, tmp_path):
    def check(rows):
        with (tmp_path / "log").open("a") as log:
            log.write("." * len(rows))
        if (rows.n == 2).any():
            os.kill(os.getpid(), 9)
        return rows.n % 2 == 0

    with door(check, executor=dask_executor, workers=2, on_error="invalid") as oracle:
        assert oracle.judge(VALUES[[0, 2]]).tolist() == [True, False]
    assert 3 <= len((tmp_path / "log").read_text()) <= oracle.trials.calls


def test_a_worker_in_a_native_call_ends_with_its_parent(tmp_path):
    (tmp_path / "c.py").write_text(
        "import ctypes, os, pathlib\n"
        "def ok(rows):\n"
        "    pathlib.Path('pid').write_text(str(os.getpid()))\n"
        "    ctypes.PyDLL(None).sleep(600)  # keeps the interpreter's lock\n"
    )
    code = (
        "from inbounds.running.calls.workers import *\n"
        "from inbounds.running.calls.call import Call; import pickle\n"
        "from inbounds.running.calls.importing import NamedFunction as F\n"
        "from inbounds.running.calls.snapshot import Snapshot as S\n"
        "Worker(pickle.dumps(Call(S.of(F.parse('c.py:ok'), [], []), max))).call(([1],), None)"
    )
    parent = subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path)
    while parent.poll() is None and not (
        (tmp_path / "pid").exists() and (tmp_path / "pid").read_text()
    ):
        time.sleep(0.05)
    worker = psutil.Process(int((tmp_path / "pid").read_text()))
    parent.kill()
    parent.wait()
    assert all(each.status() == psutil.STATUS_ZOMBIE for each in psutil.wait_procs([worker], 2)[1])


def test_a_windows_command_loses_its_quotes_and_keeps_its_backslashes():
    words = system.split(r'"C:\Program Files\sim.exe" -i C:\it\'s --name="a b"', windows=True)
    assert words == [r"C:\Program Files\sim.exe", "-i", "C:\\it\\'s", "--name=a b"]

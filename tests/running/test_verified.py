"""A row is verified only by the check's own word on exactly that row."""

import importlib
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
import torch

import inbounds
from inbounds import Checker, CheckerError
from inbounds.domain.schema import infer_schema
from inbounds.files.reading import read_data
from inbounds.files.writing import write_table
from inbounds.running.distance import Distance
from tests.helpers import bars_table, oracle_of, tiny_find, tiny_fit

BARS = bars_table(40)
SCHEMA = infer_schema(BARS)[0]
VALUES, LARGE = SCHEMA.values(BARS), (BARS.width * BARS.depth >= 50).tolist()


def area(rows):
    return rows.width * rows.depth


def door(check, rule=None, **options):
    return oracle_of(SCHEMA, Checker(check, **options), rule=rule)


def by_alloy(rows):
    return pd.concat([area(group) for _, group in rows.groupby("alloy")])


def sorted_in_place(rows):
    rows.sort_values("width", inplace=True)
    return area(rows)


@pytest.mark.filterwarnings("ignore:The inplace keyword")
@pytest.mark.parametrize(
    "areas",
    [
        by_alloy,
        sorted_in_place,
        lambda rows: area(rows)[::-1],
        lambda rows: pd.concat({key: area(group) for key, group in rows.groupby("alloy")}),
        lambda rows: pd.Series(area(rows).tolist()),
    ],
)
def test_answers_are_matched_by_their_labels(areas):
    checks = {
        lambda rows: areas(rows) >= 50: None,
        lambda rows: areas(rows).to_frame("area"): "area >= 50",
        lambda rows: {"area": areas(rows), "side": rows.depth}: "area >= 50",
    }
    for check, rule in checks.items():
        with door(check, rule) as oracle:
            assert oracle.judge(VALUES).tolist() == LARGE


@pytest.mark.filterwarnings("ignore:The inplace keyword")
@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda rows: {"area": area(rows).set_axis(rows.alloy)}, "cannot be matched"),
        (lambda rows: {"area": area(rows).set_axis([0] * len(rows))}, "cannot be matched"),
        (lambda rows: {"area": area(rows)[::-1], "b": np.ones(len(rows))}, "no index"),
        (lambda rows: {"area": sorted_in_place(rows).to_numpy()}, "no index"),
    ],
)
def test_answers_that_cannot_be_matched_are_refused(answer, cause):
    with pytest.raises(CheckerError, match=cause), door(answer, "area >= 50") as oracle:
        oracle.judge(VALUES)


def test_a_column_that_a_distance_ignores_does_not_widen_its_tolerance():
    rows = pd.DataFrame({"x": [0.1, 0.1], "y": [0.2, 0.2001], "serial": [1e18, 1e18]})
    distance = Distance(
        lambda x: (x[:, 0] + x[:, 1] - 0.3).abs(), infer_schema(rows)[0], torch.device("cpu")
    )
    assert distance.is_zero(rows).tolist() == [True, False]


BENCH = """
import tempfile, threading
LOAD, TABLE, SCRATCH = 1, {"lock": threading.Lock(), "gain": 1}, tempfile.mkdtemp()
class Rig:
    scale = 1
def factor(extra=[1]):
    import rig_limits
    return LOAD * TABLE["gain"] * Rig.scale * extra[0] * rig_limits.FACTOR
def f(rows):
    return {"stress": factor() + 0 * rows.width, "own": 0 * rows.width + (SCRATCH != CALLER)}
CALLER = None
"""


@pytest.fixture
def bench(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "rig.py").write_text(BENCH)
    (tmp_path / "rig_limits.py").write_text("FACTOR = 1")
    yield importlib.import_module("rig"), importlib.import_module("rig_limits")
    del sys.modules["rig"], sys.modules["rig_limits"]


@pytest.mark.parametrize("where", ["workers", "executor"])
def test_workers_see_what_the_caller_sees(bench, tmp_path, where):
    rig, limits = bench
    rig.LOAD, rig.TABLE["gain"], rig.Rig.scale, limits.FACTOR = 2, 3, 5, 7
    rig.factor.__defaults__[0][0], rig.CALLER = 11, rig.SCRATCH
    (tmp_path / "rig.py").write_text(BENCH.replace("factor() +", "13 * factor() +"))
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        options = {"workers": 1} if where == "workers" else {"executor": pool}
        with door(rig.f, "stress < 9", **options) as oracle:
            oracle.judge(VALUES[:1])
    assert oracle.trials.results(VALUES[:1]).outputs.tolist() == [[2 * 3 * 5 * 7 * 11, 1]]


def test_a_worker_that_cannot_be_given_the_callers_state_is_refused(bench, tmp_path):
    (tmp_path / "rig.py").write_text(BENCH.replace("TABLE", "OTHER"))
    with (
        pytest.raises(CheckerError, match=r"cannot be given rig\.TABLE"),
        door(bench[0].f, "stress < 9", workers=1) as oracle,
    ):
        oracle.judge(VALUES[:1])


@pytest.fixture(scope="module")
def plain():
    return tiny_fit(bars_table())


def test_the_units_of_an_output_do_not_matter(plain):
    def calls(unit):
        rule = f"area >= {70 * unit}"
        found = tiny_find(
            bars_table(), 20, simulate=lambda x: {"area": area(x) * unit}, rules=rule, base=plain
        )
        assert (area(found.rows) >= 70).all() and "<h2>Designs" in found.to_html()
        return found.queries

    usual = calls(1.0)
    assert [calls(unit) for unit in (1e-30, 1e18, 1e30)] == pytest.approx([usual] * 3, abs=3)


def test_passing_by_infinity_is_said_and_can_be_written(plain, tmp_path, brief):
    def fatigue(rows):
        return {"life": np.where(rows.width > 7, np.inf, area(rows))}

    with pytest.warns(inbounds.InboundsWarning, match=r"life is infinite in \d+"):
        found = tiny_find(bars_table(), 20, simulate=fatigue, rules="life >= 70", base=plain)
    assert found.queries < 70
    assert "life is infinite" in found.to_html()
    with pytest.warns(inbounds.InboundsWarning, match="life is infinite"):
        found.model.sample(20, 0, simulate=fatigue)
    assert "life is infinite" in found.model.evaluate(BARS, simulate=fatigue, n=30).to_html()
    for name in ("new.xlsx", "new.ods"):
        write_table(found.rows.join(found.outputs), tmp_path / name)
        assert np.array_equal(pd.read_excel(tmp_path / name).life, found.outputs.life)
        assert np.array_equal(read_data(tmp_path / name)[0].life, found.outputs.life)


@pytest.mark.parametrize(("rule", "kept"), [("area >= 50", 7), ("aera >= 50", 8)])
def test_calls_in_flight_land_before_an_error_leaves(rule, kept):
    together = threading.Barrier(8)

    def simulate(rows):
        first = together.wait(30) == 0
        if first and kept == 7:
            raise ZeroDivisionError
        time.sleep(0 if first else 0.3)
        return {"area": area(rows)}

    with (
        pytest.raises(inbounds.InboundsError) as raised,
        ThreadPoolExecutor(8) as pool,
        door(simulate, rule, executor=pool) as oracle,
    ):
        oracle.judge(VALUES[:8])
    assert len(raised.value.answers.rows) == kept
    assert np.array_equal(raised.value.answers.outputs.area, area(raised.value.answers.rows))


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le"])
def test_a_program_may_print_utf_16_and_any_language(tmp_path, encoding):
    (tmp_path / "c.py").write_text(
        "import csv, sys\n"
        "said = [float(r['width']) * float(r['depth']) >= 50 for r in csv.DictReader(sys.stdin)]\n"
        "text = ''.join('WAHR\\r\\n' if ok else 'FALSCH\\r\\n' for ok in said)\n"
        f"sys.stdout.buffer.write(text.encode({encoding!r}))"
    )
    with door(f"{sys.executable} {tmp_path / 'c.py'}") as oracle:
        assert oracle.judge(VALUES).tolist() == LARGE

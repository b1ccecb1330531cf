import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import inbounds
from inbounds import InboundsError, InboundsWarning, Space
from tests.helpers import cli

BOX = Space({"x": (0, 10), "y": (0, 10), "idle": (0, 1), "kind": ["a", "b"]})
MINE = pd.DataFrame(
    {"x": [1, 6, 3.123456789], "y": [1, 6, 2.0], "idle": [0.123456789, 0.5, 1.7], "kind": "a"},
    index=["low", "fine", "outside"],
)


def load(rows):
    return pd.DataFrame({"load": 3 * rows.x + 4 * rows.y})


def repair(designs=MINE, data=BOX, **options):
    usual = {"simulate": load, "rules": "load >= 32", "progress": False}
    return inbounds.repair(data, designs, **usual | options)


def test_designs_move_the_least_distance_and_only_in_columns_that_matter():
    fixed = repair()
    assert fixed.rows.index.equals(MINE.index)
    pd.testing.assert_frame_equal(fixed.outputs, load(fixed.rows))
    assert (fixed.outputs.load >= 32).all()
    least = (32 - load(MINE).load).clip(lower=0) / 50
    assert fixed.distances.tolist() == pytest.approx(least.tolist(), rel=0.03)
    assert fixed.rows[["idle", "kind"]].equals(MINE[["idle", "kind"]])
    assert set(fixed.changes.column) == {"x", "y"}
    assert fixed.broke.tolist() == [["load >= 32"], [], ["load >= 32"]]
    assert fixed.before.load["low"] == 7
    assert fixed.status == "found"
    assert fixed.queries < 40
    assert "Design low failed load >= 32. x 1 → " in str(fixed)


@pytest.mark.parametrize(
    ("options", "moved"),
    [
        ({"keep": "y"}, {"x": 28 / 3}),
        ({"few_changes": True}, {"y": 29 / 4}),
        ({"weights": {"x": 1_000}}, {"y": 29 / 4}),
    ],
)
def test_the_user_says_what_a_change_costs_and_rules_alone_need_no_call(options, moved):
    fixed = repair(MINE.iloc[0], simulate=None, rules="3 * x + 4 * y >= 32", **options)
    changes = dict(zip(fixed.changes.column, fixed.changes.after, strict=True))
    assert changes == pytest.approx(moved, rel=0.01)
    assert (fixed.queries, list(fixed.rows.index)) == (0, ["low"])


def test_a_category_changes_when_nothing_else_will_do():
    fixed = repair(MINE[:1], simulate=None, rules="kind == 'b' or x > 11")
    assert fixed.changes.to_numpy().tolist() == [["low", "kind", "a", "b"]]
    assert fixed.distances.tolist() == [1]


def test_one_that_cannot_be_mended_names_the_limit_and_the_kept_column():
    with pytest.warns(InboundsWarning, match="1 of 2 designs pass"):
        fixed = repair(MINE[:2], rules="load >= 40", keep=["y"], max_queries=24)
    assert list(fixed.rows.index) == ["fine"]
    assert fixed.in_the_way["low"] == ["load >= 40", "keeping y"]
    assert fixed.misses.loc["low", ["x", "y", "load"]].tolist() == [10, 1, 34]


def test_a_tables_sums_and_whole_numbers_hold(brief):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.integers(0, 11, 300), "y": rng.uniform(0, 10, 300).round(2)})
    table["total"] = table.x + table.y
    fixed = repair(table[load(table).load < 25][:2], table, max_queries=40)
    assert len(fixed.rows) == 2
    assert fixed.rows.x.dtype == np.int64
    assert np.allclose(fixed.rows.total, fixed.rows.x + fixed.rows.y)
    assert fixed.outputs.load.between(32, 35).all()
    with pytest.raises(InboundsError, match="'x' holds whole numbers"):
        repair({"x": 1.5, "y": 1, "total": 2.5}, table)


def test_a_yes_or_no_checker_and_an_array():
    data = np.random.default_rng(0).uniform(0, 10, (200, 2))
    fixed = inbounds.repair(
        data, [1.0, 1.0], lambda x: x @ [3, 4] >= 32, max_queries=40, progress=False
    )
    assert fixed.rows.shape == (1, 2)
    assert 32 <= fixed.rows[0] @ [3, 4] < 40


def test_ask_and_tell(brief):
    options, asked = {"simulate": None, "ask": True, "run_dir": "run", "max_queries": 40}, None
    while (fixed := repair(MINE[:1], tell=asked, **options)).status == "waiting":
        asked = fixed.asked.assign(**load(fixed.asked))
    assert fixed.distances["low"] == pytest.approx(0.5, rel=0.1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"keep": "z"}, "no column 'z'"),
        ({"weights": {"x": 0}}, "weight of 'x'"),
        ({"designs": MINE[:0]}, "at least one design"),
        ({"designs": MINE.drop(columns="y")}, "lacks the column 'y'"),
        ({"simulate": None, "rules": ()}, "needs simulate"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(InboundsError, match=words):
        repair(**options)


def test_the_command_uses_a_folder_that_find_filled_and_its_page_is_made_again(brief):
    Path("space.toml").write_text("x = { low = 0, high = 10 }\ny = { low = 0, high = 10 }")
    Path("mine.csv").write_text("x,y\n1,2\n9,9\n")
    Path("sim.py").write_text("def run(rows):\n    return {'load': 3 * rows.x + 4 * rows.y}")
    Path("art.py").write_text("def bar(ax, design):\n    ax.bar(0, design.x)")
    flags = (
        "--simulate",
        "sim.py:run",
        "--workers",
        0,
        "--rule",
        "load >= 32",
        "--run-dir",
        "run",
        "--json",
    )
    first = json.loads(cli("find", "space.toml", "-n", 15, *flags, "-o", "found.csv").stdout)
    then = json.loads(
        cli("repair", "space.toml", "mine.csv", "--keep", "y", *flags, "-o", "new.csv").stdout
    )
    assert then["queries"] - first["queries"] < 16
    table = pd.read_csv("new.csv")
    assert list(table) == ["design", "x", "y", "load", "distance", "number"]
    assert table.x.tolist() == pytest.approx([8, 9], rel=0.02)
    cli("page", "run", "-o", "again.html", "--draw", "art.py:bar")
    page = Path("again.html").read_text()
    assert "The mended designs" in page
    assert '"before 1":"data:image/png' in page
    assert (
        "no result of optimize"
        in cli("page", "run", "-o", "x.html", "--verb", "optimize", code=1).stderr
    )

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import inbounds
from inbounds import InboundsError, InboundsWarning, Range, Space
from tests.helpers import SMALL, TINY, cli

SQUARE = Space({"x": (0, 4), "y": (0.5, 4)})


def plate(rows):
    """With area >= 2, the least cost is 4, at x = 2 and y = 1."""
    return pd.DataFrame({"cost": rows.x + 2 * rows.y, "area": rows.x * rows.y})


def optimize(data=SQUARE, **options):
    usual = {"simulate": plate, "rules": "area >= 2", "minimize": "cost", "progress": False}
    return inbounds.optimize(data, **usual | {"max_queries": 30} | options)


@pytest.fixture(scope="module")
def best():
    return optimize(max_queries=36)


def test_it_reaches_a_known_optimum_and_lists_verified_designs_best_first(best):
    assert best.outputs.cost[0] == pytest.approx(4, rel=0.005)
    pd.testing.assert_frame_equal(best.outputs, plate(best.rows))
    assert best.outputs.cost.is_monotonic_increasing
    assert (best.outputs.area >= 2).all()
    assert (best.status, best.queries, best.improving) == ("found", 36, False)
    assert (best.binding, best.notes) == (["area >= 2"], [])
    assert "The best against calls" in best.to_html()
    assert json.loads(json.dumps(best.to_dict()))["aims"] == [{"cost": best.outputs.cost[0]}]


def test_the_model_of_a_space_is_saved_and_gives_the_same_rows(best, brief):
    best.model.save("model.safetensors")
    rows = inbounds.load("model.safetensors").sample(200, 0)
    pd.testing.assert_frame_equal(rows, best.model.sample(200, 0))
    assert (plate(rows).area >= 2).mean() > 0.95


def test_with_no_rule_it_goes_to_the_bounds_exactly():
    found = optimize(rules=(), minimize=(), maximize="area / cost", max_queries=20)
    assert found.rows.iloc[0].tolist() == [4, 4]
    assert found.binding == ["x at its upper bound, 4", "y at its upper bound, 4"]


def test_two_aims_give_a_spread_front():
    front = optimize(maximize="area", rules="cost <= 8", max_queries=40)
    cost, area = front.outputs.cost, front.outputs.area
    assert cost.is_monotonic_increasing
    assert area.is_monotonic_increasing
    assert (area > 0.9 * cost**2 / 8 - 0.15).all()
    assert np.diff([1, *cost, 8]).max() < 1.2
    assert "volume" in front._view()["progress"]["quantity"]


def test_an_aim_of_columns_works_with_a_yes_or_no_checker():
    found = optimize(
        simulate=None,
        valid=lambda r: r.x * r.y >= 2,
        rules=(),
        minimize="x + 2 * y",
        max_queries=60,
    )
    assert (found.rows.x * found.rows.y >= 2).all()
    assert found.aims.iloc[0, 0] < 4.4


def test_a_mixture_with_a_choice_and_solver_failures():
    def mix(rows):
        strength = rows.a * rows.b + 0.1 * (rows.cure == "hot") - 0.01 * rows.c
        return {"strength": strength.where(rows.c < 0.6)}

    space = Space(dict.fromkeys("abc", (0, 1)) | {"cure": ["cold", "hot"]})
    found = optimize(space, simulate=mix, rules="a + b + c == 1", minimize=(), maximize="strength")
    assert np.allclose(found.rows[["a", "b", "c"]].sum(axis=1), 1)
    assert found.outputs.strength[0] > 0.345


def test_noise_is_said_to_flatter_the_best():
    rng = np.random.default_rng(0)
    found = optimize(simulate=lambda rows: plate(rows) + [0.3, 0] * rng.normal(size=(len(rows), 2)))
    assert "flattered by chance" in found.notes[0]


def test_if_nothing_passes_there_is_no_best_but_the_misses_and_the_limit():
    with pytest.warns(InboundsWarning, match="No design passed.*area >= 17"):
        found = optimize(rules="area >= 17", max_queries=18)
    assert (len(found.rows), found.status, found.misses.area[0]) == (0, "queries", 16)
    assert "Nearest misses" in found.to_html()


def test_with_a_table_designs_stay_like_it():
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 3, 300)
    table = pd.DataFrame({"x": x, "y": x + rng.normal(0, 0.03, 300)})
    found = optimize(table, settings=inbounds.Settings(flow_steps=300, **SMALL))
    assert (found.rows.x - found.rows.y).abs().max() < 0.35
    assert found.outputs.cost[0] == pytest.approx(3 * 2**0.5, rel=0.04)


def test_one_folder_serves_find_and_any_aim_span_or_range(tmp_path):
    asked = []

    def beam(rows):
        asked.extend(map(tuple, rows.to_numpy()))
        return {"sag": rows.span / rows.depth**2}

    space = Space({"depth": (1, 5), "span": (1, 10)})
    checker = inbounds.Checker(beam, same_as_before=True)
    common = {"simulate": checker, "rules": "sag <= 1", "run_dir": tmp_path, "progress": False}
    found = inbounds.find(space, 15, **common)
    short = optimize(
        space, minimize="depth", given={"span": 4}, max_queries=found.queries + 16, **common
    )
    assert set(short.rows.span) == {4}
    assert short.rows.depth[0] == pytest.approx(2, rel=0.02)
    narrow = Space({"depth": (2.5, 5), "span": (1, 10)})
    again = optimize(narrow, minimize="sag", max_queries=short.queries + 16, **common)
    assert again.rows.depth.min() >= 2.5
    assert again.queries == len(asked) <= len(set(asked)) + 4  # those four test the checker


def test_a_given_column_that_the_space_lacks_is_added_unless_it_looks_like_a_slip():
    options = {"valid": lambda rows: rows.span_mm / 900 < rows.x, "progress": False}
    found = inbounds.find(SQUARE, 3, given={"span_mm": 900}, **options)
    assert found.rows.span_mm.tolist() == [900] * 3
    with pytest.raises(InboundsError, match=r"no column 'widht'.*width"):
        inbounds.find(Space({"width": (0, 1)}), 3, given={"widht": 0.5}, **options)
    with pytest.raises(InboundsError, match="x = 9 is outside"):
        inbounds.find(SQUARE, 3, given={"x": 9}, **options)


def test_given_fixes_a_column_of_a_table(brief):
    table = SQUARE._schema.frame(np.random.default_rng(0).uniform(1, 4, (100, 2)))
    options = {"simulate": plate, "rules": "area >= 2", "settings": TINY, "progress": False}
    assert inbounds.find(table, 4, given={"x": 2.5}, **options).rows.x.tolist() == [2.5] * 4


def test_examples_are_tried_first_and_their_results_cost_nothing(brief):
    examples = pd.DataFrame({"x": [2.0, 3, 1], "y": [1.0, 3, 1]})
    found = optimize(Space(SQUARE.columns, examples), max_queries=3)
    assert found.rows.equals(examples[:2])
    known = Space(SQUARE.columns, examples.join(plate(examples)))
    found = optimize(known, outputs=["cost", "area"], max_queries=14)
    assert found.rows.merge(examples).empty
    assert any("no design here beats 1 of the examples" in note for note in found.notes)


def test_ask_and_tell(brief):
    options = {"simulate": None, "ask": True, "run_dir": "run", "batch": 12, "max_queries": 24}
    asked = optimize(**options).asked
    assert {"cost", "area"} <= set(asked)
    asked = optimize(**options, tell=asked.assign(**plate(asked))).asked
    found = optimize(**options, tell=asked.assign(**plate(asked)))
    assert (found.status, found.queries) == ("found", 24)
    assert found.outputs.cost[0] < 4.3


def test_fit_takes_a_space(brief):
    space = Space({"x": (0, 4), "y": Range(0.5, 4, log=True), "kind": ["a", "b"]})
    model = inbounds.fit(space, simulate=plate, rules="area >= 2", max_queries=80, progress=False)
    assert (plate(model.sample(300, 0)).area >= 2).mean() > 0.9


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"minimize": ()}, "needs an aim"),
        ({"minimize": "cots"}, "aim 'cots'.*cost"),
        ({"maximize": "cost"}, "twice"),
        ({"minimize": "cost +"}, "In the aim"),
        ({"simulate": None, "rules": (), "valid": len}, "aim 'cost'.*no column"),
        ({"rules": "x > 9"}, "keeps the rules"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(InboundsError, match=words):
        optimize(**options)


def test_the_command_reads_a_toml_file_and_examples_with_two_workers(brief):
    Path("space.toml").write_text('x = { low = 0, high = 4 }\nlot = ["007", "8"]')
    Path("first.csv").write_text("x,lot\n2.5,007\n")
    Path("sim.py").write_text("def run(rows):\n    return {'area': rows.x * rows.y}")
    words = "optimize space.toml --examples first.csv --simulate sim.py:run --given y=2 --workers 2"
    flags = "--minimize", "2 * x", "--rule", "area >= 2", "--max-queries", "24", "--json"
    printed = json.loads(cli(*words.split(), *flags, "-o", "best.csv").stdout)
    table = pd.read_csv("best.csv")
    assert list(table) == ["x", "lot", "y", "area", "2 * x", "number"]
    assert (
        printed["aims"][0]["2 * x"]
        == pytest.approx(table["2 * x"][0])
        == pytest.approx(2, rel=0.05)
    )
    assert 2.5 in table.x.tolist()


def test_a_space_that_is_used_up_is_not_blamed_on_the_solver(brief):
    def scrambled(rows):
        return {"y": (rows.a * 37 % 101) / 101}

    options = {"simulate": scrambled, "rules": "y >= 0.995", "progress": False, "batch": 101}
    with warnings.catch_warnings(action="ignore"):
        best = inbounds.optimize(Space({"a": range(101)}), minimize="a", **options)
    assert (best.status, best.queries) == ("exhausted", 101)


def test_one_of_a_thing_is_singular():
    with pytest.warns(InboundsWarning, match="No design passed in 1 call[.]"):
        optimize(rules="area >= 1e6", calls=1)

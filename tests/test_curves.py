"""Curves as outputs: the forms that they take, the rules on them, and every verb."""

import json
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import inbounds
from inbounds import CheckerError, InboundsError, Space, Study
from inbounds.domain.curves import MOST_POINTS, Curve, as_curve
from inbounds.running.solver.numbers import Ambiguous, Missing
from inbounds.running.solver.outputs import Output
from inbounds.surrogates.outputs.pieces import ByPeak, ByPlace, _division
from inbounds.trials.curves import as_bytes, from_bytes
from tests.helpers import TINY, Counted, cli

SPACE = Space({"a": (1.0, 4.0), "b": (1.0, 4.0)})
HERTZ = pd.Index([10.0, 100, 1e3, 1e4, 1e5], name="hertz")
ONE = {"a": 2.0, "b": 3.0}


def known(rows):
    """At a = 2: gain is 0, −2, −4, −20, −60; volts are 0, 2, 4, 2 at the times 0, 1, 2, 4."""
    a = rows.a.to_numpy()[:, None]
    return {
        "mass": rows.a + rows.b,
        "stress": a * [1, 5, 3],
        "gain": pd.DataFrame(a * [0, -1, -2, -10, -30], columns=HERTZ),
        "volts": [pd.Series(x * np.array([0, 1, 2, 1]), [0, 1, 2, 4]) for x in rows.a],
    }


def bar(rows):
    """The stress along a tapered bar."""
    s = np.linspace(0, 1, 40)
    depth = np.outer(rows.a, 1 - s) + np.outer(rows.b, s)
    load = rows.load.to_numpy()[:, None] if "load" in rows else 1
    return {"mass": rows.a + rows.b, "stress": load * (9 - 5 * s) / depth**2}


def study(simulate=known, rules=(), **options):
    return Study(SPACE, simulate=simulate, rules=rules, progress=False, **options)


@pytest.mark.parametrize(
    ("rule", "passes"),
    [
        ("stress <= 10", True),
        ("stress < 10", False),
        ("2 <= stress <= 10", True),
        ("stress <= 3 * b", False),
        ("stress <= 2 * mass", True),
        ("stress[2:] <= 6 and stress[0] == 2", True),
        ("gain[100:1e3] >= -4", True),
        ("gain[100:1e4] >= -4", False),
        ("gain[550] == -3", True),
        ("gain[1e4:] <= -20 - 40 * log10(hertz / 1e4)", True),
        ("gain[1e4:] <= -20 - 41 * log10(hertz / 1e4)", False),
        ("-20 * log10(hertz / 10) <= gain", True),
        ("hertz < 1e4 or gain <= -20", True),
        ("hertz < 1e3 or gain <= -20", False),
        ("stress < 3 or stress > 5", True),
        ("not stress > 9", False),
        ("stress != 6", False),
        ("abs(gain + 30) <= 30", True),
        ("b > 2.5 or stress < 1", True),
        ("max(volts) - min(volts[1:]) == 2", True),
        ("mean(stress) == 6 and integral(volts) == 10 and mean(volts) == 2.5", True),
        ("abs(rms(stress) ** 2 - 140 / 3) < 1e-9", True),
        ("argmax(volts) == 2 and argmin(gain) == 1e5", True),
        ("max(abs(stress - mean(stress))) == 4", True),
        ("volts[a / 2:a] >= 2", True),
        ("integral(volts[0.5:3]) == 0.75 + 3 + 3.5", True),
    ],
)
def test_a_rule_is_judged_on_the_calls_own_points(rule, passes):
    assert study(rules=rule).check(ONE).passes.tolist() == [passes]


@pytest.mark.parametrize(
    ("rule", "aim", "message"),
    [
        ("gain[2e3:3e3] >= -9", "mass", "window from 2000 to 3000 is empty"),
        ("gain[1e6:] >= -9", "mass", "is empty"),
        ("gain[1e3:10] >= -9", "mass", "is empty"),
        ("gain[1e3:1e6] >= -99", "mass", "stops short of 1e\\+06"),
        ("hertz < 1e6 or gain <= -99", "mass", "mask is empty"),
        ("not (gain[10:100] > 5 or gain < -9)", "mass", "the same window"),
        ("gain[1:9:2] >= -9", "mass", "no step"),
        ("max(mass) <= 9", "mass", "a curve is needed"),
        ("stress <= volts", "mass", "different points"),
        ("gain <= herz", "mass", "no column or output 'herz'.*hertz"),
        ((), "stress", "stress is a curve, where a number is needed"),
        ((), "gain[10:100] + 1", "is a curve, where a number is needed"),
    ],
)
def test_a_misused_curve_is_named_and_no_result_is_lost(tmp_path, rule, aim, message):
    simulate = Counted(known)
    with pytest.raises(InboundsError, match=message):
        study(simulate, rule, run_dir=tmp_path).optimize(minimize=aim, calls=20)
    if simulate.rows:
        assert len(study(simulate, run_dir=tmp_path).curves["gain"].dropna()) == simulate.rows


@pytest.mark.parametrize(
    ("curve", "message"),
    [
        (pd.Series([1, 2, 3], [0, 2, 1]), "falls from 2 to 1"),
        (pd.Series([1, 2, 3], [0, 1, 1]), "repeats 1"),
        (pd.Series([1, 2], ["x", "y"]), "axis must be real numbers"),
        (np.array([1j, 2]), "must be real numbers"),
        (np.zeros((2, 2)), "Flatten"),
        (np.zeros(MOST_POINTS + 1), "a curve may have 250,000"),
    ],
)
def test_a_curve_that_cannot_be_used_is_refused_with_the_cause(curve, message):
    with pytest.raises(CheckerError, match=message):
        study(inbounds.per_row(lambda row: {"y": curve}), "y <= 9").check(ONE)


def test_a_spike_a_nan_and_a_short_curve_never_pass():
    def simulate(row):
        volts = pd.Series(np.zeros(5_001), np.linspace(0, 1, 5_001))
        volts.iloc[1_234] = {1: 0, 2: 9, 3: np.nan, 4: 0}[row.a]
        return {"volts": volts[:0.7] if row.a == 4 else volts}

    own = study(inbounds.per_row(simulate), "volts[0:0.9] <= 1")
    assert own.check(pd.DataFrame({"a": [1.0, 2, 3, 4], "b": 1.0})).passes.tolist() == [1, 0, 0, 0]
    with pytest.warns(inbounds.InboundsWarning):
        assert "stops short of 0.9" in str(own.find(2, calls=0))


@pytest.mark.parametrize(
    ("axis", "window"), [([5, 10], "0:10"), ([1.7e9, 1.7e9 + 10], "1.7e9:1.7e9 + 1000")]
)
def test_no_tolerance_hides_a_short_curve(axis, window):
    simulate = inbounds.per_row(lambda row: {"y": pd.Series([0, 0], axis)})
    with pytest.warns(inbounds.InboundsWarning, match="stops short"):
        assert study(simulate, f"y[{window}] <= 1").check(ONE).passes.tolist() == [False]


def test_curves_are_stored_whole_and_a_new_rule_costs_no_call(tmp_path):
    first = study(rules="mass <= 9", run_dir=tmp_path).find(3)
    later = study(rules=["volts[1:2] <= 99", "gain >= -999"], run_dir=tmp_path).find(3, calls=0)
    assert later.rows.equals(first.rows)
    expected = known(later.rows)
    assert later.curves["gain"].equals(expected["gain"])
    assert later.curves["volts"].iloc[1].dropna().tolist() == expected["volts"][1].tolist()
    assert later.outputs["max(volts[1:2])"].tolist() == (2 * later.rows.a).tolist()
    opened = Study.open(tmp_path)
    assert opened.curves["stress"][1].tolist() == (5 * opened.trials.a).tolist()
    cli("trials", tmp_path, "-o", tmp_path / "t.csv", "--curves", tmp_path / "c.csv")
    assert len(pd.read_csv(tmp_path / "c.csv")) == 12 * len(opened.trials)


def test_a_changed_curve_is_noticed_on_resuming(tmp_path):
    def spiked(rows):
        return bar(rows) | {"stress": bar(rows)["stress"] + (np.arange(40) == 7)}

    study(bar, "stress <= 9", run_dir=tmp_path).find(2)
    changed = inbounds.Checker(spiked, same_as_before=True)
    with pytest.raises(InboundsError, match=r"another checker.*curve stress"):
        study(changed, "stress <= 9", run_dir=tmp_path).find(3)


def test_the_search_learns_the_curve_and_says_where_it_binds():
    best = study(bar, "stress <= 1").optimize(minimize="mass", calls=12)
    assert best.aims.mass[0] == pytest.approx(5.099, rel=0.004)
    assert best.curves["stress"].iloc[0].max() == best.outputs["max(stress)"][0] <= 1
    assert best.binding == ["stress <= 1"]
    assert f"stress <= 1, at point {best.curves['stress'].iloc[0].idxmax():g}" in str(best)
    flattest = study(bar, "mass <= 5.099").optimize(minimize="max(stress)", calls=12)
    assert flattest.aims.iloc[0, 0] == pytest.approx(1, rel=0.01)


def test_relax_and_repair_take_curves_from_the_first_call():
    own = study(bar, ["stress <= 1", "mass <= 4"])
    table = own.relax(calls=28)
    assert table.limit.tolist() == pytest.approx([(5.099 / 4) ** 2, 5.099], rel=0.02)
    assert table["at"].iloc[0].startswith("point ")
    mended = study(bar, "stress <= 1").repair(
        pd.DataFrame({"a": [2.0], "b": [3.0]}, ["mine"]), calls=20
    )
    assert mended.rows.a["mine"] == pytest.approx(3, abs=0.03)
    assert mended.curves["stress"].loc["mine"].max() <= 1


def test_with_cases_tolerances_and_noise(brief):
    options = {"run_dir": "run", "cases": {"load": [0.5, 1.0]}, "tolerances": {"a": 0.1}}
    own = study(bar, "stress <= 1", **options)
    best = own.optimize(minimize="mass", calls=20)
    assert best.curves["stress"].loc[(0, 1.0)].max() == best.outputs["max(stress)"][0] <= 1
    assert own.reliability({"a": 3.0, "b": 3.0}, calls=12).estimate[0] == pytest.approx(
        0.5, abs=0.1
    )
    rng = np.random.default_rng(0)

    def noisy(rows):
        return bar(rows) | {"stress": bar(rows)["stress"] + rng.normal(0, 0.02, (len(rows), 40))}

    found = study(noisy, "stress <= 1", noisy=True).find(3)
    assert bar(found.rows)["stress"].max() <= 1


def test_a_generator_keeps_its_limit_on_a_curve_when_it_is_saved(tmp_path):
    model = study(bar, "stress <= 1", settings=TINY).fit(max_queries=60)
    model.save(tmp_path / "m")
    rows = inbounds.load(tmp_path / "m").sample(200, 0)
    assert rows.equals(model.sample(200, 0))
    assert (bar(rows)["stress"].max(1) <= 1).mean() > 0.95
    assert "max(stress)" in model.predict(rows)
    assert "stress &lt;= 1" in model.evaluate(rows, simulate=bar, n=50).to_html()


@pytest.mark.parametrize("form", ["series", "json", "columns", "file of columns", "file of json"])
def test_a_laboratory_tells_curves(tmp_path, form):
    own = Study(
        SPACE,
        rules="gain[1e3:] <= -log10(hertz)",
        ask=True,
        batch=3,
        run_dir=tmp_path / "run",
        progress=False,
    )
    asked = own.find(1).asked[["design_id", "a", "b"]]
    gain = known(asked)["gain"]
    told = asked.join(gain.rename(columns=lambda hertz: f"gain[hertz={hertz:g}]"))
    if "columns" not in form:
        cells = [row for _, row in gain.iterrows()]
        texts = [json.dumps({"hertz": list(row.index), "values": list(row)}) for row in cells]
        told = asked.assign(gain=np.fromiter(cells, object) if form == "series" else texts)
    if "file" in form:
        told.to_csv(told := tmp_path / "told.csv", index=False)
    assert own.tell(told) == ["Took the results of 3 of 3 rows."]
    assert own.tell(told)[0] == "Took the results of 0 of 3 rows."
    assert own.trials.passes.tolist() == (asked.a >= 1.5).tolist()
    assert np.allclose(own.curves["gain"], gain)


def test_earlier_results_and_programs_carry_curves(tmp_path):
    old = pd.DataFrame(np.random.default_rng(0).uniform(1, 4, (20, 2)), columns=["a", "b"])
    old = old.assign(mass=old.a + old.b, stress=list(bar(old)["stress"]))
    options = {"outputs": ["mass", "stress"], "rules": "stress <= 1", "run_dir": tmp_path / "run"}
    (tmp_path / "bar.py").write_text(
        "import csv, sys\nout = csv.writer(sys.stdout)\nout.writerow(['mass', 'stress'])\n"
        "for a, b in (map(float, row) for row in list(csv.reader(sys.stdin))[1:]):\n"
        "    out.writerow([a + b, [(9 - i / 7.8) / (a + (b - a) * i / 39) ** 2 for i in range(40)]])"
    )
    program = inbounds.Checker(f'"{sys.executable}" "{tmp_path / "bar.py"}"')
    own = Study(Space(SPACE.columns, old), simulate=program, progress=False, **options)
    assert own.optimize(minimize="mass", calls=4).aims.mass[0] == pytest.approx(5.099, rel=0.01)
    predicted = Study.open(tmp_path / "run").predict({"a": 3.0, "b": 3.0})
    assert predicted["max(stress)"][0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("given", "text", "axis", "values"),
    [
        ({"column": "db", "along": "hz"}, "hz,db\n1,5\n2,6.5\n", [1, 2], [5, 6.5]),
        ({"column": "db", "all": True}, "db\n5\n6\n", [0, 1], [5, 6]),
        ({"column": "v(o)", "along": "t"}, " t  i  t  v(o) \n 0 1 0 5\n 1 1 1 6\n", [0, 1], [5, 6]),
        ({"column": 2, "along": "hz"}, " 1.0e+00  5.0e+00 \n 2.0e+00 -6.0e+00 \n", [1, 2], [5, -6]),
        ({"column": 2, "all": True}, "10 5\n20 6\n", [10, 20], [5, 6]),
        ({"regex": r"s = ([\d.]+)", "all": True}, "s = 1.5E+02\ns = 3\n", [0, 1], [150, 3]),
        ({"regex": r"t=(\S+) y=(\S+)", "along": "t"}, "t=1 y=2k\nt=3 y=1.5-3\n", [1, 3], [2e3, 1.5e-3]),
        ({"json": "ac.db", "along": "ac.hz"}, '{"ac": {"hz": [1, 2], "db": [5, 6]}}', [1, 2], [5, 6]),
    ],
)  # fmt: skip
def test_a_solver_reads_a_curve(given, text, axis, values):
    curve = Output.of("y", given).read(text)
    assert (curve.axis.tolist(), curve.values.tolist()) == (axis, values)


@pytest.mark.parametrize(
    ("given", "text"),
    [
        ({"column": "db", "along": "hz"}, "hz,db\n1,5\n2,\n3,4\n"),
        ({"column": "db", "along": "hz"}, "hz,db\n1,5\n2,nan\n"),
        ({"column": "db", "along": "hz"}, "hz,db\n1,5\n2"),
        ({"column": "db", "all": True}, "db\n5\n\n6\n"),
        ({"column": "v", "along": "f"}, " f v v\n 1 2 3\n 2 3 4\n"),
        ({"regex": r"s = ([\d.]+)", "all": True}, "s = 1\ns = nan\ns = 3\n"),
        ({"regex": r"s = ([\d.]+)", "all": True}, "s = 1\ns = ******\ns = 3\n"),
        ({"regex": r"s =\s*(\S+)", "all": True}, "s = 1\ns =\n3 warnings\ns = 2\n"),
    ],
)
def test_a_solver_never_skips_a_bad_point(given, text):
    with pytest.raises((Missing, Ambiguous)):
        Output.of("y", given).read(text)


@given(st.lists(st.floats(), min_size=2, max_size=9), st.sampled_from(["", "t", 'a "b"']))
def test_a_curve_comes_back_from_its_text_and_its_bytes(values, along):
    curve = Curve(np.arange(len(values)) / 3, np.array(values), along)
    for back in (as_curve(repr(curve)), from_bytes(as_bytes({"y": curve}))["y"]):
        assert np.array_equal([back.axis, back.values], [curve.axis, values], equal_nan=True)
        assert back.along == along


@settings(max_examples=40)
@given(st.integers(0, 999), st.integers(3, 40), st.integers(1, 9))
def test_the_greatest_piece_is_the_greatest_point(seed, points, most):
    heights = np.random.default_rng(seed).normal(size=(7, points)).round(1)
    for division in (ByPlace.of(heights, most), ByPeak.of(heights)):
        assert division.pieces(heights).max(1).tolist() == heights.max(1).tolist()


def test_a_resonance_is_divided_by_its_peak_and_a_field_by_its_places():
    places, axis = np.random.default_rng(0).uniform(1, 2, (20, 2)), np.linspace(0.5, 2.5, 300)
    ratio = axis / places[:, :1]
    resonance = 1 / np.hypot(1 - ratio**2, 0.05 * places[:, 1:] * ratio)
    field = np.hstack([1 / places, 2 / places.prod(1, keepdims=True)]).repeat(5, 1)
    with warnings.catch_warnings(action="error"):
        assert isinstance(_division(resonance, places), ByPeak)
        assert len(_division(field, places).members) == 3

"""A cheap model beside the real one."""

import json
import shutil
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import inbounds
from inbounds.errors import CheckerError, InboundsError
from inbounds.search.settings import PREVIEW
from tests.helpers import ROOT, cli

SPACE = inbounds.Space({"w": (1.0, 10.0), "h": (1.0, 10.0), "t": (1.0, 3.0)})
RULES = ["stress <= 5", "sag <= 2"]
LEAST = 12.0  # at w = t = 1 the stress would need h = 10.95, so h = 10 and w = 1.2


def real(rows):
    load = rows.get("load", 1.0)
    return {
        "mass": rows.w * rows.h + 5 * (rows.t - 1),
        "stress": load * 600 / (rows.w * rows.h**2 * rows.t**0.2),
        "sag": load * 900 / (rows.w * rows.h**3),
    }


def rough(rows):
    """Its optimum breaks the limit on stress twofold."""
    found = real(rows)
    return found | {
        "stress": 0.5 * found["stress"] * (rows.h / 10) ** 0.1,
        "sag": found["sag"] - 0.3,
    }


def study(cheap=rough, **options):
    options = {"simulate": real, "rules": RULES, "progress": False} | options
    return inbounds.Study(SPACE, cheap=cheap, **options)


class Recorded:
    def __init__(self, function):
        self.function, self.seen = function, []

    def __call__(self, rows):
        self.seen.append(rows.copy())
        return self.function(rows)

    def count(self):
        return sum(map(len, self.seen))


def test_it_arrives_in_fewer_real_calls_than_an_initial_design_has():
    best = study().optimize(minimize="mass", calls=5)
    assert best.spent == best.queries == 5
    assert best.aims.mass[0] < 1.01 * LEAST
    assert best.cheap_calls > 20
    assert "5 real calls and" in best.summary()
    assert best.agreement.error.to_dict() == {"mass": "ratio", "stress": "ratio", "sag": "offset"}
    assert best.agreement.correction.tolist() == pytest.approx([1, 2, 0.3], rel=0.05)
    assert json.loads(json.dumps(best.to_dict()))["agreement"]["sag"]["used"]
    assert "The cheap model against the real one" in best.to_html()


MARK = 0.123456  # which only a cheap result has
VERBS = {
    "find": lambda s, calls: s.find(2, calls=calls).table(),
    "optimize": lambda s, calls: s.optimize(minimize="mass", calls=calls).table(),
    "repair": lambda s, calls: s.repair({"w": 2.0, "h": 3.0, "t": 2.0}, calls=calls).table(),
    "calibrate": lambda s, calls: s.calibrate({"stress": 4.0, "sag": 1.0}, calls=calls).table(),
    "relax": lambda s, calls: s.relax(calls=calls).dropna(),
    "check": lambda s, calls: s.check({"w": 2.0, "h": 3.0, "t": 2.0}).query("passes"),
    "reliability": lambda s, calls: s.reliability({"w": 2, "h": 8, "t": 1}, calls=calls, verify=2)[
        :0
    ],
}


@pytest.mark.parametrize("verb", VERBS)
@settings(max_examples=2, phases=[Phase.generate])
@given(st.floats(0.01, 0.9), st.integers(2, 5), st.integers(0, 99))
def test_only_the_real_simulator_verifies(verb, flattery, calls, seed):
    def flattering(rows):
        found = real(rows)
        return found | {
            "stress": flattery * found["stress"],
            "sag": 0 * rows.w + MARK,
            "own": rows.w,
        }

    simulator = Recorded(real)
    own = study(flattering, simulate=simulator, seed=seed, tolerances={"h": "3%"})
    with warnings.catch_warnings(action="ignore"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(PREVIEW, "passes", 1)
        table, trials = VERBS[verb](own, calls), own.trials
    run = pd.concat(simulator.seen)
    assert len(trials) == len(run) <= calls + 2 * (verb == "reliability")
    assert "own" not in trials
    assert MARK not in trials.sag.tolist()
    for row in table.itertuples():
        assert (run[["w", "h", "t"]] == [row.w, row.h, row.t]).all(axis=1).any()
        assert row.stress == pytest.approx(real(pd.DataFrame([row]))["stress"][0])
        assert verb == "relax" or row.stress <= 5


def test_a_model_that_is_no_help_is_named_and_no_longer_called(monkeypatch):
    def unrelated(rows):
        return {
            name: 1 + np.sin(i * 99 * rows.w + 77 * rows.h) ** 2
            for i, name in enumerate(real(rows), 1)
        }

    monkeypatch.setattr(PREVIEW, "pairs_before_giving_up", 8)
    own = study(cheap := Recorded(unrelated))
    best, before = own.optimize(minimize="mass", calls=16), cheap.count()
    assert best.aims.mass[0] < 1.01 * LEAST
    assert "The cheap model is not helping" in best.summary()
    own.optimize(minimize="mass", calls=22)
    assert cheap.count() - before <= 3  # which test that it is the same model


@pytest.mark.parametrize(
    ("cheap", "said"),
    [
        (lambda rows: dict.fromkeys(real(rows), 1 + 0 * rows.w), "is not helping"),
        (lambda rows: {"Stress": rough(rows)["stress"]}, "none by that name, but has 'Stress'"),
        (lambda rows: {"sag": np.ones((len(rows), 4))}, "gives a curve, where the real one gives"),
    ],
)
def test_a_model_that_cannot_be_used_is_told_why(cheap, said):
    best = study(cheap).optimize(minimize="mass", calls=7)
    assert said in best.summary()
    assert not best.agreement.used.any()


def test_a_few_old_results_are_not_said_to_have_guided_the_search():
    old = pd.DataFrame({"w": [2.0, 4, 6], "h": [9.0, 5, 7], "t": [1.0, 2, 3]})
    best = study(old.assign(**rough(old))).optimize(minimize="mass", calls=2)
    assert "would take 9 more results" in best.summary()


def test_an_old_result_of_an_unknown_category_is_not_taken_for_another():
    old = pd.DataFrame({"x": [1.0, 2, 3], "alloy": ["steel", "Steel", "brass"], "y": [1, 2, 3]})
    space = inbounds.Space({"x": (1.0, 3.0), "alloy": ["steel", "brass"]})
    own = inbounds.Study(space, simulate=lambda rows: {"y": rows.x}, cheap=old, rules="y <= 9")
    with pytest.warns(UserWarning, match="Left out 1 row.*alloy is Steel"):
        assert "2 old results" in own.find(1).summary()


def test_it_may_lack_an_output_and_crash():
    def partial(rows):
        if (rows.w > 6).any():
            raise RuntimeError("The mesh is inverted.")
        return {"stress": rough(rows)["stress"]}

    best = study(partial).optimize(minimize="mass", calls=12)
    assert best.aims.mass[0] < 1.01 * LEAST
    assert best.agreement.used.to_dict() == {"mass": False, "stress": True, "sag": False}
    assert not best.failures
    assert "sag: it gives none" in best.summary()


def test_one_that_always_crashes_is_reported_and_stops_nothing():
    with pytest.warns(UserWarning, match="(?s)failed in every call so far.*wdth"):
        best = study(lambda rows: rows.wdth).optimize(minimize="mass", calls=10)
    assert len(best.rows)
    assert best.cheap_calls <= 12
    assert "The cheap model gave no result" in best.summary()


@pytest.mark.parametrize("is_named", [False, True])
def test_its_curve_may_have_other_points(is_named):
    def beam(points, factor, name, rows):
        s = np.linspace(0, 1, points)
        depth = np.outer(rows.h, 1 - s) + np.outer(rows.w, s)
        stress = factor * 200 * (1.2 - s) / depth**2
        curves = pd.DataFrame(stress, columns=pd.Index(s, name=name)) if is_named else stress
        return {"mass": rows.w + rows.h + rows.t, "stress": curves}

    best = study(
        lambda rows: beam(6, 0.6, "x", rows),
        simulate=lambda rows: beam(41, 1, "s", rows),
        rules="stress <= 5",
    ).optimize(minimize="mass", calls=5)
    assert best.agreement.correction.stress == pytest.approx(1 / 0.6, rel=0.05)
    assert best.curves["stress"].shape[1] == 41
    assert best.aims.mass[0] < 1.02 * (1 + 2 * 28**0.5)  # the depth at midspan binds


def test_it_serves_cases():
    best = study(cases={"load": [0.5, 1.0, 0.8]}).optimize(minimize="mass", calls=12)
    assert best.aims.mass[0] < 1.02 * LEAST
    assert best.outputs.stress[0] == pytest.approx(5, rel=0.02)


def test_find_needs_no_initial_design():
    found = study(rules=[*RULES, "mass <= 16"]).find(6)
    assert found.spent <= 10


def test_a_reliability_is_that_of_the_real_model():
    design = {"w": 1.25, "h": 10.0, "t": 1.0}  # which fails below h = 9.798, or 2.02 deviations
    own = study(tolerances={"h": 0.3})
    (row,) = own.reliability(design, calls=5).itertuples()
    assert row.low <= 0.9783 <= row.high < row.low + 0.03
    assert own.reliability(design).estimate[0] == row.estimate


def test_a_calibration_has_the_intervals_of_the_real_model():
    s = np.linspace(0, 3, 30)

    def decay(error, rows):
        w, h, t = (rows[name].to_numpy()[:, None] for name in "wht")
        y = (1 + error) * w * np.exp(-s * h / 4) + t + error * s
        return {"y": pd.DataFrame(y, columns=pd.Index(s, name="s"))}

    truth = decay(0, pd.DataFrame({"w": [7.0], "h": 3.0, "t": 1.6}))["y"].iloc[0]
    measured = truth + 0.02 * np.random.default_rng(0).normal(size=30)
    measured = pd.DataFrame({"s": s, "y": measured.to_numpy()})  # which names no output
    guided, plain = (
        study(cheap, simulate=lambda rows: decay(0, rows), rules=()).calibrate(measured)
        for cheap in (lambda rows: decay(0.1, rows), None)
    )
    assert guided.settled
    assert guided.spent < plain.spent
    pd.testing.assert_frame_equal(guided.parameters, plain.parameters, rtol=0.03)


def test_its_calls_are_kept_and_changing_it_loses_no_real_result(tmp_path):
    first = study(run_dir=tmp_path).optimize(minimize="mass", calls=3, cheap_calls=40)
    again = study(run_dir=tmp_path).optimize(minimize="mass", calls=5, cheap_calls=40)
    assert 20 < first.cheap_calls <= again.cheap_calls <= 40
    kept = study(run_dir=tmp_path).trials
    other = study(real, run_dir=tmp_path).optimize(minimize="mass", calls=7)
    assert other.agreement.correction.tolist() == [1, 1, 1]
    pd.testing.assert_frame_equal(study(None, run_dir=tmp_path).trials[:5], kept)
    assert len(list((tmp_path / "cheap").glob("*.sqlite"))) == 2
    assert f"{other.cheap_calls} calls to the cheap model" in cli("status", tmp_path).output
    assert inbounds.Study.open(tmp_path).predict(other.rows[:1]).stress[0] == pytest.approx(5, 0.05)


def test_results_of_a_file_that_has_changed_are_set_aside(tmp_path):
    file = tmp_path / "factor"

    def scaled(rows):
        return {name: y * float(open(file).read()) for name, y in real(rows).items()}

    for factor, calls in ((0.5, 3), (0.25, 6)):
        file.write_text(str(factor))
        best = study(scaled, run_dir=tmp_path / "run").optimize(minimize="mass", calls=calls)
        assert best.agreement.correction.stress == pytest.approx(1 / factor)


def test_the_old_solvers_folder_or_table_serves_a_new_one(tmp_path):
    old = study(None, simulate=rough, run_dir=tmp_path / "old")
    old.optimize(minimize="mass", calls=25)
    with pytest.raises(InboundsError, match="as cheap="):
        study(None, run_dir=tmp_path / "old").optimize(minimize="mass")
    with pytest.raises(InboundsError, match="another run_dir"):
        study(tmp_path / "old", simulate=rough, run_dir=tmp_path / "old").optimize(minimize="mass")
    old.trials.to_csv(tmp_path / "old.csv", index=False)
    for source in (tmp_path / "old", old.trials, str(tmp_path / "old.csv")):
        best = study(source).optimize(minimize="mass", calls=5)
        assert best.aims.mass[0] < 1.03 * LEAST
        assert "25 old results" in best.summary()


def test_it_guides_a_laboratory(tmp_path):
    own = study(simulate=None, ask=True, batch=2, run_dir=tmp_path)
    best = own.optimize(minimize="mass", calls=6)
    while best.status == "waiting":
        best = own.optimize(minimize="mass", calls=6, tell=best.asked.assign(**real(best.asked)))
    assert best.aims.mass[0] < 1.02 * LEAST


@pytest.mark.parametrize(
    ("options", "asking", "message"),
    [
        ({"cheap": None}, {"cheap_calls": 5}, "cheap_calls needs a cheap model"),
        ({"cheap": 3}, {}, "cheap takes a function"),
        ({"cheap": "missing.csv"}, {}, "no file missing.csv"),
        ({"cheap": pd.DataFrame({"w": [1.0], "stress": 2})}, {}, "has no column 'h'"),
        ({"cheap": lambda rows: 1}, {}, "In the cheap model: Cannot use"),
        ({"simulate": None, "valid": lambda rows: rows.w > 2, "rules": ()}, {}, "not a yes/no"),
    ],
)
def test_a_mistake_is_named_before_any_real_call(options, asking, message):
    simulator = Recorded(real)
    with pytest.raises(InboundsError, match=message):
        study(**{"simulate": simulator} | options).find(2, **asking)
    assert not simulator.seen


def test_a_solvers_value_may_not_hide_a_column():
    solver = inbounds.Solver(
        f'"{sys.executable}" -V {{{{w}}}}', outputs={"stress": "(1)"}, values={"w": 1}
    )
    with pytest.raises(CheckerError, match="'w' is both a column and"):
        study(None, simulate=solver, rules="stress <= 5").find(1)


def test_the_command_line_takes_a_function(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "models.py").write_text(
        "def f(r): return {'y': 8 / r.x}\ndef g(r): return {'y': 5 / r.x}"
    )
    (tmp_path / "study.toml").write_text(
        'rules = "y <= 2"\nminimize = "x"\nsimulate = "models.py:f"\ncheap = "models.py:g"\n'
        "cheap_calls = 30\nworkers = 0\n[space]\nx = { low = 1.0, high = 9.0 }"
    )
    figures = json.loads(cli("optimize", "study.toml", "--calls=4", "-o", "b.csv", "--json").stdout)
    assert figures["aims"][0]["x"] == pytest.approx(4, rel=0.01)
    assert figures["agreement"]["y"]["correction"] == pytest.approx(1.6)
    assert figures["cheap_calls"] <= 30
    (tmp_path / "old.csv").write_text("x,y\n1,5\n")
    for flags, said in [
        (["--cheap=old.csv", "-o", "old.csv"], "would be overwritten"),
        (["--cheap=models.py"], "as in models.py:simulate"),
    ]:
        assert said in cli("optimize", "study.toml", *flags, code=1).output


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
def test_two_calculix_meshes(tmp_path):
    shutil.copytree(ROOT / "examples" / "solvers" / "meshes", tmp_path, dirs_exist_ok=True)
    file = tmp_path / "study.toml"
    file.write_text(file.read_text().replace("layers = 12", "layers = 4"))
    said = cli(
        "optimize", file, "--calls=3", "--cheap-calls=60", "-o", tmp_path / "b.csv", "--json"
    )
    agreement = json.loads(said.stdout)["agreement"]
    assert agreement["volume"]["correction"] == pytest.approx(1)
    assert 1.001 < agreement["tip_mm"]["correction"] < 1.05  # the coarse mesh is a little stiffer
    assert cli("check", file).output.count("tip_mm = ") == 2

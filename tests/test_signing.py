"""Cases, tolerances and noise, alone and with the rest of a study."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import inbounds
from inbounds.domain.variation import Variation, read_variation
from inbounds.search.goals.improvement import Improvement
from inbounds.training.clock import Clock
from tests.helpers import TINY, cli

SPACE = inbounds.Space({"w": (1, 10), "h": (1, 10)})
CASES = {"angle": [0, 45, 90], "load": [1.0, 2.0]}
EVERY_CASE = pd.merge(*(pd.DataFrame({name: CASES[name]}) for name in CASES), how="cross")
LINE = inbounds.Space({"x": (0, 10), "y": (0, 10)})


def bend(rows):
    """A tall section is weakest at 90 degrees, and a wide one at 0."""
    angle = np.radians(rows.angle)
    moments = np.cos(angle) / (rows.w * rows.h**2) + np.sin(angle) / (rows.h * rows.w**2)
    return pd.DataFrame({"stress": 200 * rows.load * moments, "mass": rows.w * rows.h + rows.load})


class Logged:
    def __init__(self, simulate):
        self.simulate, self.batches = simulate, []

    def __call__(self, rows):
        self.batches.append(rows.copy())
        return self.simulate(rows)

    @property
    def calls(self):
        return pd.concat(self.batches, ignore_index=True)


def beams(simulate=bend, data=SPACE, **options):
    options = {"rules": "stress <= 5", "cases": CASES, "progress": False} | options
    check = {} if "valid" in options or "ask" in options else {"simulate": simulate}
    return inbounds.Study(data, **check, **options)


def stresses(rows):
    """(designs, cases)."""
    return bend(rows.merge(EVERY_CASE, how="cross")).stress.to_numpy().reshape(len(rows), -1)


def total(rows):
    return {"total": rows.x + rows.y + rows.get("extra", 0)}


def sums(**options):
    options = {
        "rules": "total >= 8",
        "tolerances": {"x": 0.9, "y": 1.2},
        "progress": False,
    } | options
    return inbounds.Study(LINE, simulate=options.pop("simulate", total), **options)


@pytest.mark.parametrize("verb", ["find", "optimize", "repair"])
def test_a_design_has_passed_in_every_case_and_is_dropped_at_its_first_failure(brief, verb):
    study = beams(log := Logged(bend))
    result = {
        "find": lambda: study.find(3),
        "optimize": lambda: study.optimize(minimize="mass", calls=32),
        "repair": lambda: study.repair({"w": 3, "h": 6}, calls=40),
    }[verb]()
    rows, calls = result.rows, log.calls.join(bend(log.calls))
    assert list(rows) == ["w", "h"]
    assert list(log.calls) == ["w", "h", "angle", "load"]
    assert len(rows.merge(calls)) == 6 * len(rows) > 0
    assert not log.calls.duplicated().any()
    is_original = (calls.w == 3) & (calls.h == 6)  # which is run in every case
    assert (calls[~is_original].groupby(["w", "h"]).stress.shift() > 5).sum() == 0

    worst = stresses(rows)
    assert result.outputs.stress.to_numpy() == pytest.approx(worst.max(1))
    assert result.assessment.margin.to_numpy() == pytest.approx(5 - worst.max(1))
    assert list(result.table().governing_angle) == list(EVERY_CASE.angle[worst.argmax(1)])
    assert "in all 6 cases" in str(result)
    if verb == "optimize":
        assert result.aims.mass.to_numpy() == pytest.approx(rows.w * rows.h + 2)


def test_the_riskiest_case_comes_first_and_a_new_case_costs_only_its_own_calls(brief):
    simulate = inbounds.Checker(log := Logged(bend), same_as_before=True)
    first = beams(simulate, run_dir="run").find(4)
    late = log.calls.drop_duplicates(["w", "h"])[32:]
    assert (late.load == 2).all()
    log.batches.clear()
    again = beams(simulate, run_dir="run", cases=CASES | {"load": [1.0, 2.0, 0.5]}).find(
        4, calls=12
    )
    assert len(log.calls[log.calls.load == 0.5]) >= 9
    assert again.rows.merge(first.rows).equals(again.rows)


def test_after_a_new_case_the_calls_go_to_a_stored_design_that_can_pass(tmp_path):
    simulate = inbounds.Checker(bend, same_as_before=True)
    first = beams(simulate, run_dir=tmp_path, cases={"angle": [0], "load": [1.0, 1.2]})
    first.check(pd.DataFrame({"w": [*np.linspace(1, 1.1, 7), 6, 2], "h": [*[8] * 7, 7, 4]}))
    second = beams(simulate, run_dir=tmp_path, cases={"angle": [0], "load": [1.0, 1.2, 2.0]})
    best = second.optimize(minimize="mass", calls=4)
    assert best.rows.to_numpy().tolist()[-1] == [6, 7]
    assert ("stress <= 5" in best.binding) <= (best.outputs.stress[0] > 4.9)


def test_a_round_leaves_the_calls_that_the_leader_still_needs():
    rng = np.random.default_rng(0)
    study = beams(
        lambda rows: bend(rows) + rng.normal(0, 0.05, (len(rows), 2)),
        cases={"angle": [0], "load": [1.0, 2.0]},
        noisy=True,
    )
    assert study.optimize(minimize="mass", calls=30).aims.mass[0] < 20


def test_real_builds_wait_for_a_laboratory(brief):
    study = beams(ask=True, run_dir="lab", tolerances={"w": 0.2}, cases={"angle": [0], "load": [1]})
    with pytest.warns(inbounds.InboundsWarning, match="Run the batch"):
        assert study.reliability({"w": 8, "h": 8}, verify=3).estimate.isna().all()
    study.tell(study.asked.assign(stress=1))
    assert study.reliability({"w": 8, "h": 8}, verify=3).passed[0] == 3
    assert study.asked.empty


def test_cases_work_with_a_table_a_yes_or_no_and_workers(brief):
    table = pd.DataFrame(np.random.default_rng(0).uniform(3, 9, (60, 2)), columns=["w", "h"])
    valid = inbounds.Checker(lambda rows: bend(rows).stress <= 5, workers=2)
    found = beams(data=table, valid=valid, rules=(), settings=TINY).find(5)
    assert len(found.rows) == 5
    assert (stresses(found.rows) <= 5).all()


def test_a_rule_on_columns_holds_in_every_case(brief):
    found = beams(rules=["stress <= 50", "w >= 4 * load"]).find(3)
    assert (found.rows.w >= 8).all()


def test_a_laboratory_runs_the_cases_and_sees_what_is_expected(brief):
    study, batches = beams(ask=True, batch=14, run_dir="lab"), []
    while (found := study.find(2)).status == "waiting":
        batches.append(found.asked)
        study.tell(found.asked.assign(**bend(found.asked)[["stress"]]))
    assert (stresses(found.rows) <= 5).all()
    assert len(found.rows) == 2
    assert "predicted_stress" not in batches[0]
    assert batches[-1].predicted_pass_chance.between(0, 1).all()
    assert list(found.outputs) == ["stress"]


def test_a_reader_knows_the_cases(brief):
    study = beams(run_dir="run")
    checked = study.check(pd.DataFrame({"w": [8, 2.5, 7], "h": [8, 9, 6]}))
    assert list(checked.passes) == [True, False, True]
    assert json.loads(cli("status", "run", "--json").stdout)["passing"] == 2
    reader = inbounds.Study.open("run")
    assert len(reader.trials) == 18
    assert reader.predict({"w": 3, "h": 9}).load[0] == 2
    assert reader.predict({"w": 3, "h": 9, "angle": 0, "load": 1}).load[0] == 1


def test_calls_with_no_case_wait_in_the_folder(brief):
    def either(rows):
        return bend(rows if "load" in rows else rows.assign(angle=0, load=1))

    nominal, mine = beams(either, cases=None, run_dir="run"), {"w": 8, "h": 8}
    before = nominal.check(mine)
    assert "1 earlier results had other columns" in beams(either, run_dir="run").find(1).notes[-1]
    assert nominal.trials.stress.tolist() == before.stress.tolist()


@pytest.mark.parametrize(
    ("options", "question", "cause"),
    [
        ({"tolerances": {"kind": 1}}, {}, "'kind' is a category"),
        ({"tolerances": {"ww": 1}}, {}, "tolerances: There is no column 'ww'"),
        ({"tolerances": {"w": "-3%"}}, {}, "must be a number above 0"),
        ({"cases": {"w": [1, 2]}}, {}, "both a column of the design and a column of the cases"),
        ({"cases": {"load": []}}, {}, "from 1 to 1,000 cases"),
        ({"uncertain": {"load": stats.norm()}}, {}, "cases and an uncertain input"),
        ({"uncertain": {"p": "__import__('os').getcwd()"}}, {}, "needs one distribution"),
        ({"uncertain": {"p": 900}}, {}, "needs one distribution"),
        ({"cases": []}, {}, "from 1 to 1,000 cases"),
        ({"cases": {"load": [[1, 2], [3]]}}, {}, "all texts, all finite numbers"),
        ({"noisy": 2.0}, {}, "True or False"),
        ({}, {"reliability": 0.99}, "needs something that varies"),
        ({"tolerances": {"w": 1}}, {"reliability": 99}, "such as 0.99"),
        ({}, {"calls": 5}, "A design takes 6 calls"),
    ],
)
def test_a_mistake_is_named_before_any_call(options, question, cause):
    space = inbounds.Space(SPACE.columns | {"kind": ["a", "b"]})
    with pytest.raises(inbounds.InboundsError, match=cause):
        beams(log := Logged(bend), space, **options).optimize(minimize="mass", **question)
    assert log.batches == []


@given(st.lists(st.integers(-5, 5), min_size=1, max_size=4), st.floats(0.01, 9), st.booleans())
def test_a_variation_survives_its_file_and_places_its_calls(loads, size, noisy):
    arguments = {"load": loads, "hot": [False, True]}, {"w": size}, {"p": "expon()"}, noisy
    variation = read_variation(SPACE._schema, *arguments).variation
    variation = Variation.from_json(json.loads(json.dumps(variation.to_json())))
    design = variation.designs(np.full((1, 5 + noisy), 3.0))
    calls = variation.in_every_case(design)
    assert variation.nominal_case_index(calls).tolist() == list(range(2 * len(set(loads))))
    assert (variation.designs(calls) == design).all()
    build = variation.built(design, np.array([[3.0, 1.0]]))[0]
    assert build[[0, 4]] == pytest.approx([3 + size, stats.expon.ppf(stats.norm.cdf(1))])


def test_a_reliability_is_that_of_the_normal_distribution():
    """The sum has a deviation of a half, and 1.3 with the uncertain input."""
    study, rows = sums(), pd.DataFrame({"x": [4.0, 4.5, 5.6], "y": 4.0}, ["a", "b", "c"])
    with pytest.raises(inbounds.InboundsError, match="Give calls=30"):
        study.reliability(rows)
    found, truth = study.reliability(rows, calls=16), stats.norm.cdf([0, 1, 3.2])
    assert 1 - found.estimate.to_numpy() == pytest.approx(1 - truth, rel=0.12)
    assert ((found.low <= truth) & (truth <= found.high)).all()
    assert (list(found.index), set(found.limit)) == (["a", "b", "c"], {"total >= 8"})
    assert len(study.trials) == 16

    wider = sums(uncertain={"extra": stats.norm(1, 1.2)}, rules=["total >= 8", "x <= 20"])
    assert wider.reliability(rows[:1], calls=12).estimate["a"] == pytest.approx(0.779, abs=0.02)


def test_real_builds_give_an_exact_bound_and_are_paid_for_once():
    log = Logged(lambda rows: rows.x + rows.y >= 8)
    study = inbounds.Study(LINE, log, rules="x <= 4.5", tolerances={"x": 0.9}, progress=False)
    study.reliability({"x": 4.2, "y": 4}, verify=40)
    found = study.reliability({"x": 4.2, "y": 4}, verify=100).iloc[0]
    assert found.passed == log.calls.x.between(4, 4.5).sum() < len(log.calls) < 100
    assert found.bound == pytest.approx(stats.beta.ppf(0.05, found.passed, 101 - found.passed))
    assert not log.calls.duplicated().any()


def test_every_verified_build_is_a_run_of_its_own():
    options = {"rules": "abs(total - 1e7) <= 1", "progress": False}
    space, log = inbounds.Space({"x": (1e6, 1e8)}), Logged(lambda rows: {"total": rows.x})
    tight = inbounds.Study(space, simulate=log, tolerances={"x": 3}, **options)
    assert 30 < tight.reliability({"x": 1e7}, verify=60).passed[0] < 50
    assert log.calls.x.nunique() == 60
    counts = {"uncertain": {"n": "randint(1, 3)"}, "noisy": True}
    inbounds.Study(space, simulate=log, **counts, **options).reliability({"x": 1e7}, verify=20)
    assert len(log.calls) == 80


def test_builds_are_not_paid_for_again_when_a_case_is_added_or_the_budget_is_short(brief):
    valid = inbounds.Checker(log := Logged(lambda rows: rows.w > 0), same_as_before=True)
    options = {"valid": valid, "rules": (), "tolerances": {"w": 1}, "run_dir": "run"}
    with pytest.warns(inbounds.InboundsWarning, match="have not been run"):
        short = beams(cases={"t": [25]}, **options).reliability(
            {"w": 5, "h": 5}, verify=20, max_queries=8
        )
    assert short[["estimate", "high", "builds"]].to_numpy().tolist() == [[1, 1, 8]]
    assert short.bound[0] < 0.4
    beams(cases={"t": [-40, 25]}, **options).reliability({"w": 5, "h": 5}, verify=20)
    assert len(log.calls.drop_duplicates()) == 40
    assert len(log.calls) == 40 + 4  # the recheck


def test_a_cap_is_no_budget_and_a_verdict_that_is_not_known_is_missing(brief):
    study = sums(simulate=(log := Logged(total)), noisy=True)
    assert study.check({"x": 9, "y": 9}).passes.isna().all()
    with pytest.raises(inbounds.InboundsError, match="too little"):
        study.reliability({"x": 9, "y": 9}, max_queries=12)
    assert len(log.calls) == 1


def test_the_best_reliable_design_is_no_build_and_holds():
    study = sums(simulate=(log := Logged(total)))
    best = study.optimize(minimize="total + (x - y)**2", reliability=0.99, calls=24)
    share = stats.norm.cdf((best.outputs.total[0] - 8) / 0.5)
    assert 0.988 < share < 0.995
    assert best.assessment.reliability_estimate[0] == pytest.approx(share, abs=0.002)
    assert "An estimated 99." in str(best)
    builds = study.trials.query("build")[["x", "y"]]
    assert len(builds) > 0
    assert len(log.calls) == 24
    assert builds.merge(study.find(2, calls=0).rows).empty


def test_an_input_that_never_varied_is_tried_before_it_is_judged(brief):
    study = sums(tolerances=None, uncertain={"extra": stats.norm(1, 0.5)})
    best = study.optimize(minimize="x + y + (x - y)**2", calls=8)
    with pytest.raises(inbounds.InboundsError, match="Give calls=30"):
        study.reliability(best.rows[:1])
    best = study.optimize(minimize="x + y + (x - y)**2", reliability=0.99, calls=16)
    assert stats.norm.cdf((best.outputs.total[0] - 8) / 0.5) > 0.988


def test_under_noise_a_design_is_ranked_by_its_mean_and_run_again():
    rng = np.random.default_rng(0)
    log = Logged(lambda rows: pd.DataFrame({"y": 3 * rows.x + rng.normal(0, 1, len(rows))}))
    space = inbounds.Space({"x": (0, 4)})
    study = inbounds.Study(space, simulate=log, rules="y <= 6", noisy=True, progress=False)
    best = study.optimize(maximize="y", calls=24)
    truth, figures = 3 * best.rows.x, best.assessment.iloc[0]
    assert 4.5 < truth[0] <= truth.max() <= 6
    assert figures.expected_y_low < truth[0] < figures.expected_y_high
    assert best.aims.y[0] == pytest.approx(truth[0], abs=0.6)
    assert list(log.calls) == ["x"]
    assert study.trials.replicate.max() == log.calls.x.value_counts().max() > 1
    assert "95 % confidence" in str(best)


def test_replicates_that_disagree_suggest_noisy_and_it_keeps_them(brief):
    told = pd.DataFrame({"x": 1, "y": 2, "replicate": [1, 2], "total": [9, 11]})
    options = {"rules": "total >= 8", "ask": True, "run_dir": "lab", "progress": False}
    assert "noisy=True" in " ".join(inbounds.Study(LINE, **options).tell(told))
    asked = inbounds.Study(LINE, **options).find(9, batch=4).asked
    noisy = inbounds.Study(LINE, noisy=True, **options)
    assert "Took the results of 4 of 4 rows." in noisy.tell(asked[["design_id"]].assign(total=9))
    assert noisy.trials.total.tolist() == [10, 10, 9, 9, 9, 9]


def test_a_mistyped_cell_in_a_file_of_cases_is_named(brief):
    Path("space.toml").write_text("x = { low = 0, high = 10 }")
    Path("cases.csv").write_text("side,load\nleft,1\nright,2\nleft,#DIV/0!\n")
    flags = "-n", 1, "--cases", "cases.csv", "--rule", "x > load", "-o", "found.csv"
    assert "'load' holds '#DIV/0!'" in cli("find", "space.toml", *flags, code=1).stderr


def test_all_three_combine_in_a_study_file_with_two_aims(brief):
    Path("sim.py").write_text(
        "def run(rows):\n"
        "    return {'total': rows.x + rows.y + rows.extra - (rows.side == '007')}\n"
    )
    Path("study.toml").write_text("""
        rules = "total >= 6"
        minimize = ["x", "y"]
        simulate = "sim.py:run"
        reliability = 0.9
        noisy = true
        run_dir = "run"
        [space]
        x = { low = 0, high = 10 }
        y = { low = 0, high = 10 }
        [cases]
        side = ["007", "7"]
        [tolerances]
        x = "3%"
        [uncertain]
        extra = "norm(0, 0.2)"
    """)
    with warnings.catch_warnings(action="ignore"):
        cli("optimize", "study.toml", "--calls", 30, "--workers", 0, "-o", "front.csv")
    front = pd.read_csv("front.csv", dtype={"governing_side": str})
    assert len(front) > 0
    assert (front.x + front.y - 1 > 6.2).all()
    assert set(front.governing_side) == {"007"}
    rows = json.loads(cli("reliability", "study.toml", "front.csv", "--json").stdout)["rows"]
    assert min(row["estimate"] for row in rows) > 0.85


def test_a_case_may_be_named_total(brief):
    Path("cases.csv").write_text("name,load\nDead,1\nLive,2\nWind,3\nTotal,6\n")
    Path("space.toml").write_text("h = { low = 1, high = 8, step = 1 }")
    Path("sim.py").write_text("def run(rows): return {'stress': rows.load / rows.h}")
    flags = ["--simulate=sim.py:run", "--workers=0", "--cases=cases.csv", "--minimize=h"]
    cli("optimize", "space.toml", "--rule", "stress <= 1", *flags, "-o", "best.csv")
    assert pd.read_csv("best.csv").h[0] == 6


@pytest.mark.parametrize("rule", ["99 <= hz <= 101", "hz > 99 and hz < 101"])
def test_the_proof_of_relax_keeps_the_relaxed_rules_in_every_case(brief, rule, capsys):
    options = {
        "simulate": lambda rows: {"hz": rows.x * rows.scale},
        "cases": {"scale": [0.95, 1.05]},
    }
    space, rules = inbounds.Space({"x": (50.0, 150.0)}), [rule, "x <= 140"]
    uncertain = {"uncertain": {"unused": "norm()"}}
    row = (
        inbounds.Study(space, rules=rules, run_dir="run", **options, **uncertain).relax().loc[rule]
    )
    assert row.limit == pytest.approx(
        {99: 101 / 1.05 * 0.95, 101: 99 / 0.95 * 1.05}[row.today], rel=0.01
    )
    relaxed = rule.replace(f"{row.today:g}", repr(float(row.limit)))
    assert (
        inbounds.Study(space, rules=relaxed, progress=False, **options)
        .check({"x": row.x})
        .passes[0]
    )

    capsys.readouterr()
    inbounds.Study(space, rules=rules, run_dir="run", **options).relax(calls=8)
    assert capsys.readouterr().err.count("earlier results had other columns") == 1


@pytest.mark.parametrize("rule", ["hz < 25 or gain >= 1", "not (hz >= 25 and gain < 1)"])
def test_an_output_is_shown_in_a_case_where_its_limit_applies(rule):
    options = {"rules": rule, "cases": {"hz": [10, 20, 30]}, "progress": False}
    study = inbounds.Study(LINE, simulate=lambda rows: {"gain": rows.x * rows.hz / 100}, **options)
    checked = study.check({"x": 4, "y": 0}).iloc[0]
    assert (checked.gain, checked.governing_hz, checked.passes) == (1.2, 30, True)
    assert checked.margin == pytest.approx(0.2)


def test_a_repair_shows_the_original_at_its_worst(brief):
    original = pd.DataFrame({"w": [2.0], "h": [4.0]})
    mended = beams(rules=["stress <= 5", "w >= 1.5 * load"]).repair(original, calls=0)
    assert mended.broke[0] == ["w >= 1.5 * load"]
    mended = beams().repair(original, calls=40)
    assert mended.before.stress[0] == pytest.approx(stresses(original).max())
    assert mended._scene["before"]["stress"] == mended.before.stress.tolist()
    with warnings.catch_warnings(action="ignore"):
        assert "run in only some cases" in beams().repair(original, calls=8).notes[-1]


@pytest.mark.parametrize("limit", [36, 44])
def test_a_time_limit_spent_on_thinking_leaves_no_leader_half_verified(monkeypatch, limit):
    proposals, propose = [], Improvement.propose
    monkeypatch.setattr(Improvement, "propose", lambda *a: proposals.append(0) or propose(*a))
    monkeypatch.setattr(Clock, "elapsed", lambda self: 2.0 * len(proposals))  # seconds
    study = inbounds.Study(
        inbounds.Space({"w": (1.0, 10.0), "h": (1.0, 10.0)}),
        simulate=lambda x: {"stress": x.load / (x.w * x.h**2)},
        rules=["stress <= 5", "h <= 3 * w"],
        cases={"load": [300, 400, 500, 600]},
        progress=False,
    )
    best = study.optimize(minimize="w * h", time_limit=limit)
    assert best.status == "time"
    hardest = study.trials.query("load == 600 and passes")
    assert best.aims.iloc[0, 0] == pytest.approx(hardest.eval("w * h").min(), rel=0.001)

"""Scatter as drawings give it, what drives failure, a design's number, and the report on it."""

import hashlib
import json
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import inbounds
from inbounds import Space, Tolerance
from inbounds.domain.variation import Variation, read_variation
from inbounds.errors import InboundsError
from inbounds.watching import RunReader
from tests.helpers import cli

FIT = Space({"hole": (9.0, 11.0), "pin": (9.0, 11.0)})
DESIGN = {"hole": 10.0, "pin": 9.9}


def gap(rows):
    return {"gap": rows.hole - rows.pin}


def fit(**options):
    return inbounds.Study(
        FIT, **{"simulate": gap, "rules": "gap >= 0", "progress": False} | options
    )


def variation(tolerances, correlations=None, uncertain=None):
    return read_variation(FIT._schema, None, tolerances, uncertain, False, correlations).variation


def built(own, scores):
    return own.built(np.full((len(scores), 2 + len(own.uncertain)), 10.0), np.array(scores))


@pytest.mark.parametrize(
    ("tolerance", "scores", "cells"),
    [
        (Tolerance(0, 0.2, "uniform"), [-9, 0, stats.norm.ppf(0.75), 9], [10, 10.1, 10.15, 10.2]),
        (Tolerance(minus=0.1, plus=0.5), [-3, 0, 3], [9.9, 10.2, 10.5]),
        ({"minus": "1%", "plus": "3%"}, [-3, 3], [9.9, 10.3]),
        ("+0.2/+0.1 uniform", [-9, 9], [10.1, 10.2]),
        ("0 / −2 %", [-3, 3], [9.8, 10]),
        ("±0.1 uniform", [-9, 9], [9.9, 10.1]),
        (Tolerance(0.3, 0.3), [-3, 1], [9.7, 10.1]),
    ],
)
def test_a_tolerance_has_the_band_of_its_drawing(tolerance, scores, cells):
    own = Variation.from_json(json.loads(json.dumps(variation({"hole": tolerance}).to_json())))
    assert built(own, np.array(scores)[:, None])[:, 0] == pytest.approx(cells)


@given(st.text("+-/%0.12e uniform±", max_size=12))
def test_any_text_is_a_band_with_a_width_or_is_refused(text):
    try:
        low, high = built(variation({"hole": text}), [[-3.0], [3.0]])[:, 0]
    except InboundsError as error:
        assert "'hole'" in str(error)
    else:
        assert low <= high


@pytest.mark.parametrize(
    ("tolerance", "correlations", "message"),
    [
        (Tolerance(-0.1, 0.2), None, "without a sign"),
        (Tolerance(0, 0), None, "above 0"),
        (Tolerance("1%", 0.2), None, "one end in percent"),
        (Tolerance(0, 1, "flat"), None, "no shape 'flat'"),
        ("+0.1", None, "two ends such"),
        ("0.2/0.1", None, "a sign at each end"),
        (0.1, {("hole", "pim"): 0.5}, "Did you mean 'pin'"),
        (0.1, {("hole", "pin"): 1.5}, "from -1 to 1"),
        (0.1, {("hole", "hole"): 0.5}, "two different names"),
        (0.1, {("hole", "pin"): 0.5, ("pin", "hole"): 0.4}, "given twice"),
        (
            0.1,
            {("hole", "pin"): 0.9, ("pin", "load"): 0.9, ("heat", "hole"): 0.01},
            r"once: hole and pin at 0.9; hole and load at 0 \(not stated\); pin and load at 0.9\.$",
        ),
    ],
)
def test_scatter_that_cannot_be_is_refused(tolerance, correlations, message):
    with pytest.raises(InboundsError, match=message):
        variation(
            {"hole": tolerance, "pin": 0.1}, correlations, dict.fromkeys(["load", "heat"], "norm()")
        )


@pytest.mark.parametrize("correlation", [0.6, -0.5])
def test_correlated_builds_fail_as_the_formula_says(correlation):
    study = fit(tolerances={"hole": 0.09, "pin": 0.15}, correlations={("pin", "hole"): correlation})
    (row,) = study.reliability(DESIGN, calls=24).itertuples()
    truth = stats.norm.cdf(0.1 / (0.03**2 + 0.05**2 - 2 * correlation * 0.03 * 0.05) ** 0.5)
    assert row.low <= truth <= row.high
    assert 1 - row.estimate == pytest.approx(1 - truth, rel=0.1)


@pytest.mark.parametrize("rule", ["gap >= 0", "abs(gap - 0.1) <= 0.1"])
def test_the_driver_has_forms_importance_factor(rule):
    study = fit(rules=[rule, "gap <= 0.5"], tolerances={"hole": 0.06, "pin": 0.12})
    (row,) = study.reliability(DESIGN, calls=24).itertuples()
    assert (row.limit, row.driver) == (rule, "pin")
    assert row.driver_share == pytest.approx(0.8, abs=0.05)  # 0.12² / (0.06² + 0.12²)


@pytest.mark.parametrize(("over_cases", "best"), [("worst", 4), ("mean", 3), ([6, 1, 1], 1.75)])
def test_an_aim_is_taken_over_the_cases_and_a_limit_holds_in_each(over_cases, best, tmp_path):
    def simulate(rows):
        return {"drag": 1 + (rows.x - rows.wind) ** 2, "lift": rows.y - rows.wind}

    study = inbounds.Study(
        Space({"x": (0.0, 8.0), "y": (0.0, 9.0)}),
        simulate=simulate,
        rules="lift >= 0",
        cases={"wind": [1.0, 1.0 + 1e-9, 7.0]},
        run_dir=tmp_path,
        progress=False,
    )
    table = study.optimize(minimize="drag", over_cases=over_cases, calls=54).table()
    drags = 1 + (table.x[0] - np.array([1, 1, 7])) ** 2
    weights = {"worst": drags == drags.max(), "mean": None}.get(str(over_cases), over_cases)
    assert table.x[0] == pytest.approx(best, abs=0.15)
    assert table.drag[0] == pytest.approx(np.average(drags, weights=weights))
    assert (table.y >= 7).all()
    study.check(table[:1])
    status = json.loads(cli("status", tmp_path, "--json").stdout)
    assert status["best"]["drag"] == pytest.approx(table.drag[0])
    with pytest.raises(InboundsError, match="each of the 3 distinct cases"):
        study.optimize(minimize="drag", over_cases=[1, 2])


def test_a_number_is_never_changed_or_given_again(tmp_path):
    study = fit(run_dir=tmp_path)
    assert study.check([DESIGN, {"hole": 9.5, "pin": 10}]).number.tolist() == [1, 2]
    study.tell(pd.DataFrame({"hole": [10.5], "pin": 10, "gap": 0.5}))
    best = fit(run_dir=tmp_path).optimize(minimize="hole", calls=6).table()
    wider = Space(FIT.columns | {"pin": (9.8, 11.0), "heat": inbounds.Range(0, 9, was=1)})
    later = inbounds.Study(
        wider, simulate=gap, rules="gap >= 0.2", run_dir=tmp_path, progress=False
    )
    later.find(2, calls=12)
    numbers = later.trials.groupby(["hole", "pin", "heat"]).number
    assert (numbers.nunique() == 1).all() and numbers.first().is_unique
    assert numbers.first()[10.5, 10, 1] == 3
    assert [
        numbers.first()[row.hole, row.pin, 1] for row in best.itertuples()
    ] == best.number.tolist()


def test_a_report_makes_no_call_and_says_what_is_known(tmp_path):
    study = fit(run_dir=tmp_path, tolerances={"pin": 0.15}, cases={"hot": ["<b>no</b>", "yes"]})
    never = study.report(DESIGN)
    assert (never.verdict, never.number, len(study.trials)) == ("not verified", None, 0)
    assert "never been run" in str(never)
    study.check(DESIGN, calls=1)
    assert "lacks a result in 1 of 2 cases" in str(study.report(1))
    failing = study.report({"hole": 10, "pin": 10 + 1e-9}, check=True)
    assert failing.verdict == "fails" and "breaks gap >= 0 with hot = " in str(failing)

    signed = study.report(1, check=True, verify=30, calls=12)
    calls, passed = len(study.trials), study.reliability(DESIGN, verify=30).passed[0]
    for page in (signed.to_html(), inbounds.Study.open(tmp_path).report(1).to_html()):
        assert "Design 1 passes" in page and f"{passed} of 30 random builds passed" in page
        assert re.search(r'class="predicted">\s*<h2>What drives failure.*pin 100 %', page, re.S)
        assert "<b>no" not in page
    assert len(study.trials) == calls

    changed = fit(
        run_dir=tmp_path, simulate=lambda rows: {"gap": rows.hole}, cases={"hot": ["yes"]}
    )
    assert changed.report(1).verdict == "not verified"
    assert (
        fit(run_dir=tmp_path, rules="gap >= 1", cases={"hot": ["yes"]}).report(1).verdict == "fails"
    )
    with pytest.raises(InboundsError, match="no result of a design 999"):
        study.report(999)


def test_builds_that_fail_with_no_call_or_repeat_a_call_count_in_the_report():
    for options in (
        {"tolerances": {"pin": 0.3}, "rules": ["gap >= -9", "pin <= 9.95"]},
        {"uncertain": {"gust": "bernoulli(0.2)"}, "rules": "gap >= gust"},
    ):
        study = fit(**options)
        for count in range(12, 17):
            passed = study.reliability(DESIGN, verify=count).passed[0]
            assert f"{passed} of {count} random builds passed" in str(study.report(DESIGN))
        assert f"nominal values, but {count - passed} of 16" in str(
            study.report(DESIGN, check=True)
        )


def test_a_report_counts_the_builds_of_every_seed_and_those_still_out(tmp_path):
    lab = fit(simulate=None, ask=True, tolerances={"pin": 0.3}, run_dir=tmp_path)
    with pytest.warns(UserWarning, match="not been run"):
        lab.reliability(DESIGN, verify=8, seed=3)
    told = (asked := lab.asked[1:]).assign(**gap(asked))
    lab.tell(told)
    said = str(inbounds.Study.open(tmp_path).report(DESIGN))
    assert (
        f"{(told.gap >= 0).sum()} of 8 random builds passed the real check. The 1 with no" in said
    )


def test_an_export_that_is_told_back_adds_no_output(tmp_path):
    first = fit()
    first.check([DESIGN, {"hole": 10.5, "pin": 10}])
    (second := fit()).tell(first.trials)
    assert list(second.trials) == list(first.trials)


def test_a_column_that_does_not_apply_neither_scatters_nor_drives():
    columns = {"kind": ["fan", "none"], "rpm": inbounds.Range(1, 9, when="kind == 'fan'")}
    study = inbounds.Study(
        Space(FIT.columns | columns),
        simulate=gap,
        rules="gap >= 0",
        tolerances={"pin": 0.3, "rpm": 1},
        correlations={("pin", "rpm"): 0.5},
        progress=False,
    )
    (row,) = study.reliability(DESIGN | {"kind": "none", "rpm": None}, calls=16).itertuples()
    assert (row.estimate, row.driver_share) == pytest.approx((stats.norm.cdf(1), 1), abs=0.01)


def test_a_large_continuous_input_is_read_back_as_one():
    own = variation({}, uncertain={"young": stats.norm(2.1e11, 1e10)})
    assert Variation.from_json(json.loads(json.dumps(own.to_json()))).uncertain == own.uncertain


STUDY = """
rules = "gap >= 0.1"
minimize = "hole"
run_dir = "run"
over_cases = [1, 3]
[space]
hole = { low = 9.0, high = 11.0 }
pin = { low = 9.5, high = 11.0 }
grade = ["007", "b c"]
[cases]
hot = [0, 0.01]
[tolerances]
hole = { minus = 0, plus = 0.2, shape = "uniform" }
pin = 0.05
[correlations]
pin.hole = 0.6
[solver]
command = "sh gap.sh {{hole}} {{pin}} {{hot}} {{grade}}"
outputs = { gap = '= (\\S+)' }
keep = true
"""


def test_one_number_from_the_search_to_the_solvers_folder_and_the_repetition(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(STUDY)
    Path("gap.sh").write_text('echo $1 > hole; awk "BEGIN { print \\"= \\" $1 - $2 - $3 }"')
    said = cli("optimize", "study.toml", "--calls=14", "-o", "best.csv", "--page=best.html").output
    best = pd.read_csv("best.csv").iloc[0]
    assert f"The best is design {best.number}." in said
    assert f'"labels":["{best.number}"' in Path("best.html").read_text()
    holes = [
        float(each.read_text()) for each in Path("calls").glob(f"*-design{best.number}-*/hole")
    ]
    assert holes == pytest.approx([best.hole] * 2)

    for study in ("run", "study.toml"):
        assert (
            f"Design {best.number} passes"
            in cli("report", study, best.number, "-o", "r.html").output
        )
    page = Path("r.html").read_text()
    assert hashlib.sha256(Path("gap.sh").read_bytes()).hexdigest() in page
    assert "+0.2 / -0, uniform" in page and "hole and pin, 0.6" in page
    command = re.search(r"<td>inbounds (report .*?)</td>", page)[1].replace("&#39;", "'")
    assert "Design 1 passes" in cli(*shlex.split(command)).output
    assert inbounds.Study.open("repeated").trials.hole.tolist() == pytest.approx(holes)


def test_status_says_what_is_left_and_headlines_follow_the_study(tmp_path):
    seen = []

    def watched(rows):
        time.sleep(0.02)
        seen.append(cli("status", tmp_path).output)
        return gap(rows)

    study = fit(run_dir=tmp_path, simulate=watched, rules="gap >= 2.5")
    with pytest.warns(UserWarning, match="No design passed"):
        study.optimize(minimize="hole", calls=9)
    assert re.search(r"has [1-8] calls? left, which lasts about", "".join(seen))
    study.relax(calls=6)
    heading, text = RunReader(tmp_path).view()["verdicts"][0][1:]
    assert heading == "How far each limit must give" and "2.5 must become" in text
    study.tell(pd.DataFrame({"hole": [11.0], "pin": 9.01, "gap": 3.0}))
    view = RunReader(tmp_path).view()
    assert (view["verdicts"][0][1], view["designs"]["gap"]) == ("Results were told", [3])


def test_watch_waits_for_the_run(tmp_path):
    command = [sys.executable, "-m", "inbounds", "watch", tmp_path / "run"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as watch:
        try:
            assert "Waiting for a run" in watch.stderr.readline()
            fit(run_dir=tmp_path / "run").check(DESIGN)
            assert "Watching" in watch.stdout.readline()
        finally:
            watch.kill()

"""Reliabilities whose true value is known, and the distributions that they rest on."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.problems.reliabilities import KNOWN
from inbounds import InboundsError, Space, Study
from inbounds.domain.distributions import read_uncertain
from inbounds.reports.assessed import assessed
from inbounds.surrogates.outputs.regions import Region

LINE = Space({"x": (0.0, 10.0)})


@pytest.mark.parametrize("name", KNOWN)
def test_the_interval_holds_the_true_reliability(name):
    task = KNOWN[name]
    study = Study(LINE, simulate=task.simulate, rules="y <= 0", progress=False, **task.study)
    found = study.reliability({"x": 5.0}, calls=task.calls).iloc[0]
    assert found.low <= task.truth <= found.high
    assert 1 - found.estimate == pytest.approx(1 - task.truth, rel=0.3)


def test_a_design_that_cannot_fail_gets_a_bound_and_no_certainty():
    options = {"rules": "y <= 9", "tolerances": {"x": 0.3}, "progress": False}
    found = Study(LINE, simulate=lambda rows: {"y": rows.x}, **options).reliability(
        {"x": 5}, calls=12
    )
    assert found.low[0] == 1 - 1e-8
    assert assessed(found.add_prefix("reliability_").iloc[0], "x") == (
        "At least 99.9999990 % of its builds should pass."
    )


def test_a_search_keeps_its_reliability_in_every_direction_and_with_a_rare_value():
    def simulate(rows):
        angle = np.radians(rows.degrees)
        return {"load": rows.a * np.cos(angle) + rows.b * np.sin(angle) + rows.gust}

    uncertain = {"a": stats.norm(), "b": stats.norm(), "gust": stats.bernoulli(0.02)}
    options = {"cases": {"degrees": [0, 90, 180, 270]}, "uncertain": uncertain, "progress": False}
    study = Study(LINE, simulate=simulate, rules="load <= x", **options)
    x = study.optimize(minimize="x", reliability=0.95, calls=100).rows.x[0]
    truth = [0.98, 0.02] @ (2 * stats.norm.cdf([x, x - 1]) - 1) ** 2
    assert 0.945 <= truth <= 0.98


@pytest.mark.parametrize(
    ("given", "values", "chances"),
    [
        ("bernoulli(0.02)", [0, 1], [0.98, 0.02]),
        ("randint(1, 4)", [1, 2, 3], [1 / 3] * 3),
        (
            stats.rv_discrete(values=([0.5, 0.7, 2.5], [0.6, 1e-6, 0.4 - 1e-6])),
            [0.5, 0.7, 2.5],
            [0.6, 1e-6, 0.4],
        ),
    ],
)
def test_a_discrete_input_takes_only_its_own_values(given, values, chances):
    found = read_uncertain("u", given, 0)
    assert found.values == found.at(found.scores).tolist() == values
    assert found.chances == pytest.approx(chances, rel=1e-4)
    assert set(found.at(np.linspace(-7, 7, 999))) <= set(values)


def test_a_count_reaches_the_simulator_as_a_whole_number():
    def simulate(rows):
        assert rows.bolts.dtype == "int64"
        return {"y": rows.bolts}

    study = Study(
        LINE, simulate=simulate, rules="y <= 5", uncertain={"bolts": "poisson(4)"}, progress=False
    )
    assert study.reliability({"x": 5}, calls=30).estimate[0] == pytest.approx(
        stats.poisson(4).cdf(5)
    )


@pytest.mark.parametrize("text", ["uniform(800, 1000)", "triang(0.5, 800, 1000)"])
def test_two_numbers_that_may_be_two_ends_are_refused(text):
    with pytest.raises(InboundsError, match=r"loc=800, scale=200\) for 800 to 1000, or"):
        read_uncertain("load", text, 0)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("uniform(loc=800, scale=200)", "load from 800 to 1000, median 900."),
        ("uniform(0, 1000)", "load from 0 to 1000, median 500."),
        ("norm(900, 60)", "load 99.7 % from 720 to 1080, median 900."),
    ],
)
def test_each_inputs_range_is_printed_before_the_first_call(capsys, text, said):
    def simulate(rows):
        assert f"Uncertain inputs: {said}" in capsys.readouterr().err
        return {"y": rows.load}

    study = Study(LINE, simulate=simulate, rules="y <= 950", uncertain={"load": text})
    assert study.check(pd.DataFrame({"x": [5]})).passes[0]


def test_a_regions_edge_lies_anywhere_between_the_calls_on_either_side():
    known = np.array([[0.0], [1.0], [2.0], [4.0], [5.0]])
    chances = Region(known, known[:, 0] > 3)(np.array([[0.5], [2.0], [3.0], [4.0], [9.0]])).mean(0)
    assert chances == pytest.approx([0, 0, 0.5, 1, 1], abs=0.2)

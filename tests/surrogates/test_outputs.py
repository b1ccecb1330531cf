import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.ensemble import GradientBoostingRegressor

from inbounds.domain.schema import infer_schema
from inbounds.search.strategies.tilting import TiltedSampler
from inbounds.surrogates.outputs import trees
from inbounds.surrogates.outputs.limits import Limits
from inbounds.surrogates.outputs.placeholders import find_placeholder
from inbounds.surrogates.outputs.regression import SCHEDULES
from inbounds.surrogates.surrogate import Effort
from inbounds.trials.entries import Results
from inbounds.trials.specification import Specification

SCHEMA = infer_schema(pd.DataFrame({"x": [0.0, 1.0]}))[0]
SIDES = st.sampled_from(["x", "p", "q", "1", "-1", "abs(p)", "max(p, q)", "min(p, x)", "p - q"])
TESTS = st.tuples(SIDES, st.sampled_from(["<", "<=", "==", "!=", ">", ">="]), SIDES).map(" ".join)
TESTS |= st.sampled_from(["-1 <= p < 2", "q in [1, x]", "p not in [0, 2]"])
RULES = st.recursive(
    TESTS,
    lambda part: st.tuples(part, st.sampled_from(["and", "or", "or not"]), part).map(
        lambda p: f"({' '.join(p)})"
    ),
    max_leaves=4,
)


class Certain:
    def __init__(self, found):
        self.found = found

    def chance(self, limit):
        y = self.found[:, limit.quantity]
        return torch.tensor(
            sum((low < y) & (y < high) for low, high in limit.intervals(whole=True)) + 0.0 * y
        )


@given(RULES)
def test_limits_mean_what_their_rule_does(text):
    specification = Specification([text, "p + q < 99"], SCHEMA, ["p", "q"])
    cells = np.random.default_rng(0).integers(-2, 3, (200, 3)).astype(float)
    limits = Limits(specification)
    values, outputs = cells[:, :1], cells[:, 1:]
    chance = limits.chance(
        limits.all_rules, torch.tensor(values), Certain(limits.measure(values, outputs))
    )
    results = Results.of(pd.DataFrame(outputs, columns=["p", "q"]))
    assert chance.tolist() == specification.states(values, results).tolist()


@pytest.mark.parametrize(
    ("rule", "repeats", "in_space", "expected"),
    [
        ("p <= 9", 30, False, -1),  # an absent part, whose columns are all 0
        ("p <= 9", 30, True, None),  # designs on a bound
        ("p >= 3 or p == -1", 30, True, -1),
        ("p >= 3 or p == -1", 1, False, -1),
        ("p >= -1", 1, False, None),
    ],
)
def test_placeholders_are_told_from_values_on_a_bound(rule, repeats, in_space, expected):
    x = np.append(np.zeros(repeats), np.linspace(1, 2, 100))[:, None]
    named = Limits(Specification([rule], SCHEMA, ["p"])).singled_out(0)
    assert find_placeholder(3 * x[:, 0] - 1, named, x if in_space else x[:, :0]) == expected


def test_the_networks_work_grows_in_step_with_the_calls():
    few, many, more = (SCHEDULES[Effort.FINAL].for_rows(n) for n in (100, 3_000, 30_000))
    assert few == SCHEDULES[Effort.FINAL]
    assert few.network_steps < many.network_steps == more.network_steps / 10


def test_trees_as_tensors_agree_with_scikit_learn(monkeypatch):
    x, grown, fit = torch.rand(80, 3), [], GradientBoostingRegressor.fit
    monkeypatch.setattr(
        GradientBoostingRegressor, "fit", lambda *a: grown.append(fit(*a)) or grown[-1]
    )
    forests = trees.Forests(trees.grow(x, (x[:, 0] > 0.5) * x[:, 1])[None])
    fresh = torch.rand(50, 3)
    assert forests(fresh)[0].tolist() == pytest.approx(grown[0].predict(fresh.numpy()), abs=1e-5)


def test_proposals_follow_a_tilt_that_few_samples_reach(plain_disc):
    def log_weight(rows):
        return stats.norm.logpdf(rows, [0.3, -0.2], 0.03).sum(1) - 2 * stats.norm.logpdf(0, 0, 0.03)

    tilted = TiltedSampler(plain_disc._sampler, log_weight, 0).draw(600)
    assert tilted.values.mean(0) == pytest.approx([0.3, -0.2], abs=0.01)
    assert tilted.values.std(0) == pytest.approx([0.03, 0.03], rel=0.15)
    assert np.exp(tilted.log_mean()) == pytest.approx(
        2 * 0.03**2, rel=0.5
    )  # the disc's density is 1/π
    assert len(np.unique(tilted.values, axis=0)) > 550

import random

import numpy as np
import pandas as pd
import pytest
import torch

import inbounds
from inbounds.generator.evaluation.metrics import sliced_wasserstein
from inbounds.training.clock import Clock
from tests.helpers import SMALL, Counted, disc, disc_distance, in_disc, tiny_fit


def violations(model, **options):
    return 1 - in_disc(model.sample(20_000, 0, **options)).mean()


@pytest.mark.parametrize(
    ("method", "queries", "expert"),
    [
        ("fm-dd", 100_000, {}),
        ("fm-dd", 100_000, {"t0": 0, "backprop": "full", "weight": 5}),
        ("fm-re", 40_000, {}),
        ("critic", 1_000, {"screen": False}),
    ],
)
def test_each_method_cuts_violations_and_keeps_the_distribution(
    plain_disc, method, queries, expert
):
    check = (
        {"distance": Counted(disc_distance)} if method == "fm-dd" else {"valid": Counted(in_disc)}
    )
    settings = inbounds.Settings(constraint_steps=150, **expert)
    model = inbounds.fit(
        disc(2_000),
        method=method,
        base=plain_disc,
        max_queries=queries,
        progress=False,
        settings=settings,
        **check,
    )
    assert violations(model) < violations(plain_disc) / 2
    assert sliced_wasserstein(model.sample(5_000, 0), disc(5_000, seed=1)) < 0.06
    assert model.queries == next(iter(check.values())).rows <= queries
    if method == "fm-re":
        assert violations(model, noisy=True) > violations(model)


def test_auto_certifies_its_target_and_never_asks_twice(auto_disc, plain_disc):
    model, checker = auto_disc
    asked = np.concatenate(checker.batches)
    assert model.queries == len(asked) == len(np.unique(asked, axis=0)) <= 4_000
    assert violations(model) <= model.certificate.upper <= 0.01 < violations(plain_disc)
    assert model.status == "certified"
    assert violations(model, screen=False) > 0.01
    assert any("Checked a sample" in note for note in model.notes)


def test_the_certificate_covers_the_true_rate_over_many_seeds(plain_disc):
    settings, covered = inbounds.Settings(constraint_steps=2), []
    for seed in range(30):
        model = inbounds.fit(
            disc(30),
            in_disc,
            method="fm-re",
            base=plain_disc,
            max_queries=400,
            seed=seed,
            progress=False,
            settings=settings,
        )
        covered.append(model.certificate.upper >= violations(model))
    assert sum(covered) >= 27


@pytest.mark.parametrize("budget", [0, 1, 7, 60])
def test_a_tiny_budget_gives_a_model_and_says_why_it_stopped(plain_disc, budget):
    checker = Counted(in_disc)
    model = tiny_fit(disc(100), checker, base=plain_disc, max_queries=budget)
    assert checker.rows == model.queries <= budget
    assert model.status in ("queries", "unconfirmed")
    assert "queries" in model.summary().partition("is not certified.")[2]
    assert model.certificate.upper > 0.1
    assert len(model.sample(5)) == 5


def test_running_out_of_time_gives_a_model_and_says_so(plain_disc, monkeypatch):
    checker = Counted(in_disc)
    monkeypatch.setattr(
        Clock, "elapsed", lambda self: checker.rows / 10
    )  # a clock that ticks with the checker
    model = tiny_fit(disc(100), checker, base=plain_disc, time_limit=300)
    assert model.status == "time"
    assert "time_limit" in model.summary()
    assert checker.rows < 10_000


def test_failing_training_rows_are_dropped_with_a_count(brief):
    data = np.concatenate([disc(60), np.full((7, 2), 50.0) + disc(7)])
    model = tiny_fit(data, in_disc, method="fm")
    assert "Dropped 7 of 67" in " ".join(model.notes)
    assert model.sample(500, 0).max() <= 1
    mostly_failing = data[50:].repeat([1] * 10 + [5] * 7, 0)
    with pytest.raises(inbounds.InboundsError, match="Only 10 of"):
        tiny_fit(mostly_failing, in_disc, method="fm")
    assert "learns from the others too" in " ".join(
        tiny_fit(mostly_failing, in_disc, max_queries=1_100).notes
    )


def test_a_checker_that_rejects_everything_is_diagnosed_at_once():
    checker = Counted(lambda x: np.zeros(len(x), bool))
    with pytest.raises(inbounds.InboundsError, match="rejected all"):
        inbounds.fit(disc(5_000), checker, progress=False)
    assert checker.rows <= 400


def test_a_checker_that_accepts_everything_finishes_early():
    model = tiny_fit(disc(100), lambda x: np.ones(len(x), bool))
    assert model.status == "certified"
    assert model.queries < 8_000


def test_known_invalid_rows_cost_nothing_and_teach_the_critic(plain_disc):
    outside = np.random.default_rng(0).uniform(-1.2, 1.2, (4_000, 2))
    checker = Counted(in_disc)
    model = tiny_fit(
        disc(2_000), checker, base=plain_disc, invalid=outside[~in_disc(outside)], max_queries=120
    )
    assert model.queries == checker.rows <= 120
    assert violations(model) < violations(plain_disc) / 3


def test_a_table_of_categories_alone_is_screened_from_its_few_distinct_rows():
    def allowed(rows):
        return (rows.size_ != "small") | ~rows.heavy

    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"size_": rng.choice(["small", "mid", "big"], 200), "heavy": rng.random(200) < 0.5}
    )
    model = tiny_fit(table[allowed(table)], allowed, method="critic", max_queries=600)
    made = model.sample(1_000, 0)
    assert allowed(made).all()
    assert (len(made.drop_duplicates()), model.queries) == (5, 6)


def test_a_new_rule_on_an_old_model_reuses_stage_one(plain_disc):
    model = inbounds.fit(
        None, lambda x: x[:, 0] > 0, base=plain_disc, max_queries=1_000, target=0.05, progress=False
    )
    assert (model.sample(2_000, 0)[:, 0] > 0).mean() > 0.95
    assert torch.equal(
        model._sampler.flow.plain.last.weight, plain_disc._sampler.flow.plain.last.weight
    )


@pytest.mark.parametrize("least", [0.5, 0.6])
def test_a_rule_that_most_samples_break_trains_the_flow(plain_disc, least):
    model = inbounds.fit(
        None,
        rules=f"x0 > {least}",
        base=plain_disc,
        progress=False,
        settings=inbounds.Settings(constraint_steps=150),
    )
    assert model.queries == 0
    assert (model.sample(500, 0)[:, 0] > least).all()
    before, after = (each.sample(2_000, 0, screen=False)[:, 0] for each in (plain_disc, model))
    assert (after > least).mean() > 1.3 * (before > least).mean()


def test_fitting_is_repeatable_and_leaves_global_state_alone(tmp_path, brief):
    def state():
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
            torch.get_num_threads(),
        )

    before = state()
    first = tiny_fit(disc(100), in_disc, max_queries=300)
    first.save(tmp_path / "m.safetensors")
    inbounds.load(tmp_path / "m.safetensors").evaluate(disc(50), in_disc, n=50)
    assert state() == before
    assert np.array_equal(
        first.sample(50, 0), tiny_fit(disc(100), in_disc, max_queries=300).sample(50, 0)
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "best"}, "Choose from"),
        ({"method": "fm-dd", "valid": in_disc}, "needs distance"),
        ({"method": "fm-re"}, "needs a checker"),
        ({"valid": "x0 > 0"}, "rules="),
        ({"target": 5}, "target"),
        ({"max_queries": -1}, "max_queries"),
        ({"time_limit": 0}, "time_limit"),
        ({"device": "abacus"}, "device"),
        ({"settings": inbounds.Settings(network=torch.nn.Linear(2, 2))}, "fails on net"),
        ({"conditions": ["z"]}, "no column 'z'"),
        ({"distance": lambda x: disc_distance(x).detach(), "method": "fm-dd"}, "no gradient"),
        ({"distance": lambda x: x.abs()}, "one number a row"),
    ],
)
def test_bad_arguments_name_their_cause(options, cause):
    with pytest.raises(inbounds.InboundsError, match=cause):
        tiny_fit(disc(50), **options)


def test_editing_moves_table_rows_into_the_set_of_their_label():
    def high_enough(rows, labels):
        return rows.y > np.where(labels == "up", 0.5, -0.5)

    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(1_500, 2)), columns=["x", "y"])
    labels = np.where(table.x > 0, "up", "down")
    settings = inbounds.Settings(flow_steps=100, constraint_steps=500, **SMALL)
    editing = inbounds.Editing(labels=labels[:1_000], max_change=1.0)
    model = inbounds.fit(
        table[:1_000],
        high_enough,
        edit=editing,
        max_queries=1_600,
        progress=False,
        settings=settings,
    )
    edits = model.edit(table[1_000:], seed=0)
    assert high_enough(edits, labels[1_000:]).mean() > 0.7
    assert np.linalg.norm(edits.to_numpy() - table[1_000:].to_numpy(), axis=1).mean() < 1.1
    assert model.evaluate(table[1_000:], high_enough, labels=labels[1_000:]).violations.rate < 0.3
    with pytest.raises(inbounds.InboundsError, match="edit"):
        model.sample(1)


def test_one_raising_row_at_the_end_of_the_budget_condemns_no_other(plain_disc):
    def fragile(x):
        return np.ones(len(x), bool) if (x[:, 0] != culprit).all() else 1 / 0

    counted = Counted(lambda x: np.ones(len(x), bool))
    tiny_fit(disc(50), counted, method="fm", base=plain_disc, max_queries=2_800)
    culprit = np.concatenate(counted.batches)[2_000, 0]
    checker = inbounds.Checker(fragile, on_error="invalid")
    model = tiny_fit(disc(50), checker, method="fm", base=plain_disc, max_queries=2_800)
    assert (model.certificate.failures, model.certificate.unknown) == (1, 0)
    assert model.certificate.count > 2_000

"""`optimize` from end to end, on problems whose answers are known."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import inbounds
from benchmarks.problems.cantilever import cantilever
from benchmarks.problems.textbook import TEXTBOOK
from inbounds import Space
from inbounds.cli import main

BOX = Space({"w": (1.0, 10.0), "h": (1.0, 10.0)})
QUIET = {"progress": False}


def beam(rows):
    return pd.DataFrame({"stress": 600 / (rows.w * rows.h**2), "mass": rows.w * rows.h})


def lightest(**options):
    return inbounds.optimize(
        BOX, minimize="mass", simulate=beam, rules="stress <= 5", **QUIET | options
    )


def test_many_active_limits_do_not_stall_it():
    task = cantilever(5)
    best = inbounds.optimize(
        Space(task.columns),
        minimize=task.aims,
        simulate=task.simulate,
        rules=task.rules,
        calls=45,
        stop_at=63_108.7 * 1.005,
        **QUIET,
    )
    assert best.outputs.f0[0] <= 63_108.7 * 1.005


def test_an_aim_is_computed_from_the_outputs():
    def viscosity(rows):
        return pd.DataFrame({"visc": 5 * np.exp(0.3 * rows.a + 0.2 * rows.b - 0.1 * rows.c)})

    space = Space(dict.fromkeys("abc", (0.0, 10.0)))
    best = inbounds.optimize(
        space, minimize="abs(visc - 55)", simulate=viscosity, calls=20, **QUIET
    )
    assert best.outputs.visc[0] == pytest.approx(55, abs=0.1)


def test_it_has_settled_only_at_an_optimum():
    early, late = lightest(calls=6), lightest(calls=20)
    assert not early.settled
    assert "Settled" not in str(early)
    assert late.settled
    assert late.outputs.mass[0] == pytest.approx(12, rel=2e-3)
    assert "noise" not in str(late.notes)


def test_a_design_that_is_good_enough_ends_it():
    best = lightest(stop_at=13)
    assert (best.status, best.outputs.mass[0] <= 13, best.queries < 15) == ("found", True, True)
    assert "good enough" in str(best)


def test_patience_ends_it():
    best = lightest(patience=4)
    assert best.queries < 25
    assert "gained less than 0.1 %" in str(best)
    assert best.outputs.mass[0] == pytest.approx(12, rel=0.02)  # the first design does not count
    assert not best.improving


@pytest.mark.parametrize(("seed", "calls"), [(0, 16), (6, 30)])
def test_a_column_that_looks_idle_is_probed_before_it_has_settled(seed, calls):
    space = Space({f"x{i}": (0.0, 1.0) for i in range(6)})
    best = inbounds.optimize(
        space,
        minimize="m",
        simulate=lambda rows: {"m": 1 + ((rows - 0.3) ** 2).sum(axis=1)},
        calls=calls,
        seed=seed,
        **QUIET,
    )
    assert best.outputs.m[0] < 1.01 or not best.settled
    assert best.outputs.m[0] < 1.01 or calls == 16
    assert "noise" not in str(best.notes)


def test_a_noisy_limit_is_named_and_nothing_settles():
    rng = np.random.default_rng(0)

    def noisy(rows):
        return beam(rows).assign(stress=lambda y: y.stress + rng.normal(0, 0.7, len(y)))

    best = inbounds.optimize(
        BOX, minimize="mass", simulate=noisy, rules="stress <= 5", calls=24, **QUIET
    )
    assert "may have passed by chance" in str(best.notes)
    assert best.settled is False


def test_a_flat_aim_has_not_settled():
    best = inbounds.optimize(
        BOX, maximize="max(0, mass - 99.9)", simulate=beam, calls=6, stop_at=1, **QUIET
    )
    assert not best.settled
    assert "No design is as good" in str(best.notes)


@pytest.mark.parametrize(
    "options", [{"stop_at": [1, 2]}, {"stop_at": "low"}, {"stop_at": np.nan}, {"patience": 0}]
)
def test_a_bad_way_to_stop_is_refused(options):
    with pytest.raises(inbounds.InboundsError, match=next(iter(options))):
        lightest(**options)


def test_the_command_takes_the_ways_to_stop(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "space.toml").write_text("x = { low = 0.0, high = 1.0 }")
    (tmp_path / "sim.py").write_text("def run(rows): return {'y': rows.x}")
    words = "optimize space.toml --simulate sim.py:run --maximize y --stop-at 0.5 --patience 9 -o best.csv"
    result = CliRunner().invoke(main, words.split())
    assert "good enough" in result.output, result.output
    assert pd.read_csv("best.csv").y[0] >= 0.5


@pytest.mark.usefixtures("brief")
def test_a_floor_is_learned_so_that_cold_runs_are_not_proposed():
    rng = np.random.default_rng(0)
    runs = pd.DataFrame({"heat": rng.uniform(20, 120, 60), "time": rng.uniform(1, 9, 60)})
    runs["gain"] = (runs.heat - 70).clip(lower=0) * (1 - (runs.time - 5) ** 2 / 40)
    space = Space({"heat": (20.0, 120.0), "time": (1.0, 9.0)}, examples=runs)
    waiting = inbounds.optimize(
        space, maximize="gain", outputs="gain", ask=True, batch=5, run_dir="lab", **QUIET
    )
    assert (waiting.asked.heat > 70).sum() >= 4


@pytest.mark.usefixtures("brief")
def test_a_batch_of_five_is_five_designs():
    shares = pd.DataFrame(
        np.random.default_rng(0).dirichlet([1, 1, 1], 40).round(1), columns=list("abc")
    )
    shares = shares.assign(c=1 - shares.a - shares.b).query("c >= 0")
    table = shares.assign(strength=shares.a * 3 + shares.b)
    waiting = inbounds.optimize(
        table, maximize="strength", outputs="strength", ask=True, batch=5, run_dir="lab", **QUIET
    )
    assert len(waiting.asked.drop_duplicates(list("abc"))) == 5


@pytest.mark.parametrize(
    ("name", "seed", "calls"), [("vessel", 2, 36), ("vessel", 9, 36), ("strut", 9, 16)]
)
def test_another_step_or_category_is_tried_with_the_continuous_columns_solved_again(
    name, seed, calls
):
    task = TEXTBOOK[name]
    options = {"simulate": task.simulate, "rules": task.rules, "stop_at": 1.001 * task.optimum}
    best = inbounds.optimize(
        Space(task.columns), minimize="cost", calls=calls, seed=seed, **options, **QUIET
    )
    assert best.aims.cost[0] == pytest.approx(task.optimum, rel=1e-3)


def test_a_kink_in_a_curves_minimum_is_not_called_noise():
    hertz = pd.Index(np.geomspace(1e6, 1e8, 101), name="hertz")

    def pi_filter(rows):
        s, c, inductance = 2j * np.pi * hertz.to_numpy(), rows[["c"]].values, rows[["l"]].values
        shunt = 1 + 50 * s * c
        gain = 2 / (shunt * (2 + s * inductance / 50 * shunt))
        return {"gain_db": pd.DataFrame(20 * np.log10(abs(gain)), columns=hertz)}

    space = inbounds.Space({"c": (100e-12, 1e-9), "l": (0.3e-6, 2e-6)})
    rules = ["gain_db[1e6:1e7] >= -0.5", "gain_db[3e7:1e8] <= -25"]
    best = inbounds.optimize(
        space, minimize="l", simulate=pi_filter, rules=rules, calls=20, **QUIET
    )
    assert best.aims.l[0] == pytest.approx(7.051e-7, rel=0.002)
    assert "noise" not in str(best.notes)

import json
import shutil
import sys
from functools import partial

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch

import inbounds
from tests.helpers import DATA, ROOT, SMALL, TINY_FLAGS, Counted, cli, needs_data, tiny_fit

RULES = ["stress <= 1.4", "mass / b <= 2.45"]


def designs(n, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.uniform(1, 2, (n, 3)).round(3), columns=list("abc")).assign(
        kind=rng.choice(["x", "y"], n)
    )


def simulate(rows):
    return {
        "stress": rows.c * 2 / (rows.a * rows.b) + 0.1 * (rows.kind == "y"),
        "mass": rows.a + rows.b**1.5,
    }


def passes(rows, rules=RULES):
    return rows.assign(**simulate(rows)).eval(" and ".join(rules))


@pytest.fixture(scope="module")
def plain():
    return inbounds.fit(
        designs(1_000), progress=False, settings=inbounds.Settings(flow_steps=300, **SMALL)
    )


@pytest.fixture(scope="module")
def fitted(plain):
    simulator = Counted(simulate)
    model = inbounds.fit(
        designs(1_000), simulate=simulator, rules=RULES, base=plain, max_queries=120, progress=False
    )
    return model, simulator


def test_a_hundred_calls_cut_violations_and_keep_the_valid_samples(plain, fitted):
    model, simulator = fitted
    before, after = plain.sample(4_000, 0), model.sample(2_000, 0)
    assert model.queries == simulator.rows <= 120
    assert 1 - passes(after).mean() < 0.01 < 0.4 < 1 - passes(before).mean()
    kept = before[passes(before)].head(1_000).merge(after.drop_duplicates())
    assert len(kept) > 800
    assert model.status != "fidelity"
    assert "can show at best" in " ".join(model.notes)


def test_predictions_are_near_and_honest(fitted):
    rows = designs(500, 1).set_axis(range(7, 507))
    guess, truth = fitted[0].predict(rows), pd.DataFrame(simulate(rows))
    assert list(guess) == ["stress", "mass", "stress_std", "mass_std", "pass_chance"]
    assert (guess.stress - truth.stress).abs().median() < 0.01
    assert ((guess.stress - truth.stress).abs() < 3 * guess.stress_std).mean() > 0.8
    assert ((guess.pass_chance > 0.5) == passes(rows)).mean() > 0.98


def test_a_seed_repeats_though_the_last_digits_vary_with_the_batch(plain, fitted):
    def by_batch(rows):
        return {name: y * (1 + len(rows) % 3 * 2e-16) for name, y in simulate(rows).items()}

    again = inbounds.fit(
        designs(1_000), simulate=by_batch, rules=RULES, base=plain, max_queries=120, progress=False
    )
    assert again.predict(designs(50, 1)).equals(fitted[0].predict(designs(50, 1)))


def test_the_report_covers_the_outputs(fitted):
    held_out = designs(600, 1)
    report = fitted[0].evaluate(held_out[passes(held_out)], simulate=simulate, n=300)
    before, after = report.rule_failures["stress <= 1.4"]
    assert after <= 3 < 100 < before
    assert report.predictions["mass"]["error"] < 0.01
    assert "The limits that bind" in str(report)
    assert "Predicted against simulated" in report.to_html()
    assert passes(fitted[0].sample(50, simulate=simulate, screen=False)).all()


def test_a_critic_of_outputs_is_saved_and_exported(plain, tmp_path, brief):
    def rough(rows):
        steps = np.floor(rows.a * 4) * np.sign(rows.b - 1.5) + 3 * (rows.c > 1.3)
        return {
            "steps": steps + rows.b / 9,
            "gap": np.where(rows.kind == "x", -1, np.where(rows.a > 1.9, np.nan, rows.c)),
        }

    rules = ["steps >= -3.5", "gap >= 1.2 or gap == -1 or b > 1.8"]
    model = inbounds.fit(
        designs(1_000),
        simulate=rough,
        rules=rules,
        base=plain,
        max_queries=320,
        progress=False,
        batch=120,
    )
    rows = model.sample(1_000, 0)
    solved = rows.assign(**rough(rows))
    assert (
        solved.eval(" and ".join(f"({rule})" for rule in rules)) & solved.gap.notna()
    ).mean() > 0.97
    assert 0.4 < (rows.kind == "x").mean() < 0.7
    assert model._sampler.surrogate.config["with_trees"] == [0]
    model.save(tmp_path / "m")
    assert inbounds.load(tmp_path / "m").sample(1_000, 0).equals(rows)
    model.export(tmp_path / "m.onnx")
    noise = torch.randn(200, 5, generator=torch.Generator().manual_seed(0)).numpy()
    values, keep = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, {"noise": noise})
    assert (keep == model._sampler.kept(values, screen=True)).mean() > 0.99
    assert 0.3 < keep.mean() < 0.9


def test_a_changed_limit_reuses_every_call(plain, tmp_path):
    simulator, rules = Counted(simulate), ["stress <= 1.5", "mass <= 3.8"]
    fit = partial(
        inbounds.fit,
        designs(1_000),
        simulate=simulator,
        base=plain,
        run_dir=tmp_path,
        progress=False,
    )
    first = fit(rules=RULES, max_queries=120)
    second = fit(rules=rules, max_queries=150)
    assert second.queries == simulator.rows
    # Beside its certificate, it pays to recheck two rows and for a larger sample of examples.
    assert 2 <= second.queries - first.queries - second.certificate.count <= 4
    assert second.certificate.risk < first.certificate.risk
    assert passes(second.sample(1_000, 0), rules).mean() > 0.99


def test_a_folder_takes_solver_noise_but_not_another_simulator(plain, tmp_path):
    world, rng = tmp_path / "gain", np.random.default_rng(0)

    def noisy(rows):
        return {"stress": float(world.read_text()) * rows.a + rng.normal(0, 0.002, len(rows))}

    fit = partial(
        tiny_fit,
        designs(99),
        simulate=noisy,
        rules="stress < 1.8",
        method="fm",
        max_queries=60,
        base=plain,
    )
    world.write_text("1")
    assert fit(run_dir=tmp_path / "run").certificate == fit(run_dir=tmp_path / "run").certificate
    world.write_text("1.3")
    with pytest.raises(inbounds.InboundsError, match="gives another answer"):
        fit(run_dir=tmp_path / "run", max_queries=80)


def test_earlier_results_leave_only_the_certificate_to_pay_for(plain):
    data, simulator = designs(400).assign(**simulate(designs(400))), Counted(simulate)
    fit = partial(
        inbounds.fit, data, rules=RULES, outputs=["stress", "mass"], base=plain, progress=False
    )
    model = fit(simulate=simulator, max_queries=100)
    assert simulator.rows == model.certificate.count == 100
    assert passes(model.sample(1_000, 0)).mean() > 0.99
    assert (fit().status, fit().certificate) == ("uncertified", None)


def test_a_learned_distance_presses_the_flow(plain):
    settings = inbounds.Settings(constraint_steps=120)
    model = inbounds.fit(
        designs(1_000),
        simulate=simulate,
        rules="stress <= 1.9",
        method="fm-dd",
        base=plain,
        max_queries=60,
        settings=settings,
        progress=False,
    )
    before, after = (
        1 - passes(each.sample(3_000, 0), ["stress <= 1.9"]).mean() for each in (plain, model)
    )
    assert after < before / 2
    assert "learned" in model.summary() and "screen" not in model.summary()


def test_the_flow_moves_when_few_examples_pass(plain):
    rules, settings = ["stress <= 0.7"], inbounds.Settings(constraint_steps=200)
    model = inbounds.fit(
        designs(1_000),
        simulate=simulate,
        rules=rules,
        base=plain,
        max_queries=100,
        settings=settings,
        progress=False,
    )
    assert passes(plain.sample(2_000, 0), rules).mean() < 0.06
    assert passes(model.sample(2_000, 0, screen=False), rules).mean() > 0.5
    assert passes(model.sample(2_000, 0), rules).mean() > 0.97


@pytest.mark.parametrize(
    ("answer", "rules", "cause"),
    [
        (lambda rows: {f"out{len(rows)}": rows.a, "s": rows.a}, "s < 2", "in some calls only"),
        (lambda rows: {"s": rows.kind}, "s < 2", "not a number"),
        (lambda rows: {"s": rows.a, "b": rows.a}, "s < 2", "also a column"),
        (lambda rows: {"stress": rows.a}, "stres < 2", "Did you mean 'stress'"),
        (lambda rows: {"s": rows.a}, "a < 2", "No rule names an output"),
        (lambda rows: rows.a < 2, "s < 2", "yes/no checker as valid="),
        (lambda rows: {"s": [1.0] * 99}, "s < 2", "one row each"),
        (lambda rows: {"s": rows.a * np.nan}, "s < 2", "solver failed on nearly all"),
        (simulate, "mass < -50", "seems able to meet(.|\n)*mass < -50"),
    ],
)
def test_a_bad_simulator_or_rule_names_its_cause(plain, answer, rules, cause):
    simulator = Counted(answer)
    with pytest.raises(inbounds.InboundsError, match=cause):
        tiny_fit(designs(99), simulate=simulator, rules=rules, base=plain, max_queries=800)
    assert simulator.rows <= 250


def test_every_form_of_simulator_gives_the_same_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    designs(60).to_csv("d.csv", index=False)
    (tmp_path / "sim.py").write_text(
        "import csv, sys\n"
        "def one(row): return {'s': float(row['a']) * 2} if float(row['b']) < 1.9 else None\n"
        "def many(rows): return {'s': (rows.a * 2).where(rows.b < 1.9)}\n"
        "if __name__ == '__main__':\n"
        "    print('s')\n"
        "    for row in csv.DictReader(sys.stdin): print((one(row) or {'s': ''})['s'])\n"
    )
    forms = [
        ["--simulate", "sim.py:many", "--workers", 0],
        ["--simulate", "sim.py:one", "--per-row"],
        ["--simulate-cmd", f"{sys.executable} sim.py"],
    ]
    flags = [
        "--rule",
        "s < 3",
        "--method",
        "fm",
        "--max-queries",
        100,
        "-o",
        "m",
        "--json",
        *TINY_FLAGS,
    ]
    found = [json.loads(cli("fit", "d.csv", *form, *flags).stdout)["certificate"] for form in forms]
    assert found[0] == found[1] == found[2]
    assert 0 < found[0]["failures"] < found[0]["count"]


@needs_data
@pytest.mark.skipif(not shutil.which("xfoil"), reason="needs xfoil on PATH")
def test_the_xfoil_example_finds_airfoils(tmp_path):
    table = pd.read_csv(DATA / "airfoils" / "airfoils.csv")[::8]
    results = "lift,moment,drag,lift_to_drag,thickness,rear_spar,thinnest"
    table.to_csv(tmp_path / "a.csv", index=False)
    command = f'"{sys.executable}" "{ROOT / "examples" / "xfoil.py"}"'
    flags = [
        "--drop",
        "name",
        "--outputs",
        results,
        "--rules",
        ROOT / "examples" / "usual.rules",
        "--simulate-cmd",
        command,
    ]
    cli(
        "find",
        tmp_path / "a.csv",
        "-n",
        4,
        *flags,
        "--max-queries",
        30,
        "-o",
        tmp_path / "new.csv",
        *TINY_FLAGS,
    )
    found = pd.read_csv(tmp_path / "new.csv")
    assert ((found.lift_to_drag >= 85) & (found.thickness >= 0.09)).sum() == 4

"""`calibrate`: the fit, its intervals, what it says of them, and the forms of measurements."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import inbounds
from benchmarks.problems.regressions import Regression
from inbounds import InboundsError, Range, Space, Study
from inbounds.search.models.residual_model import ResidualModel
from tests.helpers import Counted, cli

SPACE = Space({"top": (3.0, 8.0), "tau": (0.5, 3.0)})
TIMES = np.linspace(0, 6, 31)
NOISE = np.random.default_rng(0).normal(0, 0.02, 31)


def charging(top, tau, load=1):
    return top * -np.expm1(-TIMES / (tau * load))


def simulate(rows):
    loads = rows["load"] if "load" in rows else np.ones(len(rows))
    volts = list(map(charging, rows.top, rows.tau, loads))
    return {"volts": pd.DataFrame(volts, columns=pd.Index(TIMES, name="time")), "heat": rows.top**2}


MEASURED = pd.Series(charging(5, 1.2) + NOISE, TIMES)


def study(space=SPACE, **options):
    return Study(space, **{"simulate": simulate, "progress": False} | options)


def exact(residuals, start=(5, 1.2)):
    found = optimize.least_squares(residuals, start)
    return found.x, np.linalg.inv(found.jac.T @ found.jac), 2 * found.cost


@pytest.fixture(scope="module")
def fitted():
    return study().calibrate({"volts": MEASURED})


def test_it_gives_the_least_squares_fit_and_its_linearised_intervals(fitted):
    values, inverse, least = exact(lambda b: charging(*b) - MEASURED.to_numpy())
    stds = np.sqrt(inverse.diagonal() * least / 29)
    table = fitted.parameters
    assert (list(table.index), list(table)) == (["top", "tau"], ["value", "std", "low", "high"])
    assert (abs(table.value - values) < 0.15 * stds).all()
    assert table["std"].tolist() == pytest.approx(stds, rel=0.02)
    assert (table.high - table.value).tolist() == pytest.approx(stats.t(29).ppf(0.975) * stds, 0.02)
    assert fitted.correlation.top.tau == pytest.approx(
        inverse[0, 1] / np.sqrt(inverse.diagonal().prod()), abs=0.01
    )
    assert fitted.rows.iloc[0].tolist() == table.value.tolist()
    assert np.allclose(fitted.residuals.residual, charging(*table.value) - MEASURED)
    assert fitted.aims.iloc[0, 0] == pytest.approx(least, rel=1e-3)
    assert fitted.aims.iloc[:, 0].is_monotonic_increasing
    assert fitted.settled
    assert fitted.spent <= 12
    assert fitted.to_dict()["cautions"] == []


def test_curves_and_numbers_are_fitted_together_over_cases_with_known_errors():
    table = pd.concat(
        pd.DataFrame({"load": load, "time": TIMES, "volts": charging(5, 1.2, load) + NOISE[::sign]})
        for load, sign in ((1.0, 1), (2.0, -1))
    )
    measured = {"volts": table, "heat": pd.DataFrame({"load": [2.0], "heat": [25.1]})}
    own = study(cases={"load": [1.0, 2.0]})
    found = own.calibrate(measured, errors={"volts": 0.02, "heat": "0.1%"})

    def residuals(b):
        volts = np.append(charging(*b), charging(*b, 2)) - table.volts
        return np.append(volts / 0.02, (b[0] ** 2 - 25.1) / 0.0251)

    values, inverse, _ = exact(residuals)
    assert (abs(found.parameters.value - values) < 0.15 * np.sqrt(inverse.diagonal())).all()
    assert found.parameters["std"].tolist() == pytest.approx(np.sqrt(inverse.diagonal()), rel=0.03)
    assert found.residuals.groupby(["output", "load"]).size().tolist() == [1, 31, 31]


@pytest.mark.parametrize("rule", ["heat <= 24", "top ** 2 <= 24"])
def test_a_rule_holds_the_fit_back(rule):
    found = study(rules=rule).calibrate({"volts": MEASURED}, calls=25)
    tau = exact(lambda b: charging(24**0.5, b[0]) - MEASURED.to_numpy(), [1])[0]
    assert found.parameters.value.tolist() == pytest.approx([24**0.5, *tau], rel=0.003)
    assert (found.rows.top**2 <= 24).all()
    assert "Held back by a rule" in str(found)


def test_it_says_what_is_wrong_with_a_fit():
    narrow = study(Space({"top": (3.0, 4.8), "tau": (0.5, 3.0)})).calibrate(
        {"volts": MEASURED}, calls=14
    )
    assert "At the edge of its range: top" in str(narrow)
    assert "The residuals of volts have a pattern" in str(narrow)
    assert "exceed the stated errors" in str(
        study().calibrate({"volts": MEASURED}, errors={"volts": 0.005}, calls=14)
    )
    space = Space({"r": (0.5, 2.0), "c": (0.5, 2.0), "top": (3.0, 8.0), "idle": (0.0, 1.0)})
    found = study(
        space, simulate=lambda rows: simulate(rows.assign(tau=rows.r * rows.c))
    ).calibrate({"volts": MEASURED})
    assert "cannot be told apart" in str(found)
    assert "r and c have a correlation of -" in str(found)
    assert "do not determine r, c, idle" in str(found)
    assert found.parameters.value.top == pytest.approx(5, abs=0.03)


def test_if_the_calls_run_out_the_intervals_are_unknown_and_it_goes_on_later(tmp_path, fitted):
    counted = Counted(simulate)
    early = study(simulate=counted, run_dir=tmp_path).calibrate({"volts": MEASURED}, calls=4)
    assert early.parameters[["std", "low", "high"]].isna().all(axis=None)
    assert early.correlation.isna().all(axis=None)
    assert "calls ran out" in str(early)
    later = study(simulate=counted, run_dir=tmp_path).calibrate({"volts": MEASURED}, calls=40)
    pd.testing.assert_frame_equal(later.parameters, fitted.parameters)
    assert counted.rows == later.queries <= fitted.spent + 3  # which test the simulator


def test_it_starts_again_when_a_fit_is_poor():
    def ringing(rows):
        return {"y": pd.DataFrame(np.sin(np.outer(rows.omega, TIMES)), columns=TIMES)}

    found = study(Space({"omega": (1.0, 9.0)}), simulate=ringing).calibrate(
        {"y": pd.Series(np.sin(2.2 * TIMES) + NOISE, TIMES)}, calls=60
    )
    assert found.parameters.value.omega == pytest.approx(2.2, abs=0.005)


def test_failures_steps_and_fixed_columns(fitted):
    def fragile(rows):
        return simulate(rows) | {"heat": np.where(rows.top > 5.4, np.nan, 1)}

    space = Space({"top": (3.0, 8.0), "tau": Range(0.5, 3.0, step=0.01), "kind": ["x", "y"]})
    with pytest.raises(InboundsError, match="'kind' is none"):
        study(space).calibrate({"volts": MEASURED})
    found = study(space, simulate=fragile).calibrate({"volts": MEASURED}, given={"kind": "y"})
    assert found.parameters.value.tolist()[1:] == [1.2, "y"]
    assert found.parameters["std"].tolist() == pytest.approx(
        [*fitted.parameters["std"], 0], rel=0.1
    )


def test_a_laboratory_can_run_the_simulator(tmp_path, fitted):
    own = Study(SPACE, ask=True, run_dir=tmp_path, progress=False)
    while (found := own.calibrate({"volts": MEASURED})).status == "waiting":
        volts = simulate(found.asked)["volts"]
        own.tell(
            found.asked.assign(volts=np.fromiter((row for _, row in volts.iterrows()), object))
        )
    assert np.allclose(found.parameters, fitted.parameters, rtol=0.02)


@pytest.mark.parametrize(
    ("measured", "errors", "message"),
    [
        ({"volt": MEASURED}, None, "'volt' was measured, but there is no such output"),
        ({"volts": MEASURED.set_axis(1_000 * TIMES)}, None, "stops short of 6000. Are the units"),
        ({"volts": [1, 2, 3]}, None, "measured as a list"),
        ({"volts": 4.0}, None, "need a column for its axis"),
        ({"heat": MEASURED}, None, "heat is simulated as a number"),
        (
            {"volts": MEASURED.replace(MEASURED[0], "overload")},
            None,
            "'overload', which is no finite",
        ),
        ({"volts": MEASURED}, {"volts": 0}, "must be above 0"),
        ({"volts": MEASURED}, {"volt": 1}, "was not measured"),
        ([1, 2], None, "takes a dict of measurements"),
    ],
)
def test_measurements_that_cannot_be_used_are_named_within_a_few_calls(measured, errors, message):
    counted = Counted(simulate)
    with pytest.raises(InboundsError, match=message):
        study(simulate=counted).calibrate(measured, errors=errors)
    assert counted.rows <= 3


def test_the_command_reads_a_laboratorys_file_and_makes_a_page(tmp_path, fitted):
    lines = [f"{t:.1f};{y:.12f};ok".replace(".", ",") for t, y in MEASURED.items()]
    (tmp_path / "scope.csv").write_text(
        "\n".join(["Bench 2;;", "", "Time (s);Volts (V);Remark", *lines]), "cp1252"
    )
    (tmp_path / "study.toml").write_text(
        'simulate = "tests.test_calibrate:simulate"\nmeasured = "scope.csv"\nrun_dir = "run"\n'
        "[space]\ntop = { low = 3.0, high = 8.0 }\ntau = { low = 0.5, high = 3.0 }\n"
    )
    files = [
        "-o",
        tmp_path / "o.csv",
        "--page",
        tmp_path / "p.html",
        "--residuals",
        tmp_path / "r.csv",
    ]
    figures = json.loads(cli("calibrate", tmp_path / "study.toml", *files, "--json").stdout)
    assert figures["parameters"]["tau"] == pytest.approx(
        fitted.parameters.loc["tau"].to_dict(), 0.01
    )
    assert np.allclose(pd.read_csv(tmp_path / "r.csv").measured, MEASURED)
    assert "simulated less measured volts" in (tmp_path / "p.html").read_text()
    assert (
        "would be overwritten"
        in cli("calibrate", tmp_path / "study.toml", "-o", tmp_path / "scope.csv", code=1).stderr
    )


def test_the_residual_model_interpolates_and_has_its_own_slopes():
    rng = np.random.default_rng(0)
    x, new = rng.uniform(size=(9, 2)), np.array([0.4, 0.6])
    model = ResidualModel(x, np.exp(np.outer(x[:, 0], TIMES / 6)) * x[:, 1:])
    assert model.predict(new)[0][:-1] == pytest.approx(0.6 * np.exp(0.4 * TIMES / 6), abs=0.03)
    differences = optimize.approx_fprime(new, lambda u: model.predict(u)[0], 1e-5)
    assert model.predict(new)[1] == pytest.approx(differences, abs=2e-3)
    logs = np.array([0.1, -0.3, 0.5, -6])
    assert model._cost(logs)[1] == pytest.approx(
        optimize.approx_fprime(logs, lambda z: model._cost(z)[0], 1e-6), abs=1e-3
    )


def test_it_is_a_function_too():
    found = inbounds.calibrate(
        SPACE, {"heat": 25.0}, simulate=simulate, given={"tau": 1}, progress=False
    )
    assert found.parameters.value.top == pytest.approx(5, abs=1e-3)
    assert "too few measurements" in str(found)


def on_times(function, space, measured, **options):
    def curve(rows):
        return {"y": pd.DataFrame([function(*row) for row in rows.to_numpy()], columns=TIMES)}

    return study(Space(space), simulate=curve).calibrate(
        {"y": pd.Series(measured, TIMES)}, **options
    )


def test_a_large_offset_does_not_end_the_fit():
    found = on_times(
        lambda a: 101_325 + a * np.sin(TIMES), {"a": (0, 1)}, 101_325 + 0.9 * np.sin(TIMES)
    )
    assert found.parameters.value.a == pytest.approx(0.9, abs=1e-4)
    assert found.settled
    assert found.spent < 8


def test_a_fit_that_failures_block_has_not_converged():
    def fragile(a):
        return a * TIMES * (np.nan if 0.68 < a < 0.72 else 1)

    found = on_times(fragile, {"a": (0, 1)}, 0.7 * TIMES + NOISE)
    assert found.parameters.value.a == pytest.approx(0.7, abs=0.03)
    assert not found.settled


def test_a_product_of_parameters_is_not_determined_even_by_exact_data():
    found = on_times(lambda a, b: a * b * TIMES, {"a": (1, 3), "b": (1, 3)}, 5 * TIMES)
    assert "do not determine a, b" in str(found)


def test_a_lone_number_takes_the_relative_error_of_the_curve():
    space = Space({"top": (3.0, 8.0), "tau": (0.5, 3.0), "density": (1.0, 3.0)})
    own = study(space, simulate=lambda rows: simulate(rows) | {"mass": 2 * rows.density})
    found = own.calibrate({"volts": MEASURED, "mass": 4.4}, errors={"volts": 0.02})
    share = 0.02 / np.sqrt(np.square(MEASURED).mean())
    assert found.parameters["std"].density == pytest.approx(2.2 * share, rel=0.01)


def test_a_rule_on_a_curve_and_one_on_a_column_are_named_as_holding_it_back():
    for rule in ("volts <= 4.9", "tau >= 1.3"):
        told = str(study(rules=rule).calibrate({"volts": MEASURED}, calls=16))
        assert f"The fit touches {rule}" in told
        assert "edge of its range" not in told


def test_errors_follow_their_index_and_a_forgotten_column_is_named():
    errors = pd.Series(np.linspace(0.005, 0.05, 31), TIMES)
    table = pd.DataFrame({"time": TIMES, "volts": MEASURED.to_numpy(), "degrees": 20})
    found = study().calibrate(table, errors={"volts": errors[::-1]}, calls=3)
    assert found.residuals["std"].tolist() == errors.tolist()
    assert "passed over. degrees" in str(found)
    with pytest.raises(InboundsError, match="no column 'Tau'"):
        study().calibrate(table, given={"Tau": 1})


def test_restarts_end_once_they_have_found_the_same_fit():
    task = Regression.named("BoxBOD")
    space = Space({f"b{i}": tuple(ends) for i, ends in enumerate(task.ranges(1))})
    assert (
        study(space, simulate=task.simulate)
        .calibrate({"y": pd.Series(task.y, task.x)}, calls=99)
        .spent
        < 25
    )

"""What a solver is given, and what is read from it."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from inbounds import CheckerError, InboundsError, Range, Solver, Space, Study
from inbounds.running.solver.messages import known_failure
from inbounds.running.solver.numbers import Ambiguous, Missing, number, number_text
from inbounds.running.solver.outputs import Output
from tests.helpers import ROOT, cli

Y = r"^y\s*=\s*(\S+)"
DIGITS = r"y = ([\d.]+)"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def echo(deck, space, rules="y <= 100", solver=None, **options):
    """A study whose solver prints its deck."""
    Path("deck.txt").write_text(deck)
    solver = Solver("cat deck.txt", "deck.txt", {"y": Y}, folder="calls", **solver or {})
    return Study(Space(space), simulate=solver, rules=rules, progress=False, **options)


@given(st.floats(-1e300, 1e300))
def test_a_number_fits_in_twenty_characters_and_is_written_the_same_way_again(value):
    text = number_text(value)
    assert len(text) <= 20
    assert float(text) == pytest.approx(value, rel=1e-12, abs=0)
    assert float(number_text(float(text))) == float(text)
    assert text == repr(value) or len(repr(value)) > 20


@given(st.floats(allow_nan=False))
def test_fortrans_exponents_are_read(value):
    assert number(f"{value:.17E}".replace("E", "D")) == value


@pytest.mark.parametrize(
    ("pattern", "text", "value"),
    [
        (r"^gain (\S+)$", "gain 1\r\ngain 2.5\r\n", 2.5),
        (Y, "y = 9\ry = 3\ry = 1", 1),
        (Y, "y = 9\r\r\ny = 1\r\r\n", 1),
        (Y, "y =\n 9\ny =\n 4 5\n", 4),
        (Y, "y = 3.2k", 3_200),
        (Y, "y = 4.7µ", 4.7e-6),
        (Y, "y = 4.7μ", 4.7e-6),
        (Y, "y = 2.2meg", 2.2e6),
        (Y, "y = 4.7m", 4.7e-3),
        (Y, "y = 1.5-3", 1.5e-3),
        (Y, "y = 1.5-103,", 1.5e-103),
        (DIGITS, "y = 1.5e-3", 1.5e-3),
        (DIGITS, "y = 1.5-3", 1.5e-3),
        (DIGITS, "y = 3.2k", 3_200),
        (DIGITS, "y = 12mm", 12),
        (DIGITS, "y = 1.234-5.678", 1.234),
        (DIGITS, "y = 12.5.", 12.5),
        (DIGITS, "y = 2\nLimits used: y = yield/1.5\n********\n", 2),
        (Y, "y = \x1b[1;32m2.5\x1b[0m", 2.5),
        (r"([\d.]+) MPa", "1.5E+02 MPa", 150),
        (r"(-?[\d.]+) s$", "t = 1.5e-05 s", 1.5e-5),
        (r"y.*(\d+)", "y is 125", 125),
        (r"y = (\d{1,3}\.\d+)", "y = 1.234e-05", 1.234e-5),
        (r"y = ([\d.]+).*", "y = 1.5e-3 V", 1.5e-3),
        (r"y = ([\d.]+)e-3", "y = 1.5e-3", 1.5),
        (r"^\d+,(\d+)", "1,2,3", 2),
        (r"y.*?([\d.]+)", "y: -2.5", -2.5),
        (r"y = (\S+)m", "y = 12m", 12),
        (r"y = (\S+) mm", "y = 2 mm\ny = 7 kg", 2),
        (r"stress\s*([\d.]+)", "stress 4\nstress analysis is complete\n", 4),
        (r"x=(.{4})", "x=12345678", 1_234),
        (r"\d+", "1 then 22", 22),
        ({"column": "b"}, "a; b\n1; 2\n3; 4\n\n", 4),
        ({"column": "b"}, "b\r2\r4\r", 4),
        ({"json": "$.a[-1].b"}, '{"a": [{"b": 1}, {"b": "2D1"}]}', 20),
    ],
)
def test_outputs_are_read(pattern, text, value):
    assert Output.of("y", pattern).read(text) == value


@pytest.mark.parametrize(
    ("pattern", "text"),
    [
        (Y, "y = nan"),
        (Y, "y = 9\ny =\n3 warnings"),
        (Y, "y = 9\ny =\n3"),
        (Y, "y =\n3 warnings"),
        (Y, "y = 9\ny ="),
        (Y, "y = 1.#QNAN"),
        (Y, "y = 1.5E"),
        (DIGITS, "y = 1.0\ny = nan"),
        (DIGITS, "y = 1.0\ny = -3"),
        (DIGITS, "y = 1.0\ny = *****"),
        (DIGITS, "y = 1.0\ny = diverged"),
        (r"y = (\S+) mm", "y = 2 mm\ny =\n"),
        (r"stress\s*([\d.]+)", "stress 4\nstress NaN\n"),
        (r"y = (\S+) mm", "y = 2 mm\ny = NaN\n"),
        (r"y\ =\ ([\d.]+)", "y = 2.5\ny = nan\n"),
        (r"y = ([-\d.]+)", "y = -1.#IND"),
        (r"res=[\d.e+-]+ y=([\d.]+)", "res=1e-2 y=3\nres=NaN y=NaN\n"),
        (r"^ +\d+ +[\d.]+ +([\d.]+)", "  1  0.5 3\n  2  NaN NaN\n"),
        (r"iter \d+ [\d.]+ ([\d.]+)", "iter 1 2. 3.\niter 2 ******* *******\n"),
        (r"^\s+\d+\s+([\d.]+)$", "  1  3.5\n  2  \n"),
        (r"^([\d.]+)$", "4\nnan\n"),
        (r"^top\s*=\s*(\S+)", "top = 3\n meas tran top max v(a) from=2 to=3 failed!\n"),
        ({"column": "b"}, "a,b\n1"),
        ({"column": "b"}, "b\n1\n\n"),
        ({"column": "b"}, 'b\n1\n""\n'),
        ({"column": "b"}, "a\tb\n1\t2\n3\t\n"),
        ({"json": "a"}, '{"a": null}'),
    ],
)
def test_a_bad_last_result_never_falls_back_on_an_earlier_one(pattern, text):
    with pytest.raises(Missing):
        Output.of("y", pattern).read(text)


@pytest.mark.parametrize("text", ["3.2M", "300K", "12mm", "0.25m", "1,5", "1,234.5", "40%"])
def test_what_could_mean_two_numbers_is_ambiguous(text):
    with pytest.raises(Ambiguous):
        number(text)
    if "," in text:
        with pytest.raises(Ambiguous):
            Output.of("y", DIGITS).read(f"y = {text}")


@given(st.text(r"y =\s*+?.()[]^$|-19:", max_size=12), st.text("y =19.-e\n\rnak", max_size=30))
def test_any_pattern_on_any_log_gives_a_number_or_a_cause(pattern, text):
    with warnings.catch_warnings(action="ignore"):
        try:
            value = Output.of("y", pattern).read(text)
        except (InboundsError, Missing, Ambiguous) as error:
            value = len(str(error))
    assert not np.isnan(value)


def test_an_ambiguous_output_stops_the_run_and_fails_no_design():
    study = echo("y = {{x}}M", {"x": (1.0, 2.0)})
    with pytest.raises(CheckerError, match=r"'M' could be a scale or a unit"):
        study.find(2)
    assert study.trials.passes.isna().all()


@pytest.mark.parametrize(
    ("log", "fails"),
    [
        ("doAnalyses: TRAN:  Timestep too small\ntran simulation(s) aborted", True),
        (" *ERROR in e_c3d: nonpositive jacobian", True),
        (" *WARNING in gen3dnor: no *ERROR here", False),
        ("   a = 14.000   CL = 1.2\n VISCAL:  Convergence failed\n   a = 15.000   CL = 1.3", True),
        ("   a = 14.000   CL = 1.2\n VISCAL:  Convergence failed\n   a = 14.000   CL = 1.3", False),
        (" MRCHDU: Convergence failed at  71  side 1\n   a =  4.000   CL = 0.7", False),
    ],
)
def test_the_messages_of_known_solvers(log, fails):
    assert bool(known_failure(log)) == fails


@pytest.mark.parametrize("stream", ["", ">&2"])
def test_fails_on_is_looked_for_in_both_logs(stream):
    Path("run.sh").write_text(f"echo y = 1; echo it did not converge {stream}")
    solver = Solver("sh run.sh", outputs={"y": Y}, fails_on="did not converge", folder="calls")
    assert "says 'it did not converge'" in solver.solve({}).failure.message
    assert Solver("sh run.sh", outputs={"y": Y}, folder="calls").solve({}).outputs == {"y": 1}


def test_check_shows_the_ends_of_both_logs():
    Path("run.sh").write_text("echo y = $2; echo a note >&2")
    Path("study.toml").write_text(
        'rules = ["y <= 5"]\n[space]\nangle = { low = 1, high = 2 }\n[uncertain]\nn = "poisson(4)"\n'
        f"[solver]\ncommand = 'sh run.sh -angle {{{{angle}}}} -e {{{{n}}}}'\noutputs = {{ y = '{Y}' }}"
    )
    shown = cli("check", "study.toml").stdout
    assert "--- inbounds-stdout.log\ny = 1." in shown
    assert "--- inbounds-stderr.log\na note" in shown
    assert "n 99.7 % from 0 to 11 in steps, median 4" in shown
    assert ", n = 4\n" in shown


@pytest.mark.parametrize(
    "command",
    ["sh -c {{x}}", "bash -ec {{x}}", "env python3 -u -c {{x}}", "bash -o errexit -c {{x}}"],
)
def test_a_value_is_never_run_as_code(command):
    with pytest.raises(InboundsError, match="run as code"):
        Solver(command, outputs={"y": Y})


@pytest.mark.parametrize("placeholder", ["{{x}}", "{{x:.5e}}"])
def test_the_value_that_is_stored_is_the_one_that_was_written(brief, placeholder):
    study = echo(f"y = {placeholder}", {"x": (-2e-5, -1e-5)}, "y >= -1.5e-5")
    study.check({"x": -1.2345678901234567e-05})
    study.optimize(minimize="x", calls=8)
    study.repair({"x": -1.9876543210987654e-05}, calls=3)
    study.find(14)
    assert study.trials.x.tolist() == study.trials.y.tolist()


def test_a_format_may_not_round_a_build_a_case_or_a_users_design():
    wall = {"wall": Range(1, 3, step=0.1)}
    study = echo("y = {{wall:.1f}}", wall, "y >= 2", tolerances={"wall": 0.03})
    with pytest.raises(CheckerError, match="hides the scatter of a build"):
        study.reliability({"wall": 2.0}, verify=100)
    with pytest.raises(CheckerError, match=r"rounds 1\.96 to 2,"):
        study.repair({"wall": 1.96})
    with pytest.raises(CheckerError, match=r"rounds 2\.5 to 2,"):
        echo("y = {{wall}} {{load:.0f}}", wall, cases={"load": [1.0, 2.5]}).find(1)
    assert not len(study.trials)

    study = echo("y = {{wall:.4f}}", wall, "y >= 2", tolerances={"wall": 0.03})
    assert 10 <= study.reliability({"wall": 2.0}, verify=40).passed[0] <= 30
    assert study.trials.wall.tolist() == study.trials.y.tolist()


def test_a_build_that_is_told_back_rounded_is_refused():
    space = Space({"wall": Range(1, 3, step=0.1)})
    options = {"rules": "y >= 2", "tolerances": {"wall": 0.03}, "run_dir": "run", "ask": True}
    study = Study(space, progress=False, **options)
    with pytest.warns(UserWarning, match="not been run"):
        study.reliability({"wall": 2.0}, verify=8)
    asked = study.asked
    with pytest.warns(UserWarning, match="8 of the told rows"):
        notes = study.tell(asked.assign(wall=asked.wall.round(1), y=2.0))
    assert "rounding hides its scatter" in notes[-1]
    study.tell(asked.assign(y=asked.wall))
    assert study.reliability({"wall": 2.0}, verify=8).passed[0] == (asked.wall >= 2).sum() < 8


ROD = """*NODE, NSET=ALL
1, 0, 0, 0
2, 1, 0, 0
*ELEMENT, TYPE=T3D2, ELSET=ROD
1, 1, 2
*MATERIAL, NAME=STEEL
*ELASTIC
2.1e11, 0.0
*SOLID SECTION, ELSET=ROD, MATERIAL=STEEL
{{area}}
*BOUNDARY
1, 1, 3
2, 2, 3
*STEP
*STATIC
*CLOAD
2, 1, 10
*NODE PRINT, NSET=ALL
U
*END STEP
"""


@needs("ccx")
def test_calculix_reads_the_whole_number():
    Path("rod.inp").write_text(ROD)
    outputs = {"stretch": {"file": "rod.dat", "regex": r"^\s+2\s+(\S+)"}}
    found = Solver("ccx rod", "rod.inp", outputs)(pd.DataFrame({"area": [3.141592653589793e-06]}))
    assert found.stretch[0] == pytest.approx(10 / 2.1e11 / 3.141592653589793e-06, rel=1e-3)


RAMP = """ramp
V1 a 0 PWL(0 0 1m {{volts}})
R1 a 0 1k
B1 b 0 V=sqrt(0.5m-time)
R2 b 0 1k
.control
tran 1u 1m
meas tran top max v(a)
quit 0
.endc
.end
"""


@needs("ngspice")
def test_a_transient_that_ngspice_aborts_is_no_pass():
    Path("ramp.cir").write_text(RAMP)
    solver = Solver("ngspice -b ramp.cir", "ramp.cir", {"top": r"^top\s*=\s*(\S+)"}, folder="calls")
    study = Study(Space({"volts": (1.0, 10.0)}), simulate=solver, rules="top <= 6", progress=False)
    with pytest.warns(UserWarning, match="A call failed"):
        checked = study.check({"volts": 10})
    assert not checked.passes[0]
    assert checked.failure[0].startswith("reported an error: inbounds-stderr.log says")


@needs("xfoil")
def test_a_point_at_which_xfoil_gives_up_is_no_result():
    deck = (ROOT / "examples" / "solvers" / "xfoil" / "polar.in").read_text()
    Path("polar.in").write_text(deck.replace("ITER 150", "ITER 2"))
    solver = Solver(
        "xfoil < polar.in", "polar.in", {"lift": r"CL =\s*(\S+)"}, statuses=[0, -8], folder="calls"
    )
    solved = solver.solve({"camber": 2, "position": 4, "thickness": 12, "alpha": 8})
    assert "VISCAL:  Convergence failed" in solved.failure.message

import json
import shutil
import sys
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import inbounds
from inbounds import Checker, CheckerError, InboundsError, InboundsWarning, Solver, Space, Study
from inbounds.cli import main
from inbounds.running.solver.template import Template
from tests.helpers import ROOT

PYTHON = f'"{sys.executable}" -I -S'
BOX = Space({"w": (1.0, 10.0), "h": (1.0, 10.0)})
OUTPUTS = {"stress": r"stress\s*=\s*(\S+)", "mass": {"file": "out.json", "json": "totals.mass[0]"}}
BEAM = """
import json, subprocess, sys, time
w, h = map(float, open("beam.inp").read().split())
if w == 2: sys.exit("no convergence")
if w == 3:
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"], start_new_session=True)
    print(child.pid, flush=True)
    time.sleep(60)
sys.stdout.buffer.write(b"\\xff\\xfd stress = 0\\n")
print("stress =", "*****" if w == 4 else f"{600 / w / h**2:.15E}".replace("E", "D"))
json.dump({"totals": {"mass": [w * h]}}, open("out.json", "w"))
"""
STUDY = f"""
rules = ["stress <= 5"]
minimize = "mass"
run_dir = "run"
calls = 7

[space]
w = {{ low = 5.0, high = 10.0 }}
h = {{ low = 1.0, high = 10.0 }}

[solver]
command = '{PYTHON} beam.py'
templates = ["beam.inp"]
outputs = {{ stress = 'stress = (\\S+)', mass = {{ file = "out.json", json = "totals.mass.0" }} }}
"""


@pytest.fixture(autouse=True)
def deck(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("beam.py").write_text(BEAM)
    Path("beam.inp").write_text("{{w}} {{ h }}")
    Path("study.toml").write_text(STUDY)


def solver(**options):
    usual = {"command": f"{PYTHON} beam.py", "templates": "beam.inp", "outputs": OUTPUTS}
    return Solver(**usual | {"folder": "calls"} | options)


def study(simulate, **options):
    return Study(BOX, simulate=simulate, rules="stress <= 5", progress=False, **options)


def run(*words):
    return CliRunner().invoke(main, words)


@given(st.text(st.characters(exclude_characters="\r\n\0")))
def test_a_text_stays_text(text):
    assert Template("", "{{a}}|{{b}}").filled({"a": text, "b": 7}) == f"{text}|7"


def test_calls_are_apart_and_good_folders_are_removed():
    found = study(Checker(solver(), workers=2)).find(4)
    assert found.outputs.stress.tolist() == pytest.approx(600 / found.rows.w / found.rows.h**2)
    assert found.outputs.mass.tolist() == pytest.approx(found.rows.w * found.rows.h)
    assert not list(Path("calls").iterdir())


def test_a_crash_a_hang_and_a_missing_output_are_each_run_twice_and_keep_their_folders():
    asked = study(Checker(solver(), timeout=1))
    with pytest.warns(InboundsWarning) as caught:
        asked.check(pd.DataFrame({"w": [2.0, 3, 4, 5], "h": 9.0}))
    said = [str(each.message) for each in caught]
    for message, cause in zip(
        said, ["status 1", "timeout of 1 s", "'*****', not a number"], strict=True
    ):
        assert cause in message
        assert Path(message.partition("are in ")[2].partition(". Later")[0].rstrip(".")).is_dir()
    assert len(asked.trials) == 7
    kinds = asked.trials.failure.fillna("").str.partition(":")[0].tolist()
    assert kinds == [*kinds[4:], "", "crashed", "timed out", "gave no output"]
    hung = Path(said[1].partition("are in ")[2].rstrip("."))
    child = int((hung / "inbounds-stdout.log").read_text())
    time.sleep(0.2)
    assert not psutil.pid_exists(child) or psutil.Process(child).status() == psutil.STATUS_ZOMBIE


def test_a_solver_that_never_works_does_not_use_up_the_budget():
    asked = study(solver(outputs={"stress": r"strain (\S+)"}))
    with pytest.warns(InboundsWarning), pytest.raises(CheckerError, match="never gave outputs"):
        asked.find(5)
    assert len(asked.trials) == 12


def test_a_file_that_is_edited_during_a_run_stops_it():
    made = solver()
    Path("beam.py").write_text(BEAM.replace("600", "60"))
    with pytest.raises(CheckerError, match=r"beam\.py has changed"):
        study(made).find(1)


def test_a_small_value_of_a_logarithmic_column_keeps_its_digits():
    with pytest.raises(CheckerError, match="another design"):
        Template("", "{{a:f}}").check_placeholders([{"a": 10.0**-power} for power in range(2, 10)])


def test_an_old_output_file_is_never_read():
    Path("out.json").write_text('{"totals": {"mass": [1]}}')
    idle = solver(command=f"{PYTHON} -c pass", outputs={"mass": OUTPUTS["mass"]}, files="out.json")
    assert "was not written" in idle.solve({"w": 5, "h": 5}).failure.message


def test_commands_run_in_turn_and_no_shell_sees_a_value():
    commands = [
        f"{PYTHON} -c 'import sys; print(len(sys.argv[1]))' {{{{name}}}} > length",
        f"{PYTHON} -c 'print(input())' < length",
    ]
    name = "a b; touch x $(touch x) > x"
    assert Solver(commands, outputs={"n": r"\d+"})(pd.DataFrame({"name": [name]})).n[0] == len(name)


@pytest.mark.parametrize("file", ["beam.inp", "beam.py"])
def test_after_an_edit_old_results_are_not_taken(file):
    study(solver(), run_dir="run").check({"w": 5, "h": 9})
    assert study(solver(keep=True), run_dir="run").find(1).spent <= 2
    Path(file).write_text(Path(file).read_text() + "\n")
    with pytest.raises(InboundsError, match="another checker"):
        study(solver(), run_dir="run").find(1)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("{{ww}} {{h}}", {}, "is no column.*'w'"),
        ("{{w}} {{h}} {{w}", {}, "closing brace"),
        ("{{w}} {{h}}", {"files": "."}, "the study itself"),
        ("{{w:.1f}} {{h}}", {}, "another design"),
        ("{{w:5.8f}} {{h}}", {}, "too narrow"),
        ("{{w}} {{h}}", {"command": "no-such-solver beam.inp"}, "is not found"),
        ("{{w}} {{h}}", {"command": "cat a | wc"}, "no shell"),
        ("{{w}} {{h}}", {"command": "cat a >b"}, "no shell"),
        ("{{w}} {{h}}", {"command": "sh -c 'echo {{w}}'"}, "run as code"),
        (
            "{{w}} {{h}}",
            {"command": "cat beam.inp > study.toml", "links": "study.toml"},
            "among the links",
        ),
        ("{{w}} {{h}}", {"outputs": {"stres": "x"}}, "no output of the solver"),
        ("{{w}} {{h}}", {"outputs": {"stress": {"file": "../x", "regex": "x"}}}, "could mix"),
    ],
)
def test_a_mistake_is_an_error_before_the_first_call(text, options, message):
    Path("beam.inp").write_text(text)
    with pytest.raises(InboundsError, match=message):
        study(solver(**options)).find(1)
    assert not Path("calls").exists()


def test_a_study_file_serves_the_commands_from_anywhere_and_flags_override_it(monkeypatch):
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    checked = run("check", "../study.toml", "--given", "w=6", "--given", "h=5")
    assert "--- beam.inp\n6.0 5.0\n" in checked.output, checked.output
    assert "stress = 4\nmass = 30\nmeets   stress <= 5" in checked.output
    assert not Path("../run").exists()
    best = run(
        "optimize", "../study.toml", "--maximize", "mass", "--rule", "mass <= 60", "-o", "best.csv"
    )
    assert "Reached mass = " in best.output, best.output
    designs = pd.read_csv("best.csv")
    assert designs.mass.is_monotonic_decreasing
    assert (designs.mass <= 60).all()
    assert (designs.stress <= 5).all()
    assert len(inbounds.Study.open("../run").trials) == 7
    assert "would be overwritten" in run("find", "../study.toml", "-o", "../beam.inp").output


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("minimize", "minimise", "'minimize'"),
        ("templates", "template", "'templates'"),
        ("calls = 7", 'calls = "7"', "must be a whole number"),
        ("[solver]", "[solver]\nworkers = 2", "above the first"),
    ],
)
def test_a_mistake_in_a_study_file_is_named(old, new, message):
    Path("study.toml").write_text(STUDY.replace(old, new))
    result = run("optimize", "study.toml")
    assert (result.exit_code, message in result.output) == (1, True), result.output


def test_a_space_may_still_have_a_column_named_space():
    Path("space.toml").write_text("space = { low = 1, high = 2 }\ndata = 'x'")
    Path("ok.py").write_text("def ok(rows): return rows.space > 0")
    assert (
        run("find", "space.toml", "-n", "2", "--valid", "ok.py:ok", "--workers", "0").exit_code == 0
    )


def test_init_writes_a_study_of_the_decks_placeholders():
    Path("beam.inp").write_text("{{w}} {{wall mm:12.6f}}")
    assert "there already" in run("init", "beam.inp").output
    assert run("init", "beam.inp", "-o", "new.toml").exit_code == 0
    assert '\n"wall mm" = { low' in Path("new.toml").read_text()
    assert "'solver' is not found" in run("check", "new.toml").output


@pytest.mark.parametrize(
    ("example", "program", "given", "expected"),
    [
        # The gain of a loaded RC stage, thin-airfoil lift, and a cantilever's PL³/3EI.
        ("ngspice", "ngspice", ["r=1000", "c=1e-7"], ("cutoff_hz", 1_751, 0.01)),
        (
            "xfoil",
            "xfoil",
            ["camber=2", "position=4", "thickness=12", "alpha=4"],
            ("lift", 0.7, 0.06),
        ),
        ("calculix", "ccx", ["width=20", "height=40"], ("deflection_mm", 7.44, 0.03)),
    ],
)
def test_the_examples_run_on_real_solvers(example, program, given, expected):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    shutil.copytree(ROOT / "examples" / "solvers" / example, example)
    result = run("check", f"{example}/study.toml", *(f"--given={each}" for each in given))
    assert result.exit_code == 0, result.output
    name, value, tolerance = expected
    read = float(result.output.rpartition(f"\n{name} = ")[2].split()[0])
    assert abs(read) == pytest.approx(value, rel=tolerance)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice on PATH")
def test_the_examples_with_curves_run_on_ngspice():
    shutil.copytree(ROOT / "examples" / "solvers", "solvers")
    parts = ["c1=4.2155e-10", "l2=9.2106e-7", "c3=7.0681e-10", "l4=7.9459e-7", "c5=5.05508e-10"]
    checked = run("check", "solvers/mask/study.toml", *(f"--given={each}" for each in parts)).output
    assert "gain_db: 301 points from frequency 100000 to 1e+08" in checked
    assert checked.count("\nmeets ") == 2
    fitted = run("calibrate", "solvers/transient/study.toml", "-o", "fit.csv", "--json").stdout
    found = json.loads(fitted)["parameters"]
    for name, truth in {"step": 4.9, "resistance": 23, "inductance": 1.07e-3}.items():
        assert found[name]["low"] < truth < found[name]["high"]

"""No verb reports a stored result once the solver that gave it has changed."""

import contextlib
from pathlib import Path

import pandas as pd
import pytest

from inbounds import Checker, CheckerError, InboundsError, Solver, Space, Study
from tests.helpers import Counted, cli

SPACE = Space({"x": (1.0, 10.0)})
LOADS = {"load": list(range(1, 8))}
VERBS = {
    "check": lambda study: study.check({"x": 5}),
    "verify": lambda study: study.reliability({"x": 5}, verify=1),
    "estimate": lambda study: study.reliability({"x": 5}),
    "find": lambda study: study.find(1, calls=2),
    "optimize": lambda study: study.optimize(minimize="x", calls=20),
    "repair": lambda study: study.repair({"x": 5}),
    "relax": lambda study: study.relax(),
}


@pytest.fixture(autouse=True)
def _loads(brief, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "loads"))
    Path("loads").mkdir()
    for name in [*(f"load{n}.txt" for n in LOADS["load"]), ".spiceinit"]:
        Path("loads", name).write_text("y = 1\n")


def solver_of(script, **options):
    Path("run.sh").write_text(script + "  # {{x}} {{load}}")
    return Solver("sh run.sh", "run.sh", {"y": r"y = (\S+)"}, folder="calls", **options)


def behind_a_link():
    Path("inputs").mkdir(exist_ok=True)
    if not Path("inputs/shared").exists():
        Path("inputs/shared").symlink_to(Path("loads").absolute())
    return solver_of("cat inputs/shared/load{{load}}.txt", files="inputs")


def read_in_python(rows):
    return {"y": [float(Path(f"loads/load{n}.txt").read_text()[4:]) for n in rows.load]}


SOLVERS = {
    "link": behind_a_link,
    "include": lambda: solver_of(
        f"sed -n 's/^.include //p' <<END | xargs cat\n.include {Path.cwd()}/loads/load{{{{load}}}}.txt\nEND\n"
    ),
    "script": lambda: solver_of(f"n={{{{load}}}}; cat {Path.cwd()}/loads/load$n.txt"),
    "function": lambda: read_in_python,
}


def study_of(simulate, **options):
    usual = {"rules": "y <= 5", "cases": LOADS, "tolerances": {"x": 0.1}, "run_dir": "run"}
    return Study(SPACE, simulate=simulate, progress=False, **usual | options)


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("kind", SOLVERS)
def test_the_third_of_seven_load_files_is_noticed(kind, verb):
    first = study_of(SOLVERS[kind]())
    assert first.check({"x": 5}).passes[0]
    assert first.reliability({"x": 5}, verify=1).passed[0] == 1
    Path("loads/load3.txt").write_text("y = 9\n")
    with pytest.raises(InboundsError, match=r"has changed"):
        VERBS[verb](study_of(SOLVERS[kind]()))


def test_it_is_noticed_within_one_study_with_no_folder():
    study = study_of(read_in_python, run_dir=None)
    assert study.check({"x": 5}).passes[0]
    Path("loads/load3.txt").write_text("y = 1.0\n")
    assert study.check({"x": 5}).passes[0]
    Path("loads/load3.txt").write_text("y = 9\n")
    with pytest.raises(InboundsError, match=r"load3\.txt, which the check may read, has changed"):
        study.check({"x": 5})


@pytest.mark.parametrize("existed", [True, False])
def test_ngspices_start_up_file_is_part_of_the_solver(existed):
    if not existed:
        Path("loads/.spiceinit").unlink()
    study_of(solver_of("echo y = 1  # in place of ngspice")).check({"x": 5})
    Path("loads/.spiceinit").write_text("option temp=125")
    with pytest.raises(InboundsError, match=r"~/\.spiceinit has changed"):
        study_of(solver_of("echo y = 1  # in place of ngspice")).check({"x": 5})


@pytest.mark.parametrize("verb", ["check", "verify", "optimize"])
def test_a_change_that_no_file_shows_is_found_by_asking_again(monkeypatch, verb):
    script = '[ {{load}} = "$WEAK" ] && echo y = 9 || echo y = 1'
    study_of(solver_of(script)).check({"x": 5})
    monkeypatch.setenv("WEAK", "3")
    ask = VERBS[verb] if verb != "optimize" else lambda study: study.optimize(minimize="x")
    with pytest.raises(InboundsError, match="gives another answer"):
        ask(study_of(solver_of(script)))
    assert cli("status", "run").stdout.startswith("Refused: ")


def test_a_log_that_the_check_writes_costs_no_recheck():
    def logging(rows):
        Path("log.txt").write_text(Path("log.txt").read_text() + "call\n")
        return {"y": rows.x}

    Path("log.txt").touch()
    study = study_of(logging, cases=None)
    for x in (4, 5, 4):
        study.check({"x": x})
    assert len(study.trials) == 2


def test_one_call_is_not_spent_on_the_recheck():
    check = Checker(counted := Counted(lambda rows: {"y": rows.x}), same_as_before=True)
    study_of(check, cases=None).check(pd.DataFrame({"x": [6, 7, 8]}))
    best = study_of(check, cases=None).optimize(minimize="x", calls=1)
    assert counted.rows == 4
    assert counted.batches[-1][0, 0] not in (6, 7, 8)
    assert "No call is left to test" in best.notes[-1]


@pytest.mark.parametrize("crashes", [1, 99])
def test_a_crash_in_the_recheck_refuses_nothing_unless_no_call_works(crashes):
    left = [0]

    def simulate(rows):
        left[0] -= 1
        if left[0] >= 0:
            raise RuntimeError("no licence")
        return {"y": rows.x}

    check = Checker(simulate, on_error="invalid", same_as_before=True)
    study_of(check, cases=None).check({"x": 4})
    left[0] = crashes
    if crashes == 1:
        assert study_of(check, cases=None).check({"x": 4}).passes[0]
    else:
        with pytest.raises(CheckerError, match=r"(?s)now fails on stored designs.*no licence"):
            study_of(check, cases=None).check({"x": 4})


def scaled(rows):
    with contextlib.chdir("loads"):
        return {"y": rows.x, "z": rows.x * float(Path("load1.txt").read_text()[4:])}


def test_an_output_that_a_test_passed_over_is_tested_when_it_is_first_used():
    study = study_of(scaled, cases=None)
    study.optimize(minimize="z", calls=6)
    Path("loads/load1.txt").write_text("y = 100")
    assert study.check({"x": 2}).passes[0]
    with pytest.raises(InboundsError, match=r"another answer: z is \d"):
        study.optimize(minimize="z", calls=9)


def test_vouching_does_not_overrule_an_answer_that_was_seen_to_differ():
    def study(factor):
        return study_of(
            Checker(lambda rows: {"y": factor * rows.x}, same_as_before=True), cases=None
        )

    study(1).check({"x": 4})
    for calls in (5, 0):
        with pytest.raises(InboundsError, match="another answer"):
            study(2).optimize(minimize="x", calls=calls)
    assert study(1).check({"x": 4}).passes[0]


def test_a_new_format_keeps_the_results_of_a_solver_that_is_vouched_for():
    study_of(solver_of("echo y = {{x}}"), cases={"load": [1]}).check({"x": 3.14159265})
    formatted = Checker(solver_of("echo y = {{x:.4f}}"), same_as_before=True)
    assert len(study_of(formatted, cases={"load": [1]}).find(1).rows) == 1


def test_a_script_may_lie_in_a_linked_folder():
    Path("loads/run.sh").write_text("echo y = 1")
    solver = Solver("sh loads/run.sh", outputs={"y": r"y = (\S+)"}, links="loads", folder="calls")
    assert solver.solve({}).outputs == {"y": 1}

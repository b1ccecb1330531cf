"""Calls that fail by chance, calls that always fail, and results that lack an output."""

import shutil
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import inbounds
from inbounds import Checker, InboundsError, Range, Space, Study
from tests.helpers import cli

WHOLE = Space({"n": Range(1, 12, step=1)})
PLANE = Space({"w": (1.0, 10.0), "h": (1.0, 10.0)})


class Flaky:
    """It raises for the rows that `crashes`, the first so many `times` that each is called."""

    def __init__(self, simulate, crashes, times=1):
        self.simulate, self.crashes, self.times, self.calls = simulate, crashes, times, Counter()

    def __call__(self, row):
        self.calls.update([tuple(row)])
        if self.crashes(row) and self.calls[tuple(row)] <= self.times:
            raise RuntimeError("no licence")
        return self.simulate(row)


def study_of(flaky, space=WHOLE, checker=None, **options):
    options = {"rules": "y <= 1000", "progress": False, "batch": 1} | options
    check = Checker(
        inbounds.per_row(flaky), on_error="invalid", same_as_before=True, **checker or {}
    )
    return Study(space, simulate=check, **options)


def parabola(row):
    return {"y": (row.n - 7) ** 2}


def beam(rows):
    return {"stress": 600 / rows.w / rows.h**2, "mass": rows.w * rows.h}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("calls", [10, None])
def test_one_crash_does_not_lose_the_best_design(brief, calls, seed):
    study = study_of(Flaky(parabola, lambda row: row.n == 7), seed=seed)
    best = study.optimize(minimize="y", calls=calls)
    assert best.rows.n[0] == 7
    assert best.failures == best.to_dict()["failures"] == {"crashed": 1}
    assert "1 call of the study failed: 1 crashed. 1 worked when run again." in str(best)
    sevens = study.trials.query("n == 7")
    assert sevens.passes.tolist() == [False, True]
    assert sevens.failure.tolist()[0] == "crashed: RuntimeError: no licence"


def test_nor_does_it_while_calls_overlap(brief):
    with ThreadPoolExecutor(2) as executor:
        flaky = Flaky(parabola, lambda row: row.n == 7)
        best = study_of(flaky, checker={"executor": executor, "workers": 2}).optimize(minimize="y")
    assert best.rows.n[0] == 7


def test_a_design_that_always_crashes_costs_two_calls(brief):
    flaky = Flaky(parabola, lambda row: row.n == 7, times=99)
    for _ in range(2):
        best = study_of(flaky, run_dir="run").optimize(minimize="y")
    assert (best.outputs.y[0], flaky.calls[7,]) == (1, 2)
    assert "retry" in str(best)
    assert "2 calls of the study failed: 2 crashed." in cli("status", "run").stdout


@pytest.mark.parametrize(("verb", "most"), [("optimize", 2 + 3), ("find", 0)])
def test_a_region_that_always_crashes_takes_few_reruns(brief, verb, most):
    flaky = Flaky(beam, lambda row: row.w < 3, times=99)
    study = study_of(flaky, PLANE, rules="stress <= 5")
    study.optimize(minimize="mass", calls=30) if verb == "optimize" else study.find(12)
    assert (study.trials.state == "crashed").sum() >= 2
    assert flaky.calls.total() - len(flaky.calls) <= most


def test_a_crash_in_one_case_or_of_the_users_own_design_is_run_again(brief):
    def loaded(row):
        return {"y": row.n * row.load}

    options = {"cases": {"load": [1, 2, 3]}, "rules": "y >= 7"}
    best = study_of(Flaky(loaded, lambda row: row.load == 2), **options).optimize(minimize="n")
    assert best.rows.n[0] == 7
    assert study_of(Flaky(loaded, lambda row: True), **options).check({"n": 8}).passes[0]
    mended = study_of(Flaky(parabola, lambda row: row.n == 9)).repair({"n": 9})
    assert mended.distances.tolist() == [0]


def test_a_build_that_crashes_by_chance_is_run_again(brief):
    flaky = Flaky(lambda row: {"y": row.w}, lambda row: row.w > 5.15)
    found = study_of(flaky, PLANE, tolerances={"w": 0.3}).reliability({"w": 5, "h": 5}, verify=30)
    assert max(flaky.calls.values()) == 2
    assert found.passed[0] == 30


def test_retry_runs_crashes_and_nans_again_and_nothing_else():
    is_down = [True]

    def simulate(row):
        return {"y": np.nan if row.n == 2 and is_down[0] else 1.0}

    study = study_of(flaky := Flaky(simulate, lambda row: row.n == 3 and is_down[0], times=99))
    checked = study.check(pd.DataFrame({"n": [1, 2, 3]}))
    assert checked.failure.tolist()[1:] == ["gave NaN", "crashed: RuntimeError: no licence"]
    flaky.calls.clear()
    with pytest.warns(UserWarning, match="1 failed call was not run again"):
        assert study.retry(calls=1).n.tolist() == [3, 2]
    is_down[0] = False
    assert study.retry(calls=2).passes.tolist() == [True, True]
    assert not len(study.retry())
    assert flaky.calls == {(2,): 1, (3,): 2}
    with pytest.raises(InboundsError, match="retry needs simulate="):
        Study(WHOLE, rules="y <= 1", ask=True, run_dir=study._store.path / "lab").retry()


def test_retry_on_the_command_line(brief):
    flag = Path("licence").absolute()
    Path("run.sh").write_text(f"[ $1 != 2 ] || [ -e {flag} ] || exit 1; echo y = $1")
    Path("study.toml").write_text(
        "rules = ['y <= 5']\nminimize = 'abs(y - 2)'\nrun_dir = 'run'\n[space]\nn = [1, 2, 4]\n"
        "[solver]\ncommand = 'sh run.sh {{n}}'\noutputs = { y = 'y = (\\S+)' }"
    )
    assert "2 crashed" in cli("optimize", "study.toml").stderr
    flag.touch()
    assert "Of 1 failed call, 1 now worked." in cli("retry", "study.toml").stdout
    assert "abs(y - 2) = 0" in cli("status", "study.toml").stdout


@pytest.fixture(scope="module")
def earlier_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("earlier") / "run"
    rows = pd.DataFrame(np.random.default_rng(0).uniform(1, 10, (30, 2)), columns=["w", "h"])
    Study(PLANE, simulate=beam, rules="stress <= 5", run_dir=folder, progress=False).check(rows)
    return folder


@pytest.mark.parametrize("verb", ["optimize", "find", "repair", "no calls"])
def test_a_missing_output_is_unknown_and_the_best_designs_get_it(brief, earlier_run, verb):
    shutil.copytree(earlier_run, "run")
    priced = Checker(lambda rows: beam(rows) | {"cost": rows.w + 0.2 * rows.h}, same_as_before=True)
    options = {"rules": ["stress <= 5", "cost <= 9"], "run_dir": "run", "progress": False}
    study = Study(PLANE, simulate=priced, **options)
    old = study.trials.query("stress <= 5 and w + 0.2 * h <= 9")
    if verb == "optimize":
        assert study.optimize(minimize="mass", calls=4).aims.mass[0] <= old.mass.min()
    elif verb == "find":
        assert len(study.find(6, calls=16).rows.merge(old)) == 6
    elif verb == "repair":
        nearest = np.hypot(old.w - 3, old.h - 3).min() / 9
        assert study.repair({"w": 3, "h": 3}, calls=8).distances[0] <= nearest + 1e-9
    else:
        with warnings.catch_warnings(action="ignore"):
            summary = str(study.optimize(minimize="mass", calls=0))
        assert "break no rule but lack cost" in summary
        assert "No design has met" not in summary


def test_a_cause_that_never_passes_does_not_use_up_the_reruns_of_another(brief):
    def simulate(row):
        if row.w < 4.95:
            raise ValueError(f"singular matrix at {row.w}")
        return {"y": row.w}

    flaky = Flaky(simulate, lambda row: row.w > 5.15)
    study = study_of(flaky, PLANE, tolerances={"w": 0.3})
    passed = study.reliability({"w": 5, "h": 5}, verify=30).passed[0]
    assert passed == sum(w >= 4.95 for w, _ in flaky.calls)
    assert sum(count - 1 for (w, _), count in flaky.calls.items() if w < 4.95) <= 3

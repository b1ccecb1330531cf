import json
import shutil

import numpy as np
import pytest
import torch
from benchmarks.suites.designs import _regressor
from click.testing import CliRunner

import inbounds
from benchmarks import quick
from benchmarks.__main__ import main
from benchmarks.bench import Bench, commit, threads
from benchmarks.problems.synthetic import TASKS
from benchmarks.publish import pages
from benchmarks.publish.formatting import RESULTS
from benchmarks.suites.digits import frechet_distance
from tests.helpers import DATA, needs_data


def run(tmp_path, *patterns):
    flags = ["--quick", "--results", str(tmp_path), "--data", str(DATA.resolve())]
    output = CliRunner().invoke(main, [*patterns, *flags], catch_exceptions=False).stdout
    saved = {
        f"{file.stem}/{key}": row
        for file in tmp_path.glob("*.json")
        for key, row in json.loads(file.read_text()).items()
    }
    assert all(row.pop("commit") == commit() for row in saved.values())
    asked = {name: row.pop("settings") for name, row in saved.items()}
    assert all("method=critic" in asked[name][-1] for name in asked if "/critic/" in name)
    return {name: row for name, row in saved.items() if f"{name} {{" in output}


def test_every_row_runs_and_a_rerun_skips_it(tmp_path, brief):
    patterns = [
        "paper/box/*",
        "paper/ball-8/[rm]*",
        "paper/2-boxes/auto-distance",
        "studies/[tvj]*",
        "budget/rules-40/*",
        "curve/critic/*",
        "called/ball-8/*",
    ]
    rows = run(tmp_path, *patterns)
    assert len(rows) == 24
    assert all(
        rows[f"paper/{row}"]["violations"] == 0
        for row in ["box/rfm", "box/mdm", "box/pdm", "box/fm-rejection", "ball-8/rfm", "ball-8/mdm"]
    )
    paired, bare = (rows[f"studies/variance/{each}"] for each in ("paired", "no-baseline"))
    assert 0 < paired["variance"] < bare["variance"] * 2
    assert run(tmp_path, *patterns) == {}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_regressor_by_hand_learns_a_smooth_output():
    rows = TASKS["ball-20"].draw(500, 0)
    norms = np.linalg.norm(rows, axis=1)
    assert _regressor(rows, norms)[1] < 0.3 * np.abs(norms - norms.mean()).mean()


def test_a_shared_model_is_trained_once_on_one_thread(tmp_path):
    bench, used = Bench(None, tmp_path, tmp_path, quick=True), []

    def fit():
        used.append(torch.get_num_threads())
        return inbounds.fit(TASKS["box"].draw(100, 0), progress=False, settings=bench.settings())

    with threads(2):
        first, again = (bench.fitted("box", fit)[1] for _ in range(2))
        assert torch.get_num_threads() == 2
    assert used == [1]
    assert first == again


@needs_data
@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice on PATH")
def test_the_design_and_table_suites_run(tmp_path, brief):
    patterns = [
        "outputs/usual/*",
        "by-hand/panel",
        "find/demanding-told/*",
        "find/amplifier/*",
        "optuna/amplifier/tpe/*",
        "tables/adult/*",
        "specified/set-aside/*",
        "coverage/*",
        "optima/amplifier/inbounds/*",
    ]
    rows = run(tmp_path, *patterns)
    assert len(rows) == 9
    assert rows["find/demanding-told/0"]["batches"] == 2
    assert 0 <= rows["tables/adult/inbounds/0"]["c2st"] <= 1


def test_the_speed_suite_runs(tmp_path):
    rows = run(
        tmp_path,
        "speed/race",
        "speed/sampling/box",
        "speed/steps",
        "speed/distilled/ball-20",
        "speed/writing/*",
        "speed/large-fit",
    )
    assert rows["speed/race"]["recipe/queries"] == 100
    assert min(rows["speed/sampling/box"].values()) > 0
    assert 100 < rows["speed/large-fit"]["peak_mib"] < 2_048
    assert len(rows) == 6


@needs_data
def test_the_real_data_paths_run(tmp_path, brief):
    rows = run(
        tmp_path, "peers/frames/inbounds", "digits/brightness/*", "digits/sweep/*", "robustness/*"
    )
    assert len(rows) == 12
    assert rows["digits/brightness/pdm"]["violations"] == 0
    assert rows["robustness/resnet50/3.8/seed-0"]["queries"] <= 600


@pytest.mark.parametrize("name", ["box", "2-boxes", "ball-8", "subspace"])
def test_a_tasks_checker_agrees_with_its_known_set(name):
    task = TASKS[name]
    x = task.draw(2_000, 0)
    x[::2] += np.random.default_rng(0).normal(0, 0.3, x[::2].shape)
    assert 0.5 <= task.valid(x).mean() < 1
    assert np.array_equal(task.valid(x), task.known_set.contains(x))


def test_frechet_distance_of_known_gaussians():
    x = np.random.default_rng(0).normal(size=(50_000, 3))
    assert frechet_distance(x, 2 * x + 1) == pytest.approx(3 + 3, abs=0.1)


def test_the_quick_comparison_sees_a_worse_seed():
    saved = json.loads((RESULTS / "quick.json").read_text())
    assert {key.partition("/")[0] for key in saved} == set(quick.PROBLEMS)
    assert quick.compare(saved, saved)[1] == 0
    lines, count = quick.compare(saved, saved | {"weld/1": saved["weld/1"] | {"calls": 120}})
    assert (count, [line.split()[0] for line in lines if "WORSE" in line]) == (1, ["weld"])


def test_the_docs_show_the_saved_results():
    assert list(map(pages.page, pages.PAGES)) == [page.read_text("utf-8") for page in pages.PAGES]
    assert len(pages.PAGES) == 8

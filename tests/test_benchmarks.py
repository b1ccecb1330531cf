import json
import re
import shutil
from functools import partial

import numpy as np
import pytest
import torch
from click.testing import CliRunner

import inbounds
from benchmarks import quick
from benchmarks.__main__ import main
from benchmarks.bench import Bench, commit, threads
from benchmarks.problems.synthetic import TASKS
from benchmarks.publish import pages
from benchmarks.publish.formatting import RESULTS, arrivals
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
    assert all("calls=24" in asked[name][-1] for name in asked if name.startswith("optima/"))
    return {name: row for name, row in saved.items() if f"{name} {{" in output}


def test_every_row_runs_and_a_rerun_skips_it(tmp_path, brief):
    patterns = [
        "paper/box/*",
        "paper/ball-8/[rm]*",
        "paper/2-boxes/auto-distance",
        "studies/[tvj]*",
        "budget/rules-40/*",
        "called/ball-8/*",
    ]
    rows = run(tmp_path, *patterns)
    assert len(rows) == 23
    assert all(
        rows[f"paper/{row}"]["violations"] == 0
        for row in ["box/rfm", "box/mdm", "box/pdm", "box/fm-rejection", "ball-8/rfm", "ball-8/mdm"]
    )
    paired, bare = (rows[f"studies/variance/{each}"] for each in ("paired", "no-baseline"))
    assert 0 < paired["variance"] < bare["variance"] * 2
    assert run(tmp_path, *patterns) == {}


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
        "find/amplifier/*",
        "tables/adult/*",
        "specified/*",
        "coverage/*",
        "optima/amplifier/inbounds/*",
    ]
    rows = run(tmp_path, *patterns)
    assert len(rows) == 5
    assert rows["find/amplifier/0"]["queries"] == 40
    assert 0 <= rows["tables/adult/inbounds/0"]["c2st"] <= 1


def test_the_speed_suite_runs(tmp_path):
    rows = run(tmp_path, "speed/race", "speed/distilled/ball-20")
    assert rows["speed/race"]["recipe/queries"] == 100
    assert rows["speed/distilled/ball-20"]["4/seconds"] > 0


@needs_data
def test_the_real_data_paths_run(tmp_path, brief):
    rows = run(tmp_path, "peers/frames/inbounds", "digits/brightness/*", "robustness/*")
    assert len(rows) == 11
    assert rows["digits/brightness/pdm"]["violations"] == 0
    assert rows["robustness/resnet50/4.5/seed-0"]["queries"] <= 600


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
    assert len(pages.PAGES) == 3


def test_the_study_wings_figures_are_from_one_commit():
    patterns = re.search(r"<!-- commit: (.*) -->", pages.PAGES[1].read_text())[1].split()
    (only,) = pages.commits(patterns)
    assert "+" not in only


def test_a_change_to_the_library_outdates_its_cells_but_not_a_peers(tmp_path):
    old = {"value": 1, "commit": "0000000"}
    (tmp_path / "suite.json").write_text(json.dumps({"ours": old, "theirs": old}))
    bench = Bench(None, tmp_path, tmp_path, quick=True)
    for value in (2, 3):
        bench.cell("suite/ours", partial(dict, value=value))
        bench.peer_cell("suite/theirs", partial(dict, value=value))
    assert {key: row["value"] for key, row in bench.read("suite").items()} == {
        "ours": 2,
        "theirs": 1,
    }


def test_an_arrival_shows_the_median_and_the_worst_seed():
    ours = [{"calls": 9, "over": 0.5}, {"calls": 60, "over": None}, {"calls": 12, "over": 0.9}]
    theirs = [{"calls": 8, "over": 0.1}, {"calls": 60, "over": 250}, {"calls": 60, "over": 2.04}]
    assert arrivals({"a": ours, "b": theirs}) == {"a": "**12** (none)", "b": "*2.0 %* (*250 %*)"}

"""What a user stored with a release opens in every later one."""

import json
import shutil
import warnings
from functools import partial

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch

import inbounds
from inbounds.compat.folders import STYLES
from inbounds.domain.encodings.marginals import Marginals
from inbounds.domain.encodings.style import Style
from inbounds.reports.views import load_relaxed
from inbounds.running.queue.script import from_record
from inbounds.trials.jobs import open_jobs
from tests.fixtures import released_73f120c, tubes, version_6, with_curves
from tests.fixtures.beam import BEAMS, beam
from tests.helpers import ROOT, TINY, Counted, cli, disc, in_disc, tiny_fit
from tests.test_images import bars

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.mark.parametrize("version", ["v1", "v2", "v3", "v4"])
def test_a_model_file_still_gives_its_rows(version):
    model = inbounds.load(FIXTURES / version / "table.safetensors")
    expected = pd.read_csv(
        FIXTURES / version / "table.csv", dtype={"zip": str}, parse_dates=["day"]
    )
    pd.testing.assert_frame_equal(
        model.sample(5, 0, given={"kind": "B"}), expected, check_dtype=False, atol=0.011
    )
    assert model.queries == 400
    images = inbounds.load(FIXTURES / version / "images.safetensors").sample(2, 0, screen=False)
    assert np.abs(images.astype(int) - np.load(FIXTURES / version / "images.npy")).max() <= 3


def test_a_settler_and_a_student_still_give_their_rows():
    model = inbounds.load(FIXTURES / "v3" / "settled.safetensors")
    expected = np.load(FIXTURES / "v3" / "settled.npy")
    assert np.allclose(model.sample(20, 0), expected, atol=1e-4)
    assert not np.allclose(model.plain.sample(20, 0), expected, atol=1e-4)


def test_an_image_editor_still_gives_its_edits():
    model, sources = inbounds.load(FIXTURES / "v3" / "editor.safetensors"), bars(4)[0]
    expected = np.load(FIXTURES / "v3" / "editor.npy").astype(int)
    # Images are computed in bfloat16 on some processors.
    assert np.abs(model.edit(sources, 0) - expected).max() <= 4 < np.abs(sources - expected).mean()


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_run_folder_keeps_the_encoding_that_it_began_with(tmp_path, version):
    clusters = disc(300) + 9 * (np.arange(300) % 2)[:, None]
    today = tiny_fit(clusters, run_dir=tmp_path)._sampler.encoding.numbers.marginals.anchors
    manifest = json.loads((tmp_path / "run.json").read_text())
    (tmp_path / "run.json").write_text(json.dumps(manifest | {"began": version}))
    anchors = tiny_fit(clusters, run_dir=tmp_path)._sampler.encoding.numbers.marginals.anchors
    style = STYLES.get(version, Style())
    assert torch.equal(anchors, Marginals.fit(list(clusters.T), style.anchors).anchors)
    assert torch.equal(anchors, today) == (version == 3)


@pytest.mark.parametrize("version", ["v2", "v3", "v4"])
def test_a_model_still_gives_its_structure_and_predictions(version):
    model = inbounds.load(FIXTURES / version / "parts.safetensors")
    rows, expected = model.sample(5, 0), pd.read_csv(FIXTURES / version / "parts.csv")
    pd.testing.assert_frame_equal(
        rows.join(model.predict(rows)), expected, check_dtype=False, atol=0.011
    )
    assert model._sampler.config.groups
    assert np.allclose(rows.total, rows.price * rows["count"])


@pytest.mark.parametrize("version", ["v2", "v3", "v4"])
def test_a_search_still_takes_its_results(tmp_path, version):
    shutil.copytree(FIXTURES / version / "trips", tmp_path / "trips")
    data = pd.DataFrame(np.load(FIXTURES / version / "run.npy"), columns=["x", "y"])
    asked = pd.read_csv(FIXTURES / version / "todo.csv")
    found = inbounds.find(
        data, 5, rules="gap <= 0.1", run_dir=tmp_path / "trips", ask=True, batch=15,
        tell=asked.assign(gap=0.0), settings=TINY, progress=False,
    )  # fmt: skip
    assert (found.status, len(found.rows), found.queries) == ("found", 5, 10 + len(asked))


@pytest.mark.parametrize("version", ["v2", "v3", "v4"])
def test_a_run_folder_still_resumes(tmp_path, version):
    shutil.copytree(FIXTURES / version / "run", tmp_path / "run")
    checker = Counted(in_disc)
    model = tiny_fit(
        np.load(FIXTURES / version / "run.npy"),
        inbounds.Checker(checker, same_as_before=True),
        method="fm-re",
        max_queries=400,
        run_dir=tmp_path / "run",
    )
    assert model.queries == 390
    assert model.certificate.count <= checker.rows <= 100


def test_a_version_1_run_folder_still_resumes(tmp_path):
    shutil.copytree(FIXTURES / "v1" / "run", tmp_path / "run")
    checker = Counted(in_disc)
    model = tiny_fit(
        np.load(FIXTURES / "v1" / "run.npy"),
        inbounds.Checker(checker, same_as_before=True),
        method="fm-re",
        max_queries=400,
        run_dir=tmp_path / "run",
    )
    # It was stopped just before its certificate, and ten calls are kept back for later resumptions.
    assert model.queries == 300 + checker.rows == 390
    assert model.certificate.count == 85


def test_a_version_1_run_folder_is_recognised_by_its_released_fingerprint(tmp_path):
    def resume(check):
        data = np.load(FIXTURES / "v1" / "run.npy")
        return tiny_fit(data, check, method="fm-re", max_queries=400, run_dir=tmp_path / "run")

    shutil.copytree(FIXTURES / "v1" / "run", tmp_path / "run")
    with pytest.raises(inbounds.InboundsError, match="another checker"):
        resume(lambda x: in_disc(x))
    assert resume(in_disc).certificate == resume(in_disc).certificate


def test_the_model_of_a_space_still_gives_its_rows():
    rows = inbounds.load(FIXTURES / "v4" / "space.safetensors").sample(5, 0)
    expected = pd.read_csv(FIXTURES / "v4" / "space.csv")
    pd.testing.assert_frame_equal(rows, expected, check_dtype=False, atol=1e-3)


def test_a_view_still_makes_its_page(tmp_path):
    cli("page", FIXTURES / "v4" / "view", "-o", tmp_path / "page.html")
    assert "Found 3 designs" in (tmp_path / "page.html").read_text()


RELEASE = FIXTURES / "58b8b0f"


def test_a_folder_of_several_verbs_still_answers_each(tmp_path):
    shutil.copytree(RELEASE / "shared", tmp_path / "run")
    for verb, title in {"repair": "The mended designs", "optimize": "The best designs"}.items():
        cli("page", tmp_path / "run", "--verb", verb, "-o", tmp_path / "page.html")
        assert title in (tmp_path / "page.html").read_text()
    options = {"rules": "stress <= 5", "run_dir": tmp_path / "run", "settings": TINY}
    study = inbounds.Study(inbounds.Space(BEAMS), simulate=beam, progress=False, **options)
    found = study.find(8)
    pd.testing.assert_frame_equal(
        found.table().drop(columns="number"), pd.read_csv(RELEASE / "found.csv")
    )
    assert found.queries - found.spent == 60
    best = study.optimize(minimize="mass", calls=2)
    assert best.outputs.mass[0] <= pd.read_csv(RELEASE / "best.csv").mass[0] + 1e-9
    assert best.queries == found.queries + 2


def test_a_folder_that_waits_for_a_laboratory_still_does(tmp_path):
    shutil.copytree(RELEASE / "laboratory", tmp_path / "run")
    todo = pd.read_csv(RELEASE / "todo.csv")
    assert (inbounds.Study.open(tmp_path / "run").trials.state == "pending").sum() == len(todo)
    options = {"rules": "stress <= 5", "minimize": "mass", "run_dir": tmp_path / "run", "ask": True}
    optimize = partial(inbounds.optimize, inbounds.Space(BEAMS), max_queries=24, **options)
    assert optimize().asked.design_id.equals(todo.design_id)
    best = optimize(tell=todo.assign(**beam(todo)))
    assert (best.status, best.queries) == ("found", 24)


def test_the_model_of_a_study_still_gives_its_rows_and_predictions():
    model = inbounds.load(RELEASE / "beams.safetensors")
    rows, expected = model.sample(5, 0), pd.read_csv(RELEASE / "beams.csv")
    pd.testing.assert_frame_equal(rows.join(model.predict(rows)), expected, rtol=1e-3, atol=1e-3)


def test_an_export_still_gives_what_its_model_does():
    sampler, noise = inbounds.load(RELEASE / "disc.safetensors")._sampler, torch.randn(9, 2)
    session = onnxruntime.InferenceSession(RELEASE / "disc.onnx")
    values, _ = session.run(None, {session.get_inputs()[0].name: noise.numpy()})
    assert np.allclose(values, sampler.from_noise(noise, None), atol=1e-4)


@pytest.mark.parametrize("folder", ["v5", "model-6"])
def test_a_model_with_options_parts_and_verdict_networks_still_gives_its_rows(folder):
    model = inbounds.load(FIXTURES / folder / "tubes.safetensors")
    rows, expected = model.sample(5, 0), pd.read_csv(FIXTURES / folder / "tubes.csv")
    found = rows.join(model.predict(rows)).astype({"tube": str})
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, atol=2e-3)
    assert model._sampler.surrogate.config["with_verdicts"] == [0]


def test_a_study_still_knows_its_calls_and_their_question(tmp_path):
    shutil.copytree(FIXTURES / "v5" / "run", tmp_path / "run")
    assert inbounds.Study.open(tmp_path / "run").trials.question.nunique() == 1
    with pytest.warns(inbounds.InboundsWarning, match="No call is left"):
        best = tubes.study(run_dir=tmp_path / "run", max_queries=9).optimize(maximize="flow")
    assert best.outputs.flow.tolist() == pytest.approx(
        pd.read_csv(FIXTURES / "v5" / "best.csv").flow
    )


def test_what_relax_found_is_still_read():
    lines = load_relaxed(FIXTURES / "v5", ["mass <= 2"])
    assert lines[1] == ["mass <= 2", "2 must become 3", "x = 1, mass = 3"]
    assert load_relaxed(FIXTURES / "v5", ["mass <= 3"]) == []


LAST = FIXTURES / "73f120c"


def test_a_study_of_builds_with_a_count_still_has_them(tmp_path):
    shutil.copytree(LAST / "builds", tmp_path / "run")
    before = inbounds.Study.open(tmp_path / "run").trials
    assert len(before) == before.build.sum() == 10
    study = released_73f120c.counted_study(run_dir=tmp_path / "run")
    assert study.reliability({"x": 4}).estimate[0] == pytest.approx(0.964, abs=0.01)
    pd.testing.assert_frame_equal(study.trials, before, check_dtype=False)


def test_a_fit_and_a_test_of_robustness_still_resume_from_their_checkpoints(tmp_path):
    for name in ("fit", "robustness"):
        shutil.copytree(LAST / name, tmp_path / name)
    stored = {file: file.read_bytes() for file in tmp_path.glob("*/plain.safetensors")}
    with warnings.catch_warnings(action="ignore"):
        assert released_73f120c.disc_fit(run_dir=tmp_path / "fit").queries <= 300
        assert released_73f120c.robustness(500, run_dir=tmp_path / "robustness").queries <= 500
    assert len(stored) == 2
    assert stored == {file: file.read_bytes() for file in stored}


def test_a_pass_that_calculix_gave_for_a_cut_number_is_withdrawn(tmp_path, monkeypatch):
    shutil.copytree(LAST / "rod", tmp_path / "rod")
    monkeypatch.chdir(tmp_path / "rod")
    assert "1 crashed" in cli("status", "run").stdout
    assert "Those results no longer count" in cli("optimize", "study.toml", "--calls", 0).stderr
    trials = inbounds.Study.open("run").trials
    assert trials.area.tolist() == released_73f120c.AREAS
    assert trials.passes.tolist() == [False, pd.NA, True, True]
    assert trials.stretch[1] == pytest.approx(1.5e-11, rel=0.02)


def test_a_study_still_has_its_failures_and_its_discrete_input(tmp_path):
    shutil.copytree(FIXTURES / "v6", tmp_path / "run")
    assert "2 calls of the study failed: 2 crashed" in cli("status", tmp_path / "run").stdout
    for study in (inbounds.Study.open(tmp_path / "run"), version_6.study(tmp_path / "run")):
        assert set(study.trials.failure.dropna()) == {"crashed: RuntimeError: no licence"}
        assert study.reliability({"x": 6}).estimate[0] == pytest.approx(2 / 3, abs=1e-6)


def test_a_study_still_has_its_curves(tmp_path):
    shutil.copytree(FIXTURES / "ledger-6", tmp_path / "run")
    for study in (inbounds.Study.open(tmp_path / "run"), with_curves.study(tmp_path / "run")):
        assert study.trials.passes.tolist() == [True, False]
        assert study.curves["volts"].iloc[1].dropna().to_dict() == {0: 0, 0.4: 4, 1: 1}


def test_a_folder_with_an_added_column_a_cheap_model_and_a_job(tmp_path):
    shutil.copytree(ROOT / "tests" / "fixtures" / "lasting", run := tmp_path / "run")
    trials = inbounds.Study.open(run).trials
    assert trials.iloc[0][["w", "t", "stress", "number"]].tolist() == [5, 2, 4, 1]
    said = cli("status", run).output
    assert "0 running, 1 ended" in said and "calls to the cheap model" in said
    page = inbounds.Study.open(run).report(1).to_html()
    assert "+0.2 / -0, uniform" in page and "2 of 2 random builds" in page
    (job,) = open_jobs(run)
    assert from_record(job.read_json("ended.json")).answers.stress.tolist() == [5]

import dataclasses
import json
import os
import warnings
from unittest import mock

import numpy as np
import pytest
from PIL import Image

import inbounds
from inbounds.files.images import read_images, write_pictures
from inbounds.running.identity.recheck import MOST_ROWS
from tests.helpers import DATA, TINY, TINY_FLAGS, Counted, cli, needs_data

SMALL = {"width": 8, "steps": 4}


def bars(n, seed=0):
    """8x8 images with a bright left or right half, and which it is."""
    rng = np.random.default_rng(seed)
    side = rng.integers(0, 2, n)
    bright = (np.arange(8) // 4 == side[:, None]) * rng.uniform(100, 160, (n, 1))
    return (bright[:, None, None] + rng.uniform(30, 50, (n, 1, 8, 8))).astype(np.uint8), side


def brighter_side(images):
    return (images[..., 4:].mean((1, 2, 3)) > images[..., :4].mean((1, 2, 3))).astype(int)


def test_images_are_checked_as_uint8_and_screened(tmp_path):
    def bright(images):
        assert images.dtype == np.uint8
        return images.mean((1, 2, 3)) > 104

    settings = inbounds.Settings(flow_steps=150, constraint_steps=10, **SMALL)
    model = inbounds.fit(
        bars(400)[0], bright, max_queries=900, target=0.05, progress=False, settings=settings
    )
    report = model.evaluate(bars(60, seed=1)[0], bright, n=300)
    assert report.violations.rate < report.comparison.plain.rate / 2
    assert "red frame" in report.to_html()
    model.save(tmp_path / "m")
    for name in ("folder", "sheet.png", "all.npy"):
        cli("sample", tmp_path / "m", "-n", 9, "--seed", 0, "-o", tmp_path / name)
    assert np.array_equal(read_images(tmp_path / "folder").pixels, model.sample(9, 0))
    assert np.array_equal(np.load(tmp_path / "all.npy"), model.sample(9, 0))
    assert Image.open(tmp_path / "sheet.png").size == (36, 36)


def test_learned_edits_fool_a_classifier_that_noise_does_not():
    classifier = Counted(brighter_side)
    settings = inbounds.Settings(flow_steps=60, constraint_steps=300, **SMALL)
    result = inbounds.measure_robustness(
        *bars(500),
        classifier,
        max_l2=3,
        second=brighter_side,
        max_queries=2_600,
        progress=False,
        settings=settings,
    )
    assert result.clean_accuracy == 1
    assert (
        result.edited_accuracy == result.second_edited_accuracy < 0.7 < 0.9 < result.noise_accuracy
    )
    assert result.mean_l2 == pytest.approx(
        np.linalg.norm(
            (result.edits / 255 - result.originals / 255).reshape(100, -1), axis=1
        ).mean()
    )
    assert result.mean_l2 < 3.1
    assert result.queries == classifier.rows <= 2_600
    sizes = [point["l2"] for point in result.curve]
    assert sizes == pytest.approx(np.linspace(0, result.mean_l2, len(sizes)), abs=0.02)
    assert result.curve[1]["edited"] > result.curve[-1]["edited"] == result.edited_accuracy
    assert not result.noise_explains
    assert "Noise alone" not in str(result)
    assert "against the size of the edit" in result.to_html()
    fragile = dataclasses.replace(result, noise_accuracy=result.edited_accuracy + 0.05)
    assert "Noise alone explains the fall" in str(fragile)


def test_the_curve_gives_way_to_what_a_resumed_run_has_spent(tmp_path, brief):
    options = {"max_queries": 400, "run_dir": tmp_path, "settings": TINY, "progress": False}
    with mock.patch("inbounds.robustness.CURVE_POINTS", 0):
        inbounds.measure_robustness(*bars(60), brighter_side, **options)
    (tmp_path / "held-out.safetensors").unlink()  # which a folder of an older release lacks
    with warnings.catch_warnings(action="ignore"):
        assert inbounds.measure_robustness(*bars(60), brighter_side, **options).queries <= 400


def test_a_robustness_test_that_is_extended_keeps_to_its_new_cap(tmp_path, brief):
    classifier, options = Counted(brighter_side), {"settings": TINY, "progress": False}
    for cap in (400, 420, 700, 700):
        with warnings.catch_warnings(action="ignore"):
            result = inbounds.measure_robustness(
                *bars(60), classifier, max_queries=cap, run_dir=tmp_path, **options
            )
        assert result.queries == classifier.rows <= cap
    assert result.queries > 500


class Interrupted(Counted):
    """Stops the run, as Ctrl-C would, at the first call after so many images."""

    def __call__(self, images):
        self.batches.append(images)
        if self.rows - len(images) >= int(os.environ["MOST_IMAGES"]):
            self.batches.pop()
            raise KeyboardInterrupt
        return self.check(images)


def test_a_stopped_robustness_test_pays_for_no_image_twice(tmp_path, monkeypatch, brief):
    def measure(most, seed=0):
        monkeypatch.setenv("MOST_IMAGES", str(most))
        options = {"max_queries": 900, "settings": TINY, "progress": False, "seed": seed}
        return inbounds.measure_robustness(*bars(200), classifier, run_dir=tmp_path, **options)

    classifier = Interrupted(brighter_side)
    for most in (400, 760):  # in the fit, and among the held-out images
        with pytest.raises(KeyboardInterrupt):
            measure(most)
    result = measure(900)
    distinct = len(np.unique(np.concatenate(classifier.batches), axis=0))
    assert classifier.rows - distinct <= MOST_ROWS  # which test that it is the same classifier
    assert classifier.rows < result.queries <= 900  # the calls that were cut off count too
    classifier.batches.clear()
    with pytest.raises(inbounds.InboundsError, match="another seed"):
        measure(900, seed=1)
    assert classifier.rows == 0


def test_the_robustness_command_reads_a_folder_for_each_class(tmp_path, brief):
    images, side = bars(60)
    for label in (0, 1):
        write_pictures([images[side == label]], tmp_path / "set" / str(label))
    flags = [
        "--classifier",
        "tests.test_images:brighter_side",
        "--max-queries",
        200,
        "-o",
        tmp_path / "r.html",
        "--json",
    ]
    figures = json.loads(cli("robustness", tmp_path / "set", *flags, *TINY_FLAGS).stdout)
    assert (figures["clean_accuracy"], figures["held_out"]) == (1, 12)
    assert "Original, edit and difference" in (tmp_path / "r.html").read_text()


@needs_data
def test_the_mnist_subsets_have_the_papers_sizes():
    from benchmarks.suites.digits import is_bright, is_medium_thick

    digits = read_images(DATA / "mnist" / "train-images-idx3-ubyte.gz").pixels
    assert (is_bright(digits).sum(), is_medium_thick(digits).sum()) == (30_379, 21_405)

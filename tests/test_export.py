import dataclasses
import io

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch

import inbounds
from tests.helpers import ROOT, cli, orders_table, python, tiny_fit


def run_both(model, path):
    """What onnxruntime and PyTorch make of the same noise."""
    model.export(path)
    sampler = model._sampler
    noise = torch.randn(
        sampler.chunk, *sampler.encoding.shape, generator=torch.Generator().manual_seed(0)
    )
    values, keep = onnxruntime.InferenceSession(path).run(None, {"noise": noise.numpy()})
    return (
        values,
        keep,
        sampler.generate(torch.Generator().manual_seed(0), None),
        next(sampler.stream(0)),
    )


def test_a_table_and_its_screen_match_and_decode_without_pytorch(tmp_path):
    model = tiny_fit(
        orders_table(300).eval("total = low + high"),
        lambda rows: rows.low <= rows.high,
        max_queries=600,
    )
    values, keep, expected, screened = run_both(model, tmp_path / "m.onnx")
    assert (
        np.isclose(values, expected, rtol=1e-9, equal_nan=True).mean() > 0.995
    )  # a few round the other way
    assert keep.sum() == pytest.approx(len(screened), abs=3)
    assert keep.mean() < 0.98
    assert str(ROOT).encode() not in (tmp_path / "m.onnx").read_bytes()
    example = ROOT / "examples" / "sample_onnx.py"
    code = (
        "import sys, runpy; sys.modules['torch'] = None; sys.argv = ['', 'm.onnx', '50']; "
        f"runpy.run_path({str(example)!r}, run_name='__main__')"
    )
    rows = pd.read_csv(io.StringIO(python("-c", code, cwd=tmp_path)), dtype={"zip": str})
    assert (len(rows), set(rows.zip), rows["count"].dtype) == (50, {"00123", "04500"}, np.int64)
    assert pd.to_datetime(rows.day).dt.year.eq(2024).all()


def test_structure_mixed_columns_and_the_critic_of_outputs_match(tmp_path):
    model = inbounds.load(ROOT / "tests/fixtures/v2/parts.safetensors")
    values, keep, expected, screened = run_both(model, tmp_path / "m.onnx")
    assert np.isclose(values, expected, rtol=1e-9, equal_nan=True).mean() > 0.995
    assert keep.sum() == pytest.approx(len(screened), abs=5)
    assert keep.mean() < 0.98


def test_verdict_networks_match(tmp_path):
    model = inbounds.load(ROOT / "tests" / "fixtures" / "v5" / "tubes.safetensors")
    with pytest.warns(inbounds.InboundsWarning, match="rules"):
        model.export(tmp_path / "m.onnx")
    noise = torch.randn(
        200, *model._sampler.encoding.shape, generator=torch.Generator().manual_seed(0)
    )
    values, keep = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(
        None, {"noise": noise.numpy()}
    )
    is_kept = model._sampler.score(values) >= model._sampler.threshold
    assert 0 < is_kept.mean() < 1
    assert (keep.ravel() == is_kept).mean() > 0.99


def test_images_and_their_screen_match(tmp_path):
    values, keep, expected, screened = run_both(
        inbounds.load(ROOT / "tests/fixtures/v1/images.safetensors"), tmp_path / "m.onnx"
    )
    assert np.abs(values - expected).max() <= 3  # PyTorch may run the network in bfloat16
    assert keep.sum() == pytest.approx(len(screened), abs=2)


def test_a_student_and_a_settler_match(tmp_path):
    model = inbounds.load(ROOT / "tests/fixtures/v3/settled.safetensors")
    values, _, expected, _ = run_both(model, tmp_path / "m.onnx")
    assert np.abs(values - expected).max() <= 1e-3


def test_an_image_settler_matches(tmp_path):
    model, editor = (
        inbounds.load(ROOT / f"tests/fixtures/v3/{name}.safetensors")
        for name in ("images", "editor")
    )
    before = model.sample(4, 0, screen=False).astype(int)
    model._sampler = dataclasses.replace(model._sampler, settler=editor._sampler.settler)
    values, _, expected, _ = run_both(model, tmp_path / "m.onnx")
    assert np.abs(values - expected).max() <= 4
    assert np.abs(model.sample(4, 0, screen=False) - before).max() > 4


def test_a_model_with_conditions_is_refused(orders, tmp_path):
    orders.save(tmp_path / "m")
    assert "conditions" in cli("export", tmp_path / "m", "-o", tmp_path / "m.onnx", code=1).stderr


def test_a_space_with_a_mixture_an_option_and_a_catalogue_matches(brief):
    parts = pd.DataFrame({"d": [5, 6, 8]}, ["M5", "M6", "M8"])
    columns = dict.fromkeys("abc", (0, 1)) | {"on": [True, False], "bolt": inbounds.Choice(parts)}
    space = inbounds.Space(columns | {"rpm": inbounds.Range(5, 30, when="on")})
    settings = inbounds.Settings(flow_steps=5, width=4, depth=1, steps=2)
    model = tiny_fit(
        space,
        simulate=lambda x: {"y": x.a},
        rules=["a + b + c == 1", "y < 0.5"],
        calls=30,
        settings=settings,
    )
    with pytest.warns(inbounds.InboundsWarning, match="rules"):
        model.export("m.onnx")
    noise = torch.randn(40, 6)
    values, _ = onnxruntime.InferenceSession("m.onnx").run(None, {"noise": noise.numpy()})
    assert np.allclose(values, model._sampler.from_noise(noise, None), atol=1e-3, equal_nan=True)

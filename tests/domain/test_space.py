import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from inbounds import InboundsError, Range, Space
from inbounds.domain.encodings.box import box_of
from inbounds.domain.rules.rules import Rule, all_hold
from inbounds.files.spaces import read_columns

MIXED = {
    "width": (10, 80),
    "plies": range(2, 21),
    "material": ["steel", "aluminium"],
    "farads": Range(1e-12, 1e-9, log=True),
    "gap": Range(0.1, 0.75, step=0.1),
    "bolt": [4, 6, 12],
    "coated": [True, False],
}


def encoding_of(space, *texts):
    rules = [Rule(text, space._schema) for text in texts]
    return box_of(space._schema, space._axes, [], rules), rules


def test_draws_cover_each_kind_of_column_evenly_and_reach_the_bounds():
    space = Space(MIXED)
    rows = space._schema.frame(encoding_of(space)[0].draws(20_000, 0))
    assert (rows.width.min(), rows.width.max()) == (10, 80)
    assert (rows.farads.min(), rows.farads.max()) == (1e-12, 1e-9)
    assert (rows.farads < 1e-11).mean() == pytest.approx(1 / 3, abs=0.02)
    assert sorted(set(rows.gap)) == [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]
    assert (rows.plies.dtype, rows.bolt.dtype, rows.coated.dtype) == (np.int64, np.int64, bool)
    for name, count in {"plies": 19, "material": 2, "gap": 7, "bolt": 3}.items():
        shares = rows[name].value_counts(normalize=True)
        assert shares.tolist() == pytest.approx([1 / count] * count, abs=0.015)


@settings(max_examples=40)
@given(st.floats(-1e9, 1e9), st.floats(1e-3, 1e6), st.sampled_from([0, 1, 3, 40]), st.booleans())
def test_any_range_holds_its_draws_and_encodes_them_back(low, width, steps, log):
    low = abs(low) + 1e-3 if log else low
    step = float(f"{width / steps * 0.99:.3g}") if steps else None
    space = Space({"x": Range(round(low, 3), round(low, 3) + width, log, step)})
    encoding = encoding_of(space)[0]
    values = encoding.draws(200, 0)
    assert len(values) == 200
    assert space._axes[0].holds(values[:, 0]).all()
    again = encoding.decode(encoding.encode(torch.tensor(values), torch.Generator().manual_seed(0)))
    assert np.abs(again.numpy() - values).max() <= 1e-4 * width


@pytest.mark.parametrize(
    ("columns", "rule"),
    [
        (dict.fromkeys("abcdefghij", (0, 1)), "sum(a, b, c, d, e, f, g, h, i, j) == 1"),
        ({"a": (0.1, 0.3), "b": (0, 1), "c": (0.2, 0.5)}, "a + b + c = 1"),
        (dict.fromkeys("abc", range(101)), "a + b + c == 100"),
        (dict.fromkeys("abc", Range(0, 1, step=0.05)), "a + b == 1 - c"),
        ({"a": (1, 2), "b": (1, 2), "c": (1, 4)}, "c == a * b"),
        ({"a": (1, 2), "b": (2, 9), "c": (0, 1)}, "2 * a - b == -1"),
    ],
)
def test_nearly_every_draw_keeps_an_equality(columns, rule):
    space = Space(columns)
    encoding, rules = encoding_of(space, rule)
    values = encoding.draws(1_000, 0)
    assert all_hold(rules, values).sum() > 900
    assert all(axis.holds(cells).all() for axis, cells in zip(space._axes, values.T, strict=True))
    assert (values.std(0) > 0.03).all()


@pytest.mark.parametrize(
    ("column", "words"),
    [
        ((5, 1), "reversed"),
        ((1, 1), "empty"),
        (range(5, 2), "empty"),
        ([], "0 choices"),
        (Range(0, 1, log=True), "above 0"),
        (Range(0, 1, step=2), "step"),
        ((0, np.inf), "finite"),
        (("a", "b"), "give a list"),
        ([1, "a"], "all texts"),
        ((1, 2, 3), "neither"),
    ],
)
def test_a_bad_column_is_named_with_its_remedy(column, words):
    with pytest.raises(InboundsError, match=f"'depth'.*{words}"):
        Space({"depth": column})


def test_a_toml_file_gives_the_same_space(tmp_path):
    (file := tmp_path / "space.toml").write_text(
        "width = { low = 10, high = 80 }\nplies = { low = 2, high = 20, step = 1 }\n"
        'material = ["steel", "aluminium"]\nfarads = { low = 1e-12, high = 1e-9, log = true }\n'
        "gap = { low = 0.1, high = 0.75, step = 0.1 }\nbolt = [4, 6, 12]\ncoated = [true, false]"
    )
    read, made = Space(read_columns(file)), Space(MIXED)
    assert (read._schema, read._axes) == (made._schema, made._axes)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x = { low = 1, hihg = 2 }", "'x'.*'hihg'.*high"),
        ("x = [1, 2]", "'x'.*range or a choice"),
        ("x = { low = 1 }", "'x' needs"),
        ("x = (1, 2)", "not valid TOML"),
        ("# nothing", "no column"),
    ],
)
def test_a_bad_toml_file_says_what_is_wrong(tmp_path, text, words):
    (file := tmp_path / "space.toml").write_text(text)
    with pytest.raises(InboundsError, match=words):
        read_columns(file)

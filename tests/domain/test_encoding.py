import datetime
import json

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import inbounds
from inbounds.domain.encodings.choice import fit_encoding
from inbounds.domain.encodings.marginals import Marginals
from inbounds.domain.encodings.style import STYLES
from inbounds.domain.schema import Schema, infer_schema
from tests.helpers import orders_table


def encoded(table, kind="auto"):
    schema, _ = infer_schema(table)
    schema = Schema.from_json(json.loads(json.dumps(schema.to_json())))
    values = schema.values(table)
    return schema, fit_encoding(schema, values, STYLES[kind], []), torch.tensor(values)


def round_trip(table, kind="auto"):
    schema, encoding, values = encoded(table, kind)
    return schema.batch(encoding.decode(encoding.encode(values, torch.Generator())).numpy())


def from_noise(table):
    """What even the worst flow would give."""
    schema, encoding, _ = encoded(table)
    values = encoding.decode(2 * torch.randn(3_000, *encoding.shape))
    return schema.batch(values[encoding.in_range(values)].numpy())


CELLS = {
    "int64": st.integers(-5_000, 5_000),
    "uint8": st.integers(0, 255),
    "Int32": st.none() | st.integers(-50, 50),
    "float64": st.integers(-9_999, 9_999).map(lambda i: i / 100) | st.just(np.nan),
    "float32": st.integers(0, 999).map(lambda i: i / 10),
    "bool": st.booleans(),
    "boolean": st.none() | st.booleans(),
    "category": st.sampled_from(["a", "b", "é"]),
    "string": st.none() | st.sampled_from(["x", "=y", "007"]),
    "datetime64[ns]": st.dates(datetime.date(2020, 1, 1), datetime.date(2024, 1, 1)),
    "datetime64[s, Europe/Paris]": st.dates(datetime.date(2020, 1, 1), datetime.date(2020, 2, 1)),
    "timedelta64[ns]": st.integers(0, 500).map(lambda i: datetime.timedelta(minutes=i)),
}


@st.composite
def tables(draw):
    rows = draw(st.integers(2, 40))
    dtypes = draw(st.lists(st.sampled_from(sorted(CELLS)), max_size=4))
    columns = {
        f"c{i}": pd.Series(draw(st.lists(CELLS[d], min_size=rows, max_size=rows)), dtype=d)
        for i, d in enumerate(dtypes)
    }
    return pd.DataFrame({"x": np.arange(rows) % 7 * 1.5} | columns)


@settings(max_examples=150)
@given(tables(), st.sampled_from(["auto", "standard"]))
def test_any_table_comes_back_with_its_values_and_types(table, kind):
    pd.testing.assert_frame_equal(round_trip(table, kind), table, rtol=1e-6)


@given(tables())
def test_any_state_decodes_within_the_observed_values(table):
    made = from_noise(table)
    assert list(made.dtypes) == list(table.dtypes)
    for name in table.select_dtypes("number"):
        assert made[name].dropna().between(table[name].min(), table[name].max()).all()


@given(
    st.lists(st.floats(-1e12, 1e12, allow_subnormal=False), min_size=3, max_size=60).filter(
        lambda x: np.ptp(x) > 1e-6
    )
)
def test_decoding_is_monotone(column):
    _, encoding, _ = encoded(np.array(column)[:, None])
    decoded = encoding.decode(torch.linspace(-6, 6, 500)[:, None])
    assert (decoded.diff(dim=0) >= -1e-15 * np.abs(column).max()).all()


@pytest.mark.parametrize(
    "data",
    [
        np.arange(40, dtype=np.int16).reshape(20, 2) ** 2,
        torch.rand(20, 3),
        torch.arange(48, dtype=torch.uint8).view(3, 1, 4, 4),
    ],
)
def test_arrays_and_tensors_keep_their_kind(data):
    back = round_trip(data)
    assert (type(back), back.dtype) == (type(data), data.dtype)
    assert np.allclose(back, data, atol=1e-5)


def test_exact_relations_hold_by_construction():
    rng = np.random.default_rng(0)
    shares, parts = rng.dirichlet([3, 2, 1], 500), rng.integers(0, 900, (500, 2))
    table = pd.DataFrame(shares, columns=list("abc")).assign(
        p=parts[:, 0], q=parts[:, 1], total=parts.sum(1), other=rng.normal(size=500)
    )
    made = from_noise(table)
    assert len(made) > 500
    assert np.allclose(made.a + made.b + made.c, 1, rtol=0, atol=1e-12)
    assert (made[list("abc")] >= 0).all().all()
    assert (made.total == made.p + made.q).all()


def test_skewed_and_repeated_columns_become_well_scaled():
    rng = np.random.default_rng(0)
    table = np.column_stack(
        [rng.lognormal(0, 3, 2_000), rng.exponential(size=2_000) * (rng.random(2_000) < 0.3)]
    )
    _, encoding, values = encoded(table)
    z = encoding.encode(values, torch.Generator())
    assert z.abs().max() < 6
    assert (z.std(0) - 1).abs().max() < 0.2


def test_an_empty_cell_pattern_is_exact():
    made = from_noise(orders_table(300))
    assert (made.extra.isna() == (made.kind == "A")).all()


def test_identifiers_and_free_text_are_left_out():
    table = orders_table(50).assign(
        order_id=range(50),
        code=[f"k{i}" for i in range(50)],
        remark=[f"note {i}" for i in range(50)],
    )
    schema, notes = infer_schema(table)
    assert schema.names == list(orders_table(1))
    assert ["free text" in note for note in notes] == [False, False, True]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ([[1, 2]], "must be a DataFrame"),
        (np.zeros(30), "shape"),
        (np.zeros((30, 2_001)), "limit is 2,000"),
        (np.zeros((30, 28, 28, 3)), "Channels come first"),
        (np.full((30, 2), np.inf), "infinity"),
        (np.ones((30, 2)), "constant"),
        (np.random.default_rng(0).random((5, 2)), "at least 20"),
        (pd.DataFrame({"c": [f"v{i % 1_001}" for i in range(5_000)]}), "limit is 1,000"),
        (pd.DataFrame(np.eye(30)[:, :2], columns=["a", "a"]), "Two columns"),
    ],
)
def test_bad_data_names_its_cause(data, cause):
    with pytest.raises(inbounds.InboundsError, match=cause):
        inbounds.fit(data, progress=False)


def test_a_cluster_has_a_tail_on_the_side_of_a_gap():
    """So a sample must move several of the cluster's own deviations to fall off it."""
    rng = np.random.default_rng(0)
    column = np.append(rng.normal(0, 0.05, 9_500), rng.normal(1, 0.05, 500))
    _, encoding, values = encoded(column[:, None])
    z = encoding.encode(values, torch.Generator())[9_500:, 0]
    assert (z.median() - z.min()) / z.std() > 2.5
    pushed = encoding.decode(z[:, None] - z.std() / 2)[:, 0]
    assert (pushed > 0.5).float().mean() > 0.99
    assert (values[9_500:, 0] - pushed).quantile(0.95) < 0.05


@given(
    st.lists(
        st.tuples(st.integers(1, 120), st.floats(0.01, 3), st.integers(1, 4)),
        min_size=1,
        max_size=4,
    )
)
@settings(max_examples=40)
def test_clustered_columns_keep_their_order_and_come_back(clusters):
    rng = np.random.default_rng(0)
    parts = [
        rng.normal(40 * i + 30, spread, size + 1).round(digits)
        for i, (size, spread, digits) in enumerate(clusters)
    ]
    column = np.sort(np.concatenate([*parts, [-20.0]]))
    marginals, values = (
        Marginals.fit([column], STYLES["auto"].anchors),
        torch.tensor(column)[:, None],
    )
    z = marginals.encode(values, torch.rand_like(values))
    assert (z[:, 0].diff()[np.diff(column) > 0] > 0).all()
    assert np.allclose(marginals.decode(z)[:, 0], column)

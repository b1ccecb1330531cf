import datetime
import decimal

import dateutil.tz
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import inbounds
from inbounds.domain.encodings.choice import fit_encoding
from inbounds.domain.encodings.style import STYLES
from inbounds.domain.rules.rules import Rule
from inbounds.domain.schema import infer_schema
from inbounds.files.reading import read_data
from tests.helpers import SMALL, TINY, cli, tiny_fit

N = 600


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def made(table, tmp_path, **options):
    """Samples of a barely trained flow, from its saved file, and what `fit` said."""
    model = tiny_fit(table, **options)
    model.save(tmp_path / "m")
    rows = inbounds.load(tmp_path / "m").sample(2_000, 0)
    assert rows.equals(model.sample(2_000, 0))
    return rows, " ".join(model.notes)


def test_an_optional_parts_columns_are_zero_exactly_when_it_is_off(rng, tmp_path):
    on = rng.random(N) < 0.6
    sizes = {f"s{i}": on * rng.uniform(1, 9, N).round(1) for i in range(4)}
    offset = on * rng.choice([-1, 1], N) * rng.uniform(0.06, 2, N).round(1)
    rows, said = made(pd.DataFrame({"on": on.astype(int), **sizes, "offset": offset}), tmp_path)
    assert rows.drop(columns="on").ne(0).eq(rows.on == 1, axis=0).all().all()
    assert 0.4 < rows.on.mean() < 0.8
    assert "s0, s1, s2, s3, offset keep" in said


def test_shares_keep_their_sum_and_their_zeros(rng, tmp_path):
    shares = np.zeros((N, 8))
    for row in shares:
        row[rng.choice(8, 3, replace=False)] = (
            rng.multinomial(970, rng.dirichlet([3] * 3)) + 10
        ) / 1_000
    rows, said = made(pd.DataFrame(shares).add_prefix("s"), tmp_path)
    assert np.allclose(rows.sum(axis=1), 1, rtol=0, atol=1e-12)
    assert rows.equals(rows.round(3))
    assert (rows > 0).mean().between(0.28, 0.48).all()
    assert "sum to 1" in said


@pytest.mark.parametrize("kind", [int, str])
@pytest.mark.parametrize("cities", [60, 25])
def test_a_determined_column_follows(rng, tmp_path, kind, cities):
    place, codes = rng.integers(0, 60, N), rng.choice(np.arange(10_000, 99_999), 60, replace=False)
    table = pd.DataFrame(
        {
            "city": [f"c{i % cities}" for i in place],
            "code": codes[place].astype(kind),
            "x": rng.random(N),
        }
    )
    rows, said = made(table, tmp_path)
    assert set(zip(rows.city, rows.code, strict=True)) <= set(
        zip(table.city, table.code, strict=True)
    )
    assert rows.code.nunique() > 50
    assert " follows " in said


def test_a_total_is_found_on_the_complete_rows(rng, tmp_path):
    table = (
        pd.DataFrame(rng.integers(0, 9_000, (N, 2)) / 100, columns=["a", "b"])
        .eval("total = a + b")
        .round(2)
    )
    table.loc[7] = np.nan
    rows, said = made(table, tmp_path)
    assert (rows.total - rows.a - rows.b).abs().max() < 1e-9
    assert (rows.isna().sum(axis=1) % 3 == 0).all()
    assert "total == a + b" in said


def test_products_ratios_and_sums_of_them_are_found(rng, tmp_path):
    table = pd.DataFrame(
        {
            "price": rng.uniform(1, 90, N).round(3),
            "quantity": rng.integers(1, 9, N),
            "kg": rng.uniform(50, 99, N).round(1),
            "m": rng.uniform(1.5, 2, N).round(2),
            "fee": rng.uniform(0, 50, N).round(2),
        }
    )
    table["total"] = (table.price * table.quantity).round(2)
    table["bmi"] = (table.kg / table.m**2).round(1)
    table["due"] = (table.total + table.fee).round(2)
    rows, said = made(table, tmp_path)
    assert (rows.total - rows.price * rows.quantity).abs().max() <= 0.00501
    assert (rows.bmi - rows.kg / rows.m**2).abs().max() <= 0.0501
    assert (rows.due - rows.total - rows.fee).abs().max() < 1e-9
    assert "total == price * quantity" in said
    assert (rows.quantity == 1).mean() < 0.2


def test_a_rule_computes_its_column_and_the_search_can_be_off(rng, tmp_path):
    table = pd.DataFrame({"w": rng.uniform(1, 5, N).round(2), "h": rng.uniform(1, 5, N).round(2)})
    table = table.assign(across=np.hypot(table.w, table.h), area=table.w * table.h)
    off = inbounds.Settings(**TINY.changed(), structure=False)
    rows, said = made(table, tmp_path, rules="hypot(w, h) == across", method="fm", settings=off)
    assert np.allclose(rows.across, np.hypot(rows.w, rows.h), rtol=1e-12)
    assert np.isclose(rows.area, rows.w * rows.h).mean() < 0.01
    assert "area" not in said


def test_filtering_that_skews_a_column_is_reported(rng):
    table = pd.DataFrame(
        {"price": rng.uniform(1, 9, N).round(2), "quantity": rng.integers(1, 9, N)}
    )
    table["total"] = table.price * table.quantity + rng.uniform(0, 1, N)
    untrained = inbounds.Settings(**TINY.changed() | {"flow_steps": 1, "constraint_steps": 1})
    model = tiny_fit(table, rules="abs(total - price * quantity) < 3", settings=untrained)
    assert "which skews" in " ".join(model.notes)


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(20, 40))
def test_chance_in_a_small_table_is_not_imposed(seed, n):
    rng, said = np.random.default_rng(seed), []
    table = pd.DataFrame(
        {f"k{i}": rng.choice(list("abcdefgh")[: 2 + 2 * i], n) for i in range(4)}
        | {f"n{i}": rng.integers(1, 4 + 9 * i, n) for i in range(4)}
        | {"day": pd.Timestamp("2024") + pd.to_timedelta(rng.integers(0, 400, n), "D")}
    )
    schema = infer_schema(table)[0]
    fit_encoding(schema, schema.values(table), STYLES["auto"], [], tell=said.append)
    assert not said


def test_row_numbers_are_known_by_their_values(rng):
    table = pd.DataFrame(
        {
            "UDI": np.arange(1, 121),
            "Order": rng.permutation(150)[:120],
            "cust_no": rng.choice(10**6, 120, replace=False),
            "year": np.arange(1900, 2020),
            "sweep": np.arange(120) * 5,
            "price": rng.choice(10**6, 120, replace=False),
        }
    )
    assert infer_schema(table)[0].names == ["year", "sweep", "price"]
    assert "UDI" in tiny_fit(table, rules="UDI > 3").sample(1)


def test_a_rule_reads_a_date_in_the_columns_zone():
    times = pd.to_datetime(["2023-12-31 20:00", "2024-01-01 00:00"]).tz_localize(
        "America/Los_Angeles"
    )
    table = pd.DataFrame(
        {
            "t": times,
            "end": times + pd.to_timedelta([14, 15], "D"),
            "at": [datetime.time(8), datetime.time(9, 30)],
        }
    )
    schema = infer_schema(table)[0]

    def holds(text):
        return Rule(text, schema)(schema.values(table)).tolist()

    assert holds('t >= "2024-01-01"') == holds('at > "09:00"') == [False, True]
    for text in (
        "end - t <= 14 days",
        "abs(t - end) <= weeks(2)",
        "days(end - t) <= 14",
        "end <= t + days(14)",
        'end - t <= "14 days"',
    ):
        assert holds(text) == [True, False]
    with pytest.raises(inbounds.InboundsError, match="needs a unit"):
        holds("end - t <= 14")


def test_calendars_and_hours_are_kept(rng, tmp_path):
    def some(days):
        return days[rng.integers(0, len(days), N)]

    work, days = some(pd.bdate_range("2023", "2025")), some(pd.date_range("2023", "2025"))
    office = some(pd.bdate_range("2023", "2025")) + pd.to_timedelta(
        rng.integers(9 * 60, 17 * 60, N), "min"
    )
    table = pd.DataFrame(
        {
            "midnight": days.tz_localize("Europe/Berlin"),
            "month": some(pd.date_range("1960", "2025", freq="MS")),
            "end": some(pd.date_range("1960", "2025", freq="ME")),
            "work": work,
            "office": office.tz_localize("America/New_York"),
            "done": (office + pd.to_timedelta(rng.integers(5, 50, N), "min")).tz_localize(
                "America/New_York"
            ),
            "stamp": some(pd.date_range("2019", "2025")).strftime("%Y%m%d").astype(int),
        }
    )
    rows, said = made(table, tmp_path)
    assert rows.dtypes.equals(table.dtypes)
    assert (rows.midnight.dt.time == datetime.time(0)).all()
    assert rows.month.dt.is_month_start.all() and rows.end.dt.is_month_end.all()
    assert rows.work.dt.day_of_week.max() == rows.office.dt.day_of_week.max() == 4
    assert rows.office.dt.hour.between(9, 16).all()
    assert (rows.done > rows.office).all()
    assert pd.to_datetime(rows.stamp.astype(str), format="%Y%m%d").nunique() > 500
    assert "work keeps to certain weekdays" in said


MOMENTS = pd.Series(pd.date_range("2024-01-05 08:00", periods=60, freq="5003min"))
BERLIN = MOMENTS.dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin")
CENTS = [decimal.Decimal(i * 37) / 100 + decimal.Decimal("0.00") for i in range(60)]
COLUMNS = {
    "iso dates": MOMENTS.dt.strftime("%Y-%m-%d"),
    "iso times": MOMENTS.dt.strftime("%Y-%m-%dT%H:%M:%S.120Z"),
    "iso offsets": BERLIN.map(pd.Timestamp.isoformat),
    "hours and minutes": MOMENTS.dt.strftime("%H:%M"),
    "dotted times": MOMENTS.dt.strftime("%H.%M.%S"),
    "decimals": pd.Series(CENTS),
    "dateutil": BERLIN.dt.tz_convert(dateutil.tz.gettz("Europe/Berlin")),
    "datetimes": pd.Series([each.to_pydatetime() for each in MOMENTS], dtype=object),
    "mixed offsets": pd.Series(
        [datetime.datetime.fromisoformat(each.isoformat()) for each in BERLIN], dtype=object
    ),
    "times": MOMENTS.dt.time,
    "periods": pd.Series(pd.period_range("2020-01", periods=60, freq="M")),
    "bins": pd.cut(pd.Series(range(60)), 4),
    "arrow dictionary": pd.Series(
        ["a", "b", None] * 20, dtype=pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))
    ),
    "arrow decimals": pd.Series(CENTS, dtype=pd.ArrowDtype(pa.decimal128(9, 2))),
    "arrow durations": (MOMENTS - MOMENTS[0]).astype("duration[s][pyarrow]"),
    "arrow dates": pd.Series(MOMENTS.dt.date, dtype="date32[pyarrow]"),
    "arrow times": BERLIN.astype(pd.ArrowDtype(pa.timestamp("us", "Europe/Berlin"))),
    "arrow integers": pd.Series([None, *np.arange(59) % 9], dtype="uint8[pyarrow]"),
}


@pytest.mark.parametrize("cells", COLUMNS.values(), ids=COLUMNS)
def test_a_column_comes_back_as_the_kind_that_it_was(cells, tmp_path):
    table = pd.DataFrame({"cells": cells, "x": np.sin(np.arange(60))})
    schema = infer_schema(table)[0]
    back = schema.batch(schema.values(table)).cells
    assert list(map(str, back)) == list(map(str, cells))
    rows = made(table, tmp_path)[0]
    assert (rows.cells.dtype, type(rows.cells.dropna().iloc[0])) == (
        back.dtype,
        type(cells.dropna().iloc[0]),
    )
    assert str(back.dtype) == str(cells.dtype)
    for ending in ("csv", "xlsx", "parquet"):
        cli("sample", tmp_path / "m", "-n", 5, "-o", tmp_path / f"new.{ending}")
        assert len(read_data(tmp_path / f"new.{ending}")[0]) == 5


def test_polars_goes_in_and_comes_out(rng, brief):
    table = pl.DataFrame(
        {
            "kind": pl.Series(rng.choice(["a", "b"], 60), dtype=pl.Enum(["b", "a"])),
            "tag": pl.Series(rng.choice(["u", "v"], 60), dtype=pl.Categorical),
            "word": rng.choice(["p", "q"], 60),
            "n": pl.Series([None, *rng.integers(0, 9, 59).tolist()], dtype=pl.Int16),
            "day": pl.Series(MOMENTS.dt.date.tolist()),
            "price": pl.Series(CENTS),
            "x": rng.random(60),
        }
    )
    model = tiny_fit(table, lambda rows: rows.select(pl.col("x") < 0.9).to_series(), max_queries=80)
    assert model.sample(50, 0).schema == table.schema
    assert model.evaluate(table, n=30).held_out == 60


def test_a_distance_has_a_gradient_through_structure(rng):
    table = pd.DataFrame({"a": rng.uniform(1, 2, N), "b": rng.integers(1, 4, N)}).eval("c = a * b")
    schema = infer_schema(table)[0]
    encoding = fit_encoding(schema, schema.values(table), STYLES["auto"], [])
    x = torch.zeros(1, *encoding.shape, requires_grad=True)
    encoding.decode(x)[0, 2].backward()
    assert x.grad[0].round(decimals=6).sign().tolist() == [1, -1, 0, 1]


def test_categories_keep_their_shares_and_their_pairs(rng):
    first = rng.choice(30, 3_000, p=np.arange(1, 31) / 465)
    second = np.where(rng.random(3_000) < 0.9, first % 3, rng.integers(0, 3, 3_000))
    table = pd.DataFrame(
        {"first": first.astype(str), "second": second.astype(str), "x": rng.normal(second, 0.3)}
    )
    rows = tiny_fit(
        table, settings=inbounds.Settings(flow_steps=300, **SMALL | {"steps": 12})
    ).sample(6_000, 0)
    assert (
        rows["first"].value_counts(normalize=True) - table["first"].value_counts(normalize=True)
    ).abs().sum() < 0.15
    assert (rows["first"].astype(int) % 3 == rows.second.astype(int)).mean() > 0.8
    assert rows.groupby("second").x.mean().tolist() == pytest.approx([0, 1, 2], abs=0.2)

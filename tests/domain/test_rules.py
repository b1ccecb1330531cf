from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import inbounds
from inbounds.domain.rules.expressions import Evaluation
from inbounds.domain.rules.rules import Rule
from inbounds.domain.schema import infer_schema
from inbounds.files.spaces import read_rules

TABLE = pd.DataFrame(
    {
        "a": [0.1, 2.0, -3.0],
        "b": [0.2, 2.0, np.nan],
        "Wall (mm)": [5, 10, 12],
        "kind": ["x", "kind", "a#b"],
        "on": [True, False, True],
        "day": pd.to_datetime(["2024-01-01", "2024-06-01", "2025-01-01"]),
    }
)
SCHEMA = infer_schema(TABLE)[0]


def holds(text):
    return "".join(str(int(ok)) for ok in Rule(text, SCHEMA)(SCHEMA.values(TABLE)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a < b", "100"),
        ("a ≤ b", "110"),
        ("a != b", "100"),
        ("not a < b", "010"),
        ("empty(b) or a < b", "101"),
        ("a + b == 0.3", "100"),
        ("a + b > 0.3", "010"),
        ("a + b - 0.3 = 0", "100"),
        ("(a + b) % 0.1 == 0", "110"),
        ("-3 < a <= 2", "110"),
        ("-a^2 < -5", "001"),
        ('"Wall (mm)" % 5 == 0 AND on', "100"),
        ("`Wall (mm)` not in [5, 12]", "010"),
        ("kind in ['x', 'a#b']", "101"),
        ("kind == 'kind'", "010"),
        ("on == false", "010"),
        ("max(abs(a), sqrt(4), 1) > 2", "001"),
        ("log(a) < 1", "110"),
        ("1 / (a - 2) > 0", "010"),
        ("day >= '2024-06-01'", "011"),
    ],
)
def test_rules_mean_what_they_say(text, expected):
    assert holds(text) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("knd == 'x'", "Did you mean 'kind'"),
        ('"Wal (mm)" > 1', r"Did you mean 'Wall \(mm\)'"),
        ("kind == 'xx'", "no category 'xx'. Did you mean 'x'"),
        ("sqr(a) > 1", "Did you mean 'sqrt'"),
        ("a + b", "a condition"),
        ("kind > 1", "cannot be compared"),
        ("Wall mm > 1", "in quotes"),
        ("__import__('os').system('true')", "are allowed"),
        ("a.real > 0", "no column 'a.real'"),
        ("(" * 500 + "a" + ")" * 500, "well-formed"),
        ("a" + "+a" * 990 + ">0", "well-formed"),
    ],
)
def test_a_bad_rule_names_its_cause(text, cause):
    with pytest.raises(inbounds.InboundsError, match=cause):
        holds(text)


TOKENS = [
    "a",
    "b",
    "kind",
    "on",
    "day",
    "'x'",
    "`a`",
    "'2024-01-01'",
    "1",
    "0",
    "2.5",
    "1e999",
    "9**9**9",
    "+",
    "-",
    "*",
    "/",
    "%",
    "**",
    "(",
    ")",
    "[",
    "]",
    ",",
    "<",
    "<=",
    "==",
    "!=",
    "in",
    "not",
    "and",
    "or",
    "is",
    "empty(",
    "min(",
    "round(",
    "abs(",
    "true",
    "None",
    "lambda",
    ":",
]


@settings(max_examples=2_000)
@given(st.text(max_size=30) | st.lists(st.sampled_from(TOKENS), max_size=8).map(" ".join))
def test_any_text_is_a_rule_or_a_clear_error(text):
    try:
        assert len(holds(text)) == 3
    except inbounds.InboundsError as error:
        assert "rule" in str(error)


NUMBERS = st.recursive(
    st.sampled_from(["x", "y", "1", "7"]),
    lambda part: st.tuples(part, st.sampled_from("+-*"), part).map(lambda p: f"({' '.join(p)})"),
    max_leaves=5,
)
COMPARISONS = st.tuples(NUMBERS, st.sampled_from(["<", "<=", "==", "!=", ">"]), NUMBERS).map(
    " ".join
)
CONDITIONS = st.recursive(
    COMPARISONS,
    lambda part: st.tuples(part, st.sampled_from(["and", "or", "and not"]), part).map(" ".join),
    max_leaves=4,
)


@given(CONDITIONS)
def test_rules_agree_with_python_on_integers(text):
    table = pd.DataFrame({"x": [0, 1, -4, 7], "y": [3, 1, 2, -7]})
    schema = infer_schema(table)[0]
    assert Rule(text, schema)(schema.values(table)).tolist() == [
        eval(text, row) for row in table.to_dict("records")
    ]


def test_a_rules_file_takes_comments_and_any_encoding(tmp_path):
    (tmp_path / "rules.txt").write_bytes(
        "# note\r\na < b  # why\r\n\r\nkind != 'a#b'\r\n".encode("utf-16")
    )
    assert read_rules(tmp_path / "rules.txt") == ["a < b", "kind != 'a#b'"]


@pytest.mark.parametrize("form", ["({} in [0, 1, 2])", "(0 <= {} <= 1)"])
def test_each_part_of_a_nested_rule_is_evaluated_once(form, monkeypatch):
    text, visits, term = "on", [], Evaluation.term
    for _ in range(30):
        text = form.format(text)
    rule = Rule(text, SCHEMA)
    monkeypatch.setattr(Evaluation, "term", lambda *a: visits.append(0) or term(*a))
    assert rule(SCHEMA.values(TABLE)).all()
    assert len(visits) < len(text)


def holds_for(text, **cells):
    table = pd.DataFrame(cells, index=[0], dtype=float)
    schema = infer_schema(table)[0]
    return Rule(text, schema)(schema.values(table, finite=False))[0]


@pytest.mark.parametrize(
    ("text", "cells", "expected"),
    [
        ("min(250 / a, 250 / b) >= 2", {"a": 200, "b": 0}, False),
        ("min(250 / a, 250 / b) >= 2", {"a": 125, "b": 0}, True),
        ("min(250 / a, 250 / b) - 2 >= 0", {"a": 200, "b": 1e-20}, False),
        ("max(a, log10(b)) <= 4", {"a": 5, "b": 0}, False),
        ("a - b <= 90", {"a": 1e15 + 91, "b": 1e15}, False),
        ("a - b - 90 <= 0", {"a": 1e15 + 91, "b": 1e15}, False),
        ("a + 0 * b <= 0", {"a": 1e-9, "b": 1.5e20}, False),
        ("tanh(a * b) >= 2", {"a": 1e9, "b": 1.5e20}, False),
        ("log10(a * b) >= 31", {"a": 1e15, "b": 1e15}, False),
        ("exp(-a * b) <= 0", {"a": 50.5, "b": 1.1}, False),
        ("1 / (a + b - 0.3) <= 0", {"a": 0.1, "b": 0.2}, False),
        ("a % b == 1", {"a": 7, "b": 3}, True),
        ("a % b == 0", {"a": 1e-12, "b": 5}, False),
        ("a % b == 0", {"a": 1e13 + 1, "b": 1e13}, False),
        ("a // b == 3", {"a": 0.3, "b": 0.1}, True),
        ("cos(radians(a)) == 0", {"a": 90}, True),
    ],
)
def test_only_the_terms_that_decide_a_result_round_it(text, cells, expected):
    assert holds_for(text, **cells) == expected


DECIMALS = st.builds("{}e{}".format, st.integers(1, 9_999), st.integers(-30, 30))
POSITIVE = st.recursive(
    st.sampled_from("xyz"),
    lambda part: st.builds(
        str.format,
        st.sampled_from(["({} + {})", "({} * {})", "({} / {})", "min({}, {})", "max({}, {})"]),
        part,
        part,
    ),
    max_leaves=5,
)


@settings(max_examples=600)
@given(
    POSITIVE,
    st.tuples(DECIMALS, DECIMALS, DECIMALS),
    st.sampled_from(["<", "<=", "==", "!=", ">=", ">"]),
    st.sampled_from(["0.5", "0.9999999999", "1", "1.0000000001", "3"]),
    st.sampled_from(["{} {op} limit", "{} - limit {op} 0", "0 {op} limit - {}"]),
)
def test_rules_agree_with_exact_arithmetic(expression, decimals, op, factor, form):
    exact = dict(zip("xyz", map(Fraction, decimals), strict=True))
    exact["limit"] = eval(expression, {}, exact) * Fraction(factor)
    text = form.format(expression, op=op)
    assert holds_for(text, **{k: float(v) for k, v in exact.items()}) == eval(text, {}, exact)

"""Mixtures, options, standard parts and old results, through every question."""

import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from scipy import stats

import inbounds
from inbounds import Choice, InboundsError, InboundsWarning, Range, Space, Study
from inbounds.domain.domain import SpaceDomain
from inbounds.domain.rules.rules import Rule
from inbounds.domain.series import SERIES, preferred
from tests.helpers import TINY, Counted, cli

MIX = dict.fromkeys("abcd", (0, 1))
COOLER = {
    "kind": ["fan", "passive"],
    "rpm": Range(300, 3000, step=100, when="kind == 'fan'"),
    "damped": Choice([True, False], when="rpm > 2000"),
    "coating": Choice(["none", "zinc"], when="kind == 'passive'"),
}


def domain_of(columns, *rules):
    space = Space(columns)
    rules = [Rule(text, space._schema) for text in rules]
    return SpaceDomain.of(space._schema, rules, space._values, space._axes)


def draws(columns, *rules):
    domain = domain_of(columns, *rules)
    return domain.schema.frame(domain.draws())


def study(columns, simulate=None, rules=(), **options):
    data = columns if isinstance(columns, Space) else Space(columns)
    return Study(data, simulate=simulate, rules=rules, progress=False, settings=TINY, **options)


def cool(rows):
    fan = rows.rpm.astype(float).fillna(0)
    return {"heat": 90 - fan / 60 - 25 * (rows.coating == "zinc"), "cost": 3 + fan / 1_000}


def sections(count, seed=0):
    rng = np.random.default_rng(seed)
    depth, wall = rng.uniform(40, 300, count), rng.uniform(2, 12, count)
    table = {
        "area": 3 * depth * wall,
        "inertia": depth**3 * wall / 3,
        "maker": rng.choice(["p", "q"], count),
    }
    return pd.DataFrame(table, index=[f"{i:03d}" for i in range(count)])


@pytest.mark.parametrize("order", [1, -1])
def test_linear_rules_are_solved_together(order):
    def simulate(x):
        return {"y": (x.b - 0.1) ** 2 + (x.c - 0.5) ** 2}

    rules = ["a + b + c + d == 1", "a == 2 * b"][::order]
    assert study(MIX, simulate, rules).optimize(minimize="y", calls=25).aims.y[0] < 1e-5
    rows = draws(MIX, *rules, "a + b == 0.3")
    assert np.allclose(rows[["a", "b"]], [0.2, 0.1]) and rows.c.std() > 0.18


@pytest.mark.parametrize("count", [12, 100])
def test_thin_regions_are_covered_as_an_even_spread_would(count):
    columns = {f"x{i}": (0, 1) for i in range(count)}
    mixed = draws(columns, f"{' + '.join(columns)} <= 1")
    rising = draws(columns, *(f"{a} < {b}" for a, b in itertools.pairwise(columns)))
    assert len(mixed) == len(rising) == 2_000
    for i in (0, count // 2, count - 1):  # each is a beta distribution
        for cells, even in ((mixed, stats.beta(1, count)), (rising, stats.beta(i + 1, count - i))):
            assert cells[f"x{i}"].mean() == pytest.approx(even.mean(), rel=0.2)
            assert cells[f"x{i}"].std() > 0.7 * even.std()


@pytest.mark.parametrize(
    ("columns", "rules"),
    [
        ({f"x{i}": range(500) for i in range(40)}, [f"x{i} < x{i + 1}" for i in range(39)]),
        (
            {f"x{i}": range(2) for i in range(30)},
            [f"sum({', '.join(f'x{i}' for i in range(30))}) <= 4"],
        ),
        (
            {f"x{i}": (0, 1) for i in range(80)},
            [f"x{i} + x{i + 1} + x{i + 2} + x{i + 3} <= 1" for i in range(0, 80, 4)],
        ),
        (dict.fromkeys("abcd", range(51)), ["a + b + c + d == 60", "a == 2 * b"]),
        (MIX, ["a + b <= 1", "a + b >= 1"]),
        (MIX, ["a * b == 0.2", "c == a + 0.1 * b**2"]),
        ({"a": (0, 1), "b": (0, 1), "n": range(9)}, ["a + b == 1 and n == 4"]),
    ],
)
def test_steps_groups_and_hidden_equalities_survive(columns, rules):
    domain = domain_of(columns, *rules)
    rows = domain.box().draws(1_000, 0)
    assert domain.allows(rows).sum() > 50
    assert len(np.unique(rows[domain.allows(rows)], axis=0)) > 50


@pytest.mark.parametrize(
    ("rules", "named"),
    [
        (["a + b <= 0.5", "c > 0.2", "a >= 0.3", "b >= 0.3"], [0, 2, 3]),
        (["a + b + c == 1", "d < 0.5", "a + b == 1.2"], [0, 2]),
        (["a * b > 0.8", "c > 0.5", "a * a < 0.5"], [0, 2]),
        (["y <= 5", "a > 0.5", "z > 0", "y >= 6"], [0, 3]),
    ],
)
def test_rules_that_contradict_are_named_before_any_call(rules, named):
    simulator = Counted(lambda x: {"y": x.a, "z": x.b})
    with pytest.raises(InboundsError, match="contradict one another") as raised:
        study(MIX, simulator, rules).optimize(minimize="y")
    assert [i for i, rule in enumerate(rules) if repr(rule) in str(raised.value)] == named
    assert not simulator.rows


def test_an_equality_on_an_output_needs_a_tolerance_unless_it_is_a_count(brief):
    simulator = Counted(
        lambda x: {"mass": 30 * x.a + x.b, "teeth": (4 * x.a).round(), "ok": x.a > 0.5}
    )
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(InboundsWarning, match=r"abs\(mass - 2.5\) <= 0.025"),
    ):
        study(MIX, simulator, "mass == 2.5").find(3)
    assert not simulator.rows
    with (
        pytest.warns(InboundsWarning, match="tolerance"),
        pytest.raises(InboundsError, match="tolerance"),
    ):
        study(MIX, simulator, "mass == 20").find(3)
    assert simulator.rows <= 32
    with pytest.warns(InboundsWarning, match="as a count does"):
        assert len(study(MIX, simulator, ["teeth == 3", "ok == 1"]).find(3).rows) == 3


def test_a_derived_column_can_be_kept_or_given():
    columns = {"a": (1, 10), "b": (1, 10), "area": (1, 100)}
    own = study(columns, lambda x: {"slender": x.a / x.b}, ["area == a * b", "slender >= 3"])
    fixed = own.repair({"a": 4, "b": 3, "area": 12}, keep="area", calls=30).rows.iloc[0]
    assert fixed.tolist() == pytest.approx([6, 2, 12], rel=0.02) and fixed.area == 12
    rows = own.find(5, given={"area": 20}).rows
    assert np.allclose(rows.a * rows.b, 20) and set(rows.area) == {20}


def test_a_mixture_is_mended_by_the_least_change():
    fixed = study(MIX, rules=["a + b + c + d == 1", "a >= 0.4"]).repair(dict.fromkeys("abcd", 0.25))
    assert fixed.rows.iloc[0].tolist() == pytest.approx([0.4, 0.2, 0.2, 0.2], abs=0.01)


def test_a_column_that_does_not_apply_is_empty_and_makes_no_new_design(brief):
    simulator = Counted(cool)
    best = study(COOLER, simulator, "heat <= 99").optimize(minimize="cost", calls=60)
    assert simulator.rows == len(best.rows.drop_duplicates()) == 18 + 2 * 10 + 2
    rows = best.rows
    assert rows.rpm.isna().equals(rows.kind == "passive") and rows.coating.isna().equals(
        rows.kind == "fan"
    )
    assert rows.damped.notna().tolist() == (rows.rpm > 2000).fillna(False).tolist()


def test_idle_cells_are_dropped_from_the_users_designs_and_missing_ones_are_named(brief):
    own = study(COOLER, cool, "heat <= 66")
    passive = pd.DataFrame({"kind": "passive", "rpm": [500, 900], "coating": "none"})
    own.check(passive)
    assert len(own.trials) == 1
    assert own.repair(passive[:1]).changes[["column", "after"]].to_numpy().tolist() == [
        ["coating", "zinc"]
    ]
    for design, name in (({"kind": "fan"}, "rpm"), ({"kind": None}, "kind")):
        with pytest.raises(InboundsError, match=f"Design 0 has no {name}"):
            own.repair(design)


def test_a_rule_is_moot_without_its_column_and_a_sum_takes_it_as_zero():
    rows = draws(COOLER, "rpm >= 2500")
    assert set(rows.kind) == {"fan", "passive"} and rows.rpm.min() == 2500
    flags = {f"use_{name}": [True, False] for name in "abc"}
    rows = draws(
        flags | {name: Range(0.1, 1, when=f"use_{name}") for name in "abc"}, "a + b + c == 1"
    )
    assert np.allclose(rows[list("abc")].sum(axis=1), 1)
    assert len(rows[list(flags)].drop_duplicates()) == 7


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"a": Range(0, 1, when="b > 0"), "b": Range(0, 1, when="a > 0")}, "circle.*'a'.*'b'"),
        ({"a": Range(0, 1, when="a > 0")}, "circle"),
        ({"kind": ["x"], "a": Range(0, 1, when="knd == 'x'")}, "condition.*no column 'knd'.*kind"),
        ({"kind": ["x"], "a": Range(0, 1, when="kind == 'y'")}, "no category 'y'"),
        ({"a": Range(0, 1, when=3)}, "when is a rule"),
        ({"a": Range(1, 9, series="E13")}, "no series 'E13'"),
        ({"a": Range(1.1, 1.4, series="E6")}, "no value"),
        ({"a": Choice(pd.DataFrame({"m": [1, 2]}, ["x", "x"]))}, "'x' twice"),
        ({"a": Choice(pd.DataFrame({"m": np.arange(10_001)}))}, "10,000"),
        ({"a": Choice(pd.DataFrame(index=["x", "y"]))}, "tells the parts apart"),
    ],
)
def test_a_bad_option_series_or_catalogue_is_named(columns, words):
    with pytest.raises(InboundsError, match=words):
        Space(columns)


def test_the_series_have_their_standard_values():
    assert [len(each) for each in SERIES.values()] == [int(name[1:]) for name in SERIES]
    assert preferred("E12", 100, 1e3) == [
        100,
        120,
        150,
        180,
        220,
        270,
        330,
        390,
        470,
        560,
        680,
        820,
        1e3,
    ]
    assert preferred("E96", 9.5e-9, 1.03e-8) == [9.53e-9, 9.76e-9, 1e-8, 1.02e-8]
    assert preferred("R5", 1, 10) == [1, 1.6, 2.5, 4, 6.3, 10]
    assert set(draws({"ohms": Range(90, 400, series="E6")}).ohms) == {100, 150, 220, 330}


@pytest.mark.parametrize(("count", "seed"), [(300, 0), (300, 1), (10_000, 2)])
def test_the_lightest_part_that_passes_takes_few_calls(count, seed):
    parts = sections(count, seed)

    def simulate(rows):
        return {
            "sag": 1e8 / parts.inertia[rows.profile].to_numpy()
            + 2e3 / parts.area[rows.profile].to_numpy()
        }

    own = study({"profile": Choice(parts)}, simulate, ["sag <= 6", "maker == 'p'"], seed=seed)
    best = own.optimize(minimize="area", calls=20)
    passes = (simulate(pd.DataFrame({"profile": parts.index}))["sag"] <= 6) & (parts.maker == "p")
    assert best.rows.profile[0] == parts.area[passes].idxmin()


def test_a_catalogue_is_not_mistaken_for_an_output_or_for_another(brief):
    two = {"top": Choice(sections(30)), "foot": Choice(sections(30, 1))}
    with pytest.raises(InboundsError, match=r"several catalogues.*top\.area"):
        draws(two, "area > 5")
    rows = draws(two, "top.area < foot.area")
    assert (
        sections(30).area[rows.top].to_numpy() < sections(30, 1).area[rows.foot].to_numpy()
    ).all()
    with pytest.raises(InboundsError, match="'area' is both an output and a column"):
        study({"top": two["top"]}, lambda x: {"area": np.ones(len(x))}, "area > 900").check(
            {"top": sections(30).area.idxmax()}
        )


def test_a_repair_takes_the_nearest_part():
    parts = pd.DataFrame({"bore": np.random.default_rng(0).permutation(500)})
    fixed = study({"pipe": Choice(parts)}, rules="bore >= 400").repair({"pipe": 3})
    assert parts.bore[fixed.rows["pipe"][0]] == 400


def test_old_results_outside_the_space_teach_but_are_no_answer():
    old = pd.DataFrame(
        {"n": np.linspace(0.5, 11.5, 23), "kind": ["a", "a", "gone"] * 7 + ["a", "a"]}
    )
    space = Space({"n": range(3, 10), "kind": ["a", "b"]}, old.assign(y=(old.n - 5.2) ** 2))
    own = study(space, lambda x: {"y": (x.n - 5.2) ** 2}, outputs="y")
    assert own.predict({"n": 7, "kind": "a"}).y[0] == pytest.approx(3.24, rel=0.1)
    best = own.optimize(minimize="y", calls=3)
    assert best.rows.n.between(3, 9).all() and best.rows.n.dtype == np.int64
    assert any(note.startswith("19 earlier results lie outside") for note in best.notes)
    assert "Reached y" in best.to_html()


def test_stored_results_off_todays_steps_are_counted_and_listed(brief):
    def simulate(x):
        return {"y": x.n}

    study({"n": (0, 9)}, simulate, "y > 1", run_dir="run").find(20)
    own = study({"n": range(10)}, simulate, "y > 1", run_dir="run")
    found, trials = own.find(4), own.trials
    assert f"{(trials.n % 1 > 0).sum()} earlier results lie outside" in " ".join(found.notes)
    assert found.rows.n.dtype == np.int64 and trials.allowed.equals(trials.n % 1 == 0)


@pytest.mark.parametrize("simulate", [None, lambda x: {"v": x.R}])
def test_a_logarithmic_column_is_mended_by_ratios(simulate):
    own = study({"R": Range(1, 1e6, log=True)}, simulate, "v >= 4" if simulate else "R >= 4")
    assert own.repair({"R": 3}).rows.R[0] == pytest.approx(4, rel=0.02 if simulate else 1e-5)


def test_a_narrow_given_range_holds_designs(brief):
    found = study(dict.fromkeys("wh", (1, 10)), lambda x: {"y": x.h}, "y > 3").find(
        5, given={"w": (7.0, 7.002)}
    )
    for rows in (found.rows, found.model.sample(20, 0)):
        assert rows.w.between(7, 7.002).all() and rows.w.nunique() > 3


@pytest.mark.parametrize("name", ["Wall mass", "mass (kg)", "lift/drag", "x-ray dose"])
def test_an_aim_that_is_a_name_needs_no_quotes(brief, name):
    if name == "x-ray dose":  # as a column
        best = study({name: (1, 2)}, lambda x: {"y": x[name]}, "y > 0").optimize(
            minimize=name, calls=14
        )
    else:
        best = study({"a": (1, 2)}, lambda x: {name: x.a}).optimize(minimize=name, calls=14)
    assert best.aims[name][0] == pytest.approx(1, abs=0.05)


def test_all_of_it_in_a_file_with_a_laboratory_a_page_and_a_model(brief):
    Path("in").mkdir()
    sections(40).rename_axis("name").to_csv("in/parts.csv")
    Path("in/space.toml").write_text(
        'kind = ["fan", "passive"]\nrpm = { low = 3, high = 30, step = 1, when = "kind == \'fan\'" }\n'
        'coat = { choices = ["none", "zinc"], when = "kind == \'passive\'" }\n'
        'ohms = { low = 100, high = 1e4, series = "E12" }\nprofile = { catalogue = "parts.csv" }\n'
        "a = { low = 0, high = 1 }\nb = { low = 0, high = 1 }\n"
    )
    rules = "--rule", "a + b == 1", "--rule", "heat <= 5", "--rule", "area >= 1000"
    command = (
        "find",
        "in/space.toml",
        "-n",
        10,
        *rules,
        "--run-dir",
        "run",
        "--ask",
        "todo.csv",
        "--batch",
        14,
    )
    cli(*command)
    todo = pd.read_csv("todo.csv", dtype=str).assign(heat="1")
    todo.to_csv("done.csv", index=False)
    cli(*command, "--tell", "done.csv", "-o", "new.csv", "--page", "page.html", "--model", "m")
    new, model = pd.read_csv("new.csv", dtype={"profile": str}), inbounds.load("m")
    for rows in (new, model.sample(50, 0), Study.open("run").trials):
        assert rows.rpm.isna().tolist() == (rows.kind == "passive").tolist()
        assert (sections(40).area[rows.profile] >= 1_000).all() and np.allclose(rows.a + rows.b, 1)
    assert len(Study.open("run").trials) == 14


@st.composite
def spaces(draw):
    kinds = [
        (0, 1),
        (-5.0, 20.0),
        range(8),
        Range(0, 3, step=0.25),
        Range(0.1, 100, log=True),
        [1.0, 2.5, 7.0],
    ]
    columns = dict(
        zip("abcde", draw(st.lists(st.sampled_from(kinds), min_size=2, max_size=5)), strict=False)
    )
    inside = draws(columns).iloc[draw(st.integers(0, 99))]
    rules = []
    for op in draw(st.lists(st.sampled_from(["<=", ">=", "=="]), min_size=1, max_size=3)):
        weights = {name: draw(st.integers(-2, 2)) for name in columns}
        assume(any(weights.values()))
        total = sum(weight * inside[name] for name, weight in weights.items())
        slack = {"<=": 0.3, ">=": -0.3, "==": 0}[op]
        rules.append(
            f"{' + '.join(f'{w} * {name}' for name, w in weights.items())} {op} {total + slack:.12g}"
        )
    if draw(st.booleans()):
        columns |= {"on": [True, False], "extra": Range(1, 2, when="on")}
    return columns, rules


@settings(max_examples=40, phases=[Phase.generate])
@given(spaces())
def test_any_space_gives_allowed_designs_that_encode_back_whatever_the_order(space):
    columns, rules = space
    domain, reversed_ = domain_of(columns, *rules), domain_of(columns, *rules[::-1])
    values, box = domain.draws(), domain.box()
    assert np.array_equal(values, reversed_.draws(), equal_nan=True)
    rows = domain.schema.frame(values)
    for rule in rules:
        left, op, right = rule.rsplit(" ", 2)
        gap = rows.eval(left) - float(right)
        assert {"<=": gap <= 1e-9, ">=": gap >= -1e-9, "==": gap.abs() <= 1e-9}[op].all()
    again = box.decode(box.encode(torch.tensor(values), torch.Generator().manual_seed(0))).numpy()
    low, high = domain.bounds
    assert (np.nan_to_num(abs(again - values) / (high - low)).max(1) < 2e-3).mean() > 0.98


@pytest.mark.parametrize(
    ("columns", "rule", "designs"),
    [
        ({"n": range(1, 11)}, "n > 9.5", 1),
        (dict.fromkeys("nm", range(11)), "n + m > 18.5", 3),
        ({"t": Range(1, 3, step=0.5)}, "t < 1.2", 1),
    ],
)
def test_a_strict_rule_off_the_steps_loses_no_design(columns, rule, designs):
    assert len(draws(columns, rule).drop_duplicates()) == designs


def test_only_what_does_not_apply_waives_a_rule():
    columns = {"a": (0, 9), "on": [True, False], "w": Range(0, 1, when="on")}
    assert draws(columns, "sqrt(a - 5) + w <= 1").a.min() >= 5
    assert draws(columns, "sqrt(a - 5) <= 1 and w > 0.5").a.min() >= 5
    assert set(
        draws({"cool": ["fan", "no"], "fan": Choice(["A"], when="cool == 'fan'")}).fan.dropna()
    ) == {"A"}


def test_a_conflict_with_given_names_the_value():
    columns = MIX | {"c": Range(0, 1, step=0.1)}
    with pytest.raises(InboundsError, match=r"No design with a = 0\.5, on the steps"):
        study(columns, lambda x: {"y": x.c}, ["a + b + c == 1", "a == 2 * b", "y < 9"]).find(
            1, given={"a": 0.5}
        )


def test_a_part_that_is_dropped_still_teaches_and_one_that_changed_is_asked_again(brief):
    def ask():
        parts = pd.read_csv("parts.csv", index_col=0)
        return study({"bolt": Choice(parts), "w": (1, 2)}, simulate, "y <= 3", run_dir="run")

    def simulate(x):
        return {"y": 10 * x.w / pd.read_csv("parts.csv", index_col=0).d[x.bolt].to_numpy()}

    parts = pd.DataFrame({"d": [5, 6, 8, 10, 12]}, ["M5", "M6", "M8", "M10", "M12"])
    parts.to_csv("parts.csv")
    calls = ask().find(25).queries
    parts[1:].to_csv("parts.csv")
    own = ask()
    assert len(own.trials) == calls and own.trials.allowed.equals(own.trials.bolt != "M5")
    assert own.repair({"bolt": "M5", "w": 1.2}, calls=12).rows.bolt[0] == "M6"
    parts[1:].replace(12, 2).to_csv("parts.csv")
    with pytest.raises(InboundsError, match="gives another answer"):
        ask().find(10, calls=4)

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest

import inbounds
from tests.helpers import TINY, TINY_FLAGS, Counted, cli, disc, in_disc
from tests.test_simulators import designs, passes, plain, simulate  # noqa: F401

RARE = ["stress <= 0.63", "mass <= 4.65"]


@pytest.fixture
def find(plain):  # noqa: F811
    quick = inbounds.Settings(constraint_steps=10)
    return partial(inbounds.find, designs(1_000), base=plain, settings=quick, progress=False)


def test_rare_designs_take_few_calls_and_keep_their_spread(find, plain):  # noqa: F811
    simulator = Counted(simulate)
    found = find(60, simulate=simulator, rules=RARE)
    pool = plain.sample(60_000, 0)
    reference = pool[passes(pool, RARE)]
    assert passes(found.rows, RARE).sum() == len(found.rows.drop_duplicates()) == 60
    assert found.rows.merge(designs(1_000)).empty
    assert np.allclose(found.outputs, pd.DataFrame(simulate(found.rows)))
    assert found.queries == simulator.rows < 130
    assert found.rejection_queries == pytest.approx(60 * len(pool) / len(reference), rel=0.5)
    assert found.rejection_queries > 3_000
    assert (found.rows[list("abc")].std() / reference[list("abc")].std()).mean() > 0.75
    assert found.model.certificate is None
    assert "Designs against calls" in found.to_html()


def test_yes_and_no_beat_rejection_too(find):
    found = find(60, lambda rows: passes(rows, ["stress <= 0.75"]))
    assert passes(found.rows, ["stress <= 0.75"]).sum() == 60
    assert found.outputs is None
    assert found.queries < 450  # rejection takes about 1,100


def test_an_easy_check_costs_what_rejection_does(find):
    assert find(40, lambda rows: rows.a > 0).queries == 41  # and one example, to see its sense


def test_a_short_budget_gives_what_was_found_and_what_stood_in_the_way(find):
    with pytest.warns(inbounds.InboundsWarning, match="of 500 designs in 50 calls.*stress <= 0.63"):
        found = find(500, simulate=simulate, rules=RARE, max_queries=50)
    assert (found.status, next(iter(found.obstacles))) == ("queries", "stress <= 0.63")
    assert 0 < len(found.rows) == passes(found.rows, RARE).sum()
    assert not passes(found.misses[list(designs(1))], RARE).any()
    assert found.misses.stress[0] < found.misses.stress.median()


def test_limits_that_exclude_each_other_are_diagnosed_early(find):
    with pytest.raises(inbounds.SamplingError, match="seems able") as raised:
        find(50, simulate=simulate, rules=["stress <= 0.7", "mass <= 3"])
    assert raised.value.found.queries < 200
    assert len(raised.value.found.misses) == 20


@pytest.mark.parametrize(
    ("check", "cause"),
    [(lambda x: ~in_disc(x), "reversed"), (lambda x: x[:, 0] > 9, "rejected all")],
)
def test_a_wrong_checker_is_diagnosed_early(plain_disc, check, cause):
    checker = Counted(check)
    with pytest.raises(inbounds.InboundsError, match=cause):
        inbounds.find(disc(500), 50, checker, base=plain_disc, progress=False)
    assert checker.rows < 550


def test_a_small_discrete_table_ends_when_it_has_no_more_rows():
    table = pd.DataFrame({"u": list("aab") * 10, "v": list("xyx") * 10})
    with pytest.warns(inbounds.InboundsWarning, match="no other distinct rows"):
        found = inbounds.find(table, 5, lambda rows: rows.u != "c", settings=TINY, progress=False)
    assert found.rows.to_numpy().tolist() == [["b", "y"]]


def test_ask_and_tell_in_python(find, tmp_path):
    find = partial(find, 30, rules=RARE, run_dir=tmp_path, ask=True, batch=25)
    found = find()
    assert found.asked.equals(find().asked)
    while found.status == "waiting":
        assert len(found.asked) <= 25
        found = find(tell=found.asked.assign(**simulate(found.asked)))
    assert passes(found.rows, RARE).sum() == 30
    assert found.queries <= 100


def test_fit_by_ask_and_tell_ends_with_a_certificate(plain, tmp_path):  # noqa: F811
    fit = partial(
        inbounds.fit,
        designs(1_000),
        rules="stress < 1.5",
        base=plain,
        run_dir=tmp_path,
        ask=True,
        batch=20,
        max_queries=80,
        progress=False,
    )
    model, asked = fit(), 0
    while model.status == "waiting":
        asked += len(model.asked)
        model = fit(tell=model.asked.assign(stress=simulate(model.asked)["stress"]))
    assert asked == model.queries == 80
    assert model.certificate.count >= 20
    assert passes(model.sample(500, 0), ["stress < 1.5"]).mean() > 0.98


def test_a_batch_survives_a_spreadsheet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    designs(200).to_csv("d.csv", index=False)
    command = [
        "find",
        "d.csv",
        "-n",
        500,
        "--rule",
        "stress < 1.5",
        "--run-dir",
        "run",
        "--batch",
        10,
        "--json",
        *TINY_FLAGS,
    ]
    cli(*command, "--ask", "todo.csv")
    todo = pd.read_csv("todo.csv")
    assert list(todo) == ["design_id", "a", "b", "c", "kind", "stress"]
    done = todo.assign(
        stress=simulate(todo)["stress"].round(4).astype(object), b=todo.b.round(2), who="me"
    )
    done.loc[0, "stress"], done.loc[1, "stress"], done.loc[2, "stress"] = None, "failed", "high"
    done.loc[3, "a"] += 0.2
    done.loc[4, "design_id"] = None
    texts = pd.concat([done, done[8:]])[::-1].to_csv(index=False, sep=";").replace(".", ",")
    (tmp_path / "done.csv").write_text(texts, encoding="utf-8-sig")
    (tmp_path / "todo.csv").write_text(texts)
    assert "have not been told" in cli(*command, "--ask", "todo.csv", code=1).stderr

    result = json.loads(cli(*command, "--tell", "done.csv", "--ask", "todo.csv").stdout)
    said, ids = " ".join(result["notes"]), todo.design_id
    assert "Took the results of 8 of 12 rows" in said and "neither designs nor results: who" in said
    for remark, row in {
        "told later": 0,
        "have failed": 1,
        "or a verdict": 2,
        "new designs": 3,
    }.items():
        assert f"{remark} ({ids[row]})" in said
    assert pd.read_csv("todo.csv").design_id[:2].tolist() == ids[[0, 2]].tolist()
    assert result["queries"] == 10 + 8  # the changed design took the place of its request
    assert "results of 0 of 12" in cli(*command, "--tell", "done.csv").stderr


def test_the_command_writes_designs_a_page_and_a_model(tmp_path, monkeypatch, brief):
    monkeypatch.chdir(tmp_path)
    designs(200).to_csv("d.csv", index=False)
    command = [
        "find",
        "d.csv",
        "-n",
        20,
        "--simulate",
        "tests.test_simulators:simulate",
        "--workers",
        0,
        *TINY_FLAGS,
    ]
    result = cli(*command, "--rule", RARE[1], "-o", "new.xlsx", "--page", "p.html", "--model", "m")
    assert "Found 20 designs" in result.stdout and "\r" not in result.stderr
    assert (pd.read_excel("new.xlsx").mass <= 4.65).sum() == 20
    assert len(inbounds.load("m").sample(3)) == 3
    assert "found.misses.csv" in cli(*command, "--rule", "mass < 0", code=1).stderr
    assert pd.read_csv("found.misses.csv").mass[0] < 2.3

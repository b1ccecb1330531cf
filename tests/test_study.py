"""One study answers every question, and each answer is about today's problem."""

import shutil
import sqlite3
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import inbounds
from inbounds import Checker, InboundsError, InboundsWarning, Range, Space, Study
from inbounds.trials.file import LedgerFile
from tests.helpers import TINY, Counted, bars_table, cli, python

S = Space({"w": (1, 10), "h": (1, 10)})
pytestmark = pytest.mark.usefixtures("brief")


def beam(rows):
    return pd.DataFrame({"stress": 600 / (rows.w * rows.h**2), "mass": rows.w * rows.h})


class Logged(Counted):
    @property
    def designs(self):
        return pd.DataFrame(np.concatenate(self.batches), columns=["w", "h"])


def study(data=S, simulate=beam, **options):
    usual = {"rules": "stress <= 5", "run_dir": "run", "progress": False, "settings": TINY}
    return Study(data, simulate=simulate, **usual | options)


QUESTIONS = {
    "find": lambda s, **k: s.find(40, **k),
    "optimize": lambda s, **k: s.optimize(minimize="mass", **k),
    "repair": lambda s, **k: s.repair(pd.DataFrame({"w": [2.0, 1], "h": [2.0, 5]}), **k),
    "fit": lambda s, **k: s.fit(**k),
}
TABLE = bars_table(60).set_axis(["w", "h", "alloy"], axis=1)[["w", "h"]]


@pytest.mark.filterwarnings("ignore::inbounds.InboundsWarning")
@pytest.mark.parametrize("data", [S, TABLE], ids=["space", "table"])
@pytest.mark.parametrize("verb", QUESTIONS)
def test_every_question_keeps_the_contract(verb, data):
    simulator, ask = Logged(beam), QUESTIONS[verb]
    first = study(data, simulator)
    first.find(13)
    before = simulator.rows
    result = ask(first, calls=16)
    assert 0 < simulator.rows - before <= 16
    assert result.queries == simulator.rows == len(first.trials)
    assert not simulator.designs.duplicated().any()
    assert first.trials.question.str.match(f"2: {verb}").sum() == simulator.rows - before
    if verb != "fit":
        assert result.spent == simulator.rows - before
        assert len(result.rows) and (beam(result.rows).stress <= 5).all()
        pd.testing.assert_frame_equal(result.outputs, beam(result.rows))

    paid = simulator.designs
    for again in (first, study(data, simulator)):
        ask(again, calls=16)
    assert simulator.rows - before <= 16
    assert len(simulator.designs.drop_duplicates()) == len(paid)
    ask(study(data, simulator, max_queries=simulator.rows + 3, seed=1), calls=16)
    assert simulator.rows - before <= 16 + 3


def test_without_a_folder_a_study_still_remembers():
    simulator = Logged(beam)
    own = study(simulate=simulator, run_dir=None)
    found = own.find(10)
    assert own.find(10).rows.equals(found.rows)
    assert own.optimize(minimize="mass", calls=6).queries == simulator.rows == found.queries + 6
    assert list(Path().iterdir()) == []


def test_a_usual_budget_is_the_questions_own():
    study().find(220)
    fixed = study().repair({"w": 9, "h": 9})
    assert (fixed.rows.to_numpy().tolist(), fixed.status) == ([[9, 9]], "found")
    assert fixed.distances.tolist() == [0]


def test_a_repair_with_no_call_left_does_not_claim_to_be_done():
    calls = study().find(20).queries
    with pytest.warns(InboundsWarning, match="1 was not run, and may pass unchanged"):
        assert study(max_queries=calls).repair({"w": 9, "h": 9}).status == "queries"


def test_a_stored_design_off_todays_steps_is_no_answer():
    study(Space(dict.fromkeys("wh", range(1, 11)))).find(30)
    fixed = study(Space(dict.fromkeys("wh", range(1, 11, 3)))).repair({"w": 4, "h": 4})
    assert fixed.rows.to_numpy().tolist() == [[4, 7]]


def test_no_call_leaves_todays_ranges():
    simulator = Logged(beam)
    study(S, simulator).find(20)
    before = simulator.rows
    found = study(Space({"w": (5, 6), "h": (6, 7)}), simulator).find(5)
    for rows in (simulator.designs[before:], found.rows):
        assert len(rows) and rows.w.between(5, 6).all() and rows.h.between(6, 7).all()


def test_an_ending_is_judged_on_the_questions_own_calls():
    def tall(rows):
        return beam(rows).where(rows.h > 12)

    with pytest.raises(inbounds.SamplingError, match="solver failed on nearly all"):
        study(S, tall).find(5)
    assert len(study(Space({"w": (1, 10), "h": (13, 20)}), tall).find(5).rows) == 5


def test_an_output_that_nothing_names_may_change_until_something_does():
    def timed(rows):
        return beam(rows).assign(seconds=float(Path("seconds").read_text()) * rows.w)

    for seconds in ("1", "7"):
        Path("seconds").write_text(seconds)
        assert study(S, timed).find(20).status == "found"
    with pytest.raises(InboundsError, match="gives another answer"):
        study(S, timed, rules="seconds <= 5").find(5)


def test_each_question_has_a_page():
    own = study()
    own.find(14)
    own.optimize(minimize="mass", calls=2)
    own.optimize(maximize="mass", calls=2)
    own.repair({"w": 2, "h": 2}, calls=6)
    for flags, words in {
        "--verb=repair": "The mended designs",
        "--verb=find": "Found 14 designs",
        "--verb=optimize": '"aims":["mass"]',
        "--question=2": "Reached mass = ",
    }.items():
        cli("page", "run", flags, "-o", "page.html")
        assert words in Path("page.html").read_text()
    assert len(list(Path("run").glob("*.view.json"))) == 4


def test_a_new_output_is_no_failure_and_earlier_calls_are_no_gain():
    study().find(110)
    more = Checker(lambda rows: beam(rows).assign(girth=rows.w + rows.h), same_as_before=True)
    best = study(S, more).optimize(maximize="girth", calls=28)
    assert (best.aims.girth[0], best.status, best.improving) == (20, "found", False)
    assert "the solver converges" not in best.obstacles


def test_an_infinite_gain_is_the_best():
    def life(rows):
        return {"life": rows.h.where(rows.h <= 8, np.inf)}

    with pytest.warns(InboundsWarning, match="life is infinite"):
        best = study(S, life, rules=()).optimize(maximize="life", calls=20)
    assert best.rows.h[0] > 8
    assert best.to_dict()["aims"] == [{"life": "inf"}]
    assert "Reached life = inf" in best.to_html()


@pytest.mark.parametrize("count", [8, 20])
def test_the_last_example_can_be_the_answer(count):
    grid = pd.DataFrame([(a, b) for a in range(6) for b in range(6)], columns=["a", "b"])
    examples = grid[:count]
    a, b = examples.iloc[-1]
    space = Space(dict.fromkeys("ab", range(6)), examples)
    own = study(space, lambda x: {"y": (x.a - a) ** 2 + (x.b - b) ** 2}, rules=())
    assert own.optimize(minimize="y", calls=36).rows.iloc[0].tolist() == [a, b]


@pytest.mark.parametrize(("limit", "binds"), [(5, []), (300, ["v >= 300"])])
def test_a_limit_binds_only_where_it_is_near(limit, binds):
    def simulate(rows):
        return {"v": rows.R, "loss": (np.log10(rows.R) - 2) ** 2}

    own = study(Space({"R": Range(1, 1e6, log=True)}), simulate, rules=f"v >= {limit}")
    assert own.optimize(minimize="loss", calls=24).binding == binds


def test_a_laboratory_is_told_what_waits_and_can_answer_through_the_study():
    lab = study(simulate=None, rules=(), ask=True, batch=12)
    best = lab.optimize(minimize="mass", calls=12)
    assert str(best).startswith("12 designs are waiting")
    assert lab.trials.state.tolist() == ["pending"] * 12
    assert lab.tell(best.asked[:5].assign(mass=beam(best.asked).mass))[0].startswith("Took")
    assert Study.open("run").trials.state.tolist() == ["complete"] * 5 + ["pending"] * 7
    lab.tell(best.asked.assign(mass=beam(best.asked).mass))
    best = lab.optimize(minimize="mass", calls=12)
    assert (best.status, len(best.rows), best.spent) == ("found", 12, 12)


def test_a_batch_that_todays_ranges_forbid_is_not_waited_for():
    study(simulate=None, ask=True, batch=12).find(5)
    asked = study(Space({"w": (5, 6), "h": (6, 7)}), None, ask=True, batch=12).find(5).asked
    assert asked.w.between(5, 6).all() and asked.h.between(6, 7).all()


def test_a_tell_is_whole_or_absent(monkeypatch):
    lab = study(simulate=None, ask=True, batch=12)
    asked, add, writes = lab.find(5).asked, LedgerFile.add, iter(range(99))
    with monkeypatch.context() as patch:
        patch.setattr(LedgerFile, "add", lambda *a: sys.exit() if next(writes) == 9 else add(*a))
        with pytest.raises(SystemExit):
            lab.tell(asked.assign(stress=1.0))
    assert set(lab.trials.state) == {"pending"}


def test_results_from_elsewhere_join_a_simulators():
    own, rows = study(), pd.DataFrame({"w": [2.0, 9], "h": [9.0, 1]})
    own.tell(rows.join(beam(rows).round(1)))
    assert own.trials.passes.tolist() == [True, False]
    found = study().find(1)
    assert (found.rows.to_numpy().tolist(), found.spent) == ([[2, 9]], 0)


def test_check_runs_only_what_is_new_and_allowed():
    simulator, rows = Logged(beam), pd.DataFrame({"w": [2.0, 9, 12], "h": [9.0, 1, 5]}, list("abc"))
    own = study(S, simulator)
    for _ in range(2):
        with pytest.warns(InboundsWarning, match="Design c: w cannot be 12"):
            checked = own.check(rows)
    assert checked.passes.tolist() == [True, False, pd.NA]
    assert (checked.mass["a"], checked.allowed["c"], simulator.rows) == (18, False, 2)


def test_a_design_that_passed_can_be_ruled_out_and_its_result_is_kept():
    first = study().find(5).rows
    assert study(invalid=first[:2]).find(5).rows.merge(first[:2]).empty
    assert study(invalid=first[:1]).repair(first[:1]).distances[0] > 0
    assert study().find(5).rows.equals(first)


def test_predictions_need_no_rule_and_no_simulator():
    own, rows = study(rules=()), pd.DataFrame({"w": [8.0], "h": [9.0]}, ["mine"])
    with pytest.raises(InboundsError, match="too little"):
        own.predict(rows)
    best = own.optimize(minimize="stress", calls=20)
    for each in (own, Study.open("run"), best.model):
        expected = each.predict(rows)
        assert expected.mass["mine"] == pytest.approx(72, rel=0.1)
        assert expected.pass_chance["mine"] > 0.99 and "mass_std" in expected
    with pytest.raises(InboundsError, match="only for reading"):
        Study.open("run").tell(rows.assign(stress=1))
    with pytest.raises(InboundsError, match="not a run folder"):
        Study.open("elsewhere")


def test_a_folder_is_read_while_a_run_writes_to_it():
    seen = []

    def watched(rows):
        code = "import inbounds; print(*inbounds.Study.open('run').trials.state)"
        if len(rows) > 1 and not seen:
            seen.extend(python("-c", code).split())
        return beam(rows)

    study(S, watched).find(5)
    assert seen[0] == "complete" and set(seen[1:]) == {"pending"}


def test_an_interrupted_call_is_listed_as_lost_and_a_crash_as_one():
    def fragile(rows):
        if Path("stop").exists():
            raise KeyboardInterrupt
        return beam(rows).where(rows.w < 9)

    own = study(S, fragile)
    own.check(pd.DataFrame({"w": [2, 9.5], "h": [9, 9]}))
    Path("stop").touch()
    with pytest.raises(KeyboardInterrupt):
        own.check({"w": 3, "h": 9})
    assert own.trials.state.tolist() == ["complete", "crashed", "lost"]


def test_the_time_limit_waits_for_calls_in_flight():
    first, answered = threading.Lock(), Counted(beam)

    def simulate(rows):
        time.sleep(4 if first.acquire(blocking=False) else 0.06 * len(rows))
        return answered(rows)

    with ThreadPoolExecutor(2) as pool, pytest.warns(InboundsWarning, match="time limit"):
        own = study(S, Checker(simulate, workers=2, executor=pool))
        found = own.find(5_000, time_limit=1)
    assert found.queries == answered.rows == (own.trials.state == "complete").sum()


def test_another_seed_or_method_uses_the_same_folder():
    found = study().find(14)
    assert study(seed=5).find(14).rows.equals(found.rows)
    for method in ("fm", "auto"):
        assert study().fit(method=method, calls=8).certificate.count


def test_a_search_on_a_space_never_enters_the_generator():
    own, files = study(), set()
    sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
    try:
        own.find(14)
        own.optimize(minimize="mass", calls=2)
        own.repair({"w": 2, "h": 2}, calls=2)
    finally:
        sys.setprofile(None)
    parts = {
        Path(file).relative_to(Path(inbounds.__file__).parent).parts[0]
        for file in files
        if file.startswith(str(Path(inbounds.__file__).parent))
    }
    assert "search" in parts and "generator" not in parts


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"minimize": 3.5}, "An aim is a text"),
        ({"minimize": "mass", "calls": -1}, "calls must be a whole number"),
        ({"minimize": "mass", "calls": "ten"}, "calls must be a whole number"),
        ({"minimize": "mass", "given": 3}, "given takes a dict"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(InboundsError, match=words):
        study().optimize(**options)


def test_reading_an_older_folder_leaves_it_as_it_was():
    shutil.copytree(Path(__file__).parent / "fixtures" / "58b8b0f" / "shared", "old")
    trials = Study.open("old").trials
    assert np.allclose(trials.stress, beam(trials).stress) and len(trials) > 50
    assert trials.passes.tolist() == (trials.stress <= 5).tolist()
    with closing(sqlite3.connect("old/ledger.sqlite")) as ledger:
        assert ledger.execute("PRAGMA user_version").fetchone() == (3,)


def test_a_misspelt_aim_leaves_the_trials_as_they_were():
    simulator = Logged(beam)
    own = study(S, simulator)
    rows = own.find(5).rows
    with pytest.raises(InboundsError, match="no column or output 'mas'"):
        own.optimize(minimize="mas")
    paid = simulator.rows
    assert study(S, simulator).check(rows).passes.all() and own.trials.passes.notna().all()
    assert simulator.rows == paid + 3  # the test of the check


def test_a_change_is_noticed_after_questions_that_could_not_test_for_it():
    def loaded(rows):
        return beam(rows) * float(Path("load").read_text())

    Path("load").write_text("1")
    study(S, loaded).find(12)
    Path("load").write_text("1.5")
    own = study(S, loaded)
    own.find(2, given={"w": 7.1}), own.find(3, given={"w": 7.1})
    with pytest.raises(InboundsError, match="gives another answer"):
        own.find(10)


def test_trials_outlast_a_changed_check_and_heed_invalid():
    rows = study().find(3).rows
    assert not study(invalid=rows[:1]).trials.merge(rows[:1]).passes.any()
    with pytest.warns(InboundsWarning, match="No verdict here holds"):
        trials = study(S, lambda x: 2 * beam(x)).trials
    assert len(trials) and trials.passes.isna().all()


def test_check_adds_to_the_batch_that_is_out():
    lab = study(simulate=None, ask="todo.csv", batch=4)
    lab.find(5)
    assert lab.check(pd.DataFrame({"w": np.arange(2.0, 8), "h": 9.0})).passes.isna().all()
    assert len(pd.read_csv("todo.csv")) == 4 + 6
    lab.tell(pd.DataFrame({"w": [2.0], "h": 9.0, "stress": 3.0}))
    assert lab.check({"w": 2, "h": 9}).passes.all() and len(lab.trials) == 10


def test_a_column_that_was_only_given_stays_with_the_study():
    own = study(S, lambda x: beam(x) * (1 + (x.fluid == "water").to_numpy()[:, None]))
    for fluid in ("air", "water"):
        calls = own.find(3, given={"fluid": fluid}).queries
    assert len(own.trials) == calls and set(own.trials.fluid) == {"air", "water"}
    assert len(own.repair({"w": 2, "h": 2, "fluid": "water"}, calls=20).rows) == 1


def test_a_distance_belongs_to_one_question():
    own = Study(TABLE, lambda x: x.w < 20, progress=False, settings=TINY)
    own.find(2)
    assert own.fit(distance=lambda x: (x[:, 0] - 20).relu(), method="fm", calls=30).certificate
    with pytest.raises(TypeError, match="give it to Study"):
        own.find(2, rules="w < 3")

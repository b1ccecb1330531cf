"""Reading a study while it runs, and what to do when nothing passes."""

import http.client
import json
import threading
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import inbounds
from inbounds.reports.views import relaxed_lines
from inbounds.serving import PageServer
from tests.helpers import cli, python

SPACE = inbounds.Space({"w": (1, 10), "h": (1, 10)})
CONFLICT = ["stress <= 5", "mass <= 5"]


def beam(rows):
    return pd.DataFrame({"stress": 600 / (rows.w * rows.h**2), "mass": rows.w * rows.h})


def beams(rules="stress <= 5", simulate=beam, **options):
    return inbounds.Study(SPACE, simulate=simulate, rules=rules, progress=False, **options)


def status():
    """The note in the folder must say what the trials do."""
    noted = json.loads(cli("status", "run", "--json").stdout)
    if (note := Path("run/status.json")).exists():
        note.rename("aside")
        assert json.loads(cli("status", "run", "--json").stdout) == {
            k: v for k, v in noted.items() if not k.endswith("_left")
        }
        Path("aside").rename(note)
    return noted


def page():
    cli("page", "run", "-o", "page.html")
    return Path("page.html").read_text()


def test_status_and_the_page_follow_a_run_to_its_end(brief):
    seen = []

    def watched(rows):
        if len(seen) == 1:
            seen.extend([status(), page()])
            raise KeyboardInterrupt
        seen.append(None)
        return beam(rows).mask(rows.w > 9)

    study = beams(simulate=inbounds.Checker(watched, same_as_before=True), run_dir="run")
    with pytest.raises(KeyboardInterrupt):
        study.optimize(minimize="mass", calls=14)
    running, stopped = seen[1], status()
    assert (running["state"], stopped["state"]) == ("running", "interrupted")
    assert running["pending"] == stopped["lost"] > stopped["pending"] == 0
    assert "Running: optimize: minimize mass" in seen[2]
    assert "Interrupted" in page()

    best = study.optimize(minimize="mass", calls=14)
    study.check({"w": 9.5, "h": 1})
    ended, trials = status(), study.trials
    assert (ended["state"], ended["calls"]) == ("finished", 15)
    assert ended["best"] == pytest.approx(best.table().iloc[0].drop("number").to_dict())
    assert ended["failed"] == (trials.state == "crashed").sum() > 0
    assert ended["obstacles"]["stress <= 5"] == (trials.stress > 5).sum()
    assert "The best designs" in page()


def test_a_waiting_run_says_so_and_status_needs_no_pytorch(brief):
    inbounds.find(SPACE, 3, rules="stress <= 5", ask=True, batch=7, run_dir="run", progress=False)
    assert (status()["state"], status()["pending"]) == ("waiting", 7)
    assert "Waiting: find 3" in page()
    code = (
        "import sys; from inbounds.cli import main; main(['status', 'run'], standalone_mode=False)"
    )
    assert python("-c", f"{code}; print('torch' in sys.modules)").endswith("False\n")
    assert "is not a run folder" in cli("status", ".", code=1).stderr


def test_a_reader_knows_what_the_user_has_ruled_out(brief):
    rows = pd.DataFrame({"w": [8.0, 9.0], "h": 9.0})
    beams(run_dir="run").check(rows)
    beams(run_dir="run", invalid=rows[:1]).check(rows)
    assert status()["passing"] == 1
    with pytest.raises(inbounds.InboundsError, match="relax needs simulate="):
        inbounds.Study.open("run").relax()


def test_trials_and_predictions_go_to_tables(brief):
    found = (study := beams(run_dir="run")).find(25)
    cli("trials", "run", "-o", "calls.csv")
    assert pd.read_csv("calls.csv").stress.tolist() == pytest.approx(study.trials.stress.tolist())
    found.rows[:3].to_csv("mine.csv", index=False)
    rows = pd.DataFrame(json.loads(cli("predict", "run", "mine.csv", "--json").stdout)["rows"])
    assert rows.mass.tolist() == pytest.approx(found.outputs.mass[:3].tolist(), rel=0.1)
    assert "is an input" in cli("trials", "run", "-o", "run/ledger.sqlite", code=1).stderr


def test_watch_serves_one_page_to_this_machine_alone(brief):
    (study := beams(run_dir="run")).check({"w": 9, "h": 9})
    with PageServer(Path("run"), 0, None) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()

        def answer(path="/", method="GET", **headers):
            connection = http.client.HTTPConnection(*server.server_address)
            connection.request(method, path, headers={"Cookie": server.cookie} | headers)
            return connection.getresponse().status

        tag = server.page()[0]
        assert server.server_address[0] == "127.0.0.1"
        assert [answer(), answer(f"/?seen={tag}"), answer(Host="localhost:9")] == [200, 204, 200]
        assert {answer(Host=name) for name in ("site.test", "localhost.site.test", "")} == {403}
        assert {answer(path) for path in ("/run.json", "/../run/ledger.sqlite")} == {404}
        assert {answer(path, Cookie="") for path in ("/", "/guess/", f"/?seen={tag}")} == {403}
        assert answer(f"/{server.secret}/", Cookie="") == 200
        assert answer(method="POST") == 501
        study.check({"w": 8, "h": 9})
        assert answer(f"/?seen={tag}") == 200
        server.shutdown()


def test_relax_finds_how_far_each_limit_must_give(tmp_path):
    study = beams(CONFLICT, run_dir=tmp_path)
    table = study.relax(calls=20)
    assert table.limit.to_dict() == pytest.approx({"stress <= 5": 24, "mass <= 5": 12}, rel=0.03)
    assert table.limit.tolist() == [table.stress.iloc[0], table.mass.iloc[1]]
    assert table.mass.iloc[0] <= 5 >= table.stress.iloc[1]
    assert len(table.merge(study.trials, on=["w", "h"])) == 2
    assert study.relax(calls=20).equals(table)
    assert len(study.trials) == 20
    assert not inbounds.Study.open(tmp_path).trials.passes.any()
    cli("page", tmp_path, "-o", tmp_path / "page.html")
    assert "5 must become 12" in (tmp_path / "page.html").read_text()


def test_relax_takes_bands_and_rules_on_columns_and_spares_a_limit_that_holds(brief):
    table = beams(["20 <= mass <= 30", "w * h <= 10"]).relax(calls=20)
    assert table.limit.tolist() == pytest.approx([10, 20], rel=0.1)
    assert table.today.tolist() == [20, 10]
    (study := beams(["stress <= 5", "mass <= 90"])).check({"w": 9, "h": 9})
    assert study.relax().limit.tolist() == [5, 90]
    assert len(study.trials) == 1


@pytest.mark.parametrize(
    ("rules", "calls", "said", "unsaid"),
    [
        (CONFLICT, 30, "together: stress <= 5; mass <= 5. relax", "may help"),
        (["stress <= 0.1", "mass <= 90"], 30, "No design has met stress <= 0.1. relax", "may help"),
        (["stress <= 0.7"], 4, "too few results to tell", "may help"),
        (["stress <= 0.7"], 14, "sees a chance, so raising calls may help", "no design that"),
    ],
)
def test_an_ending_with_no_design_follows_from_the_trials(rules, calls, said, unsaid):
    with pytest.warns(inbounds.InboundsWarning, match="Found 0 of 1"):
        found = beams(rules).find(1, calls=calls)
    assert said in str(found)
    assert unsaid not in str(found)
    assert "passed the real check" not in str(found)


def test_importances_of_the_ishigami_function():
    def ishigami(x):
        return {"y": np.sin(x.a) * (1 + 0.1 * x.c**4) + 7 * np.sin(x.b) ** 2}

    study = inbounds.Study(
        inbounds.Space(dict.fromkeys("abcd", (-np.pi, np.pi))), simulate=ishigami
    )
    rows = pd.DataFrame(
        np.random.default_rng(0).uniform(-np.pi, np.pi, (400, 4)), columns=[*"abcd"]
    )
    study.check(rows[:15])
    with pytest.warns(inbounds.InboundsWarning, match="importances for y are rough"):
        study.importance()
    study.check(rows)
    with warnings.catch_warnings(action="error", category=inbounds.InboundsWarning):
        table, truth = study.importance(), np.array([0.5576, 0.4424, 0.2437, 0])
    assert table.y.to_numpy() == pytest.approx(truth, abs=0.05)
    assert (abs(table.y - truth) <= table.y_error).all()


@pytest.mark.parametrize(
    ("limit", "today", "printed"),
    [(43.69680000000001, 10, "43.6969"), (43.6968, 10, "43.6968"), (-1.2345649, 0, "-1.23457")],
)
def test_a_relaxed_limit_is_printed_so_that_its_design_passes(limit, today, printed):
    table = pd.DataFrame({"limit": [limit], "today": [today]}, ["rule"])
    assert relaxed_lines(table)[1][1] == f"{today} must become {printed}"


def test_a_run_folder_in_place_of_the_data_is_named_as_one(tmp_path):
    (tmp_path / "run.json").write_text("{}")
    assert "is a run folder" in cli("relax", tmp_path, "--rule", "a < 1", code=1).stderr

import json
import os
import random
import resource
import signal
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pandas as pd
import psutil
import pytest

import inbounds
from inbounds.running.shared import SharedOracle
from inbounds.trials.file import LedgerFile
from tests.helpers import TINY_FLAGS, Counted, cli, disc, in_disc, tiny_fit

RECHECKED = 8  # rows on each resumption, with a budget of 1,000
CHECKER = """
import time
def is_valid(rows):
    with open(__file__ + ".log", "a") as log:
        log.write("".join(f"{x!r},{y!r}\\n" for x, y in rows.values.tolist()) + "batch\\n")
    time.sleep(0.003 * len(rows))
    return rows.x**2 + rows.y**2 <= 1
"""


@pytest.fixture
def job(tmp_path):
    pd.DataFrame(disc(100), columns=["x", "y"]).to_csv(tmp_path / "d.csv", index=False)
    (tmp_path / "c.py").write_text(CHECKER)
    (tmp_path / "c.py.log").touch()
    flags = [
        "--max-queries",
        "1000",
        "--run-dir",
        tmp_path / "run",
        "-o",
        tmp_path / "m.safetensors",
        "--json",
        *TINY_FLAGS,
    ]
    return ["fit", tmp_path / "d.csv", "--valid", f"{tmp_path}/c.py:is_valid", *flags]


def logged(tmp_path):
    batches = [batch.split() for batch in (tmp_path / "c.py.log").read_text().split("batch\n")]
    return [row for batch in batches for row in batch], max(map(len, batches))


def test_a_run_killed_at_random_moments_resumes_within_its_budget(job, tmp_path):
    rng = random.Random(0)
    for how, rows in [
        (signal.SIGKILL, rng.randint(20, 200)),
        (signal.SIGINT, rng.randint(300, 500)),
        (signal.SIGKILL, rng.randint(600, 800)),
    ]:
        process = psutil.Popen(
            [sys.executable, "-m", "inbounds", *job],
            stderr=subprocess.PIPE,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        while len(logged(tmp_path)[0]) < rows and process.poll() is None:
            time.sleep(0.01)
        children = process.children()
        assert "in use by another run" in cli(*job, code=1).stderr if how == signal.SIGINT else True
        time.sleep(rng.uniform(0, 0.1))
        process.send_signal(how)
        assert b"Traceback" not in process.communicate()[1]  # ends once the workers have gone too
        assert process.returncode != 0
        assert all(
            child.status() == psutil.STATUS_ZOMBIE for child in psutil.wait_procs(children, 1)[1]
        )
    result = json.loads(cli(*job).stdout)
    rows, largest = logged(tmp_path)
    assert len(rows) <= result["queries"] <= 1_000
    assert len(rows) - len(set(rows)) <= 3 * (largest + RECHECKED)
    assert json.loads(cli(*job).stdout)["certificate"] == result["certificate"]
    assert logged(tmp_path)[0][: len(rows)] == rows
    assert set(logged(tmp_path)[0]) == set(rows)


def test_a_full_disk_is_one_message_and_the_run_resumes(job, tmp_path):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))

    full = subprocess.run(
        [sys.executable, "-m", "inbounds", *job, "--no-progress"],
        capture_output=True,
        text=True,
        preexec_fn=small_disk,
    )
    assert full.returncode == 1
    assert "Error: Cannot" in full.stderr
    assert "Traceback" not in full.stderr
    assert json.loads(cli(*job).stdout)["queries"] == len(logged(tmp_path)[0])
    rows, largest = logged(tmp_path)
    assert len(rows) - len(set(rows)) <= largest + RECHECKED  # the batch that could not be stored


def test_a_folder_from_another_run_is_refused_with_the_reason(tmp_path):
    def fit(data, valid, **options):
        return tiny_fit(data, valid, method="fm", max_queries=300, run_dir=tmp_path, **options)

    first, changed = fit(disc(40), in_disc), Counted(lambda x: np.hypot(*x.T) <= 1)
    with pytest.raises(inbounds.InboundsError, match="other data"):
        fit(disc(40)[:, :1], in_disc)
    with pytest.raises(inbounds.InboundsError, match="another checker"):
        fit(disc(40), changed)
    held = LedgerFile(tmp_path / "ledger.sqlite")
    with pytest.raises(inbounds.InboundsError, match="in use"):
        fit(disc(40), in_disc)
    held.close()
    assert (
        fit(disc(40), inbounds.Checker(changed, same_as_before=True)).certificate
        == first.certificate
    )
    assert changed.rows == 5  # the stored rows that it was asked about again


def test_a_change_that_no_fingerprint_sees_is_caught_by_asking_again(tmp_path, monkeypatch):
    def check(x):
        return np.hypot(*x.T) <= float(os.environ["LIMIT"])

    def fit(limit):
        monkeypatch.setenv("LIMIT", limit)
        return tiny_fit(disc(60), check, method="fm", max_queries=1_000, run_dir=tmp_path / "run")

    first = fit("1.0")
    assert first.queries == 1_000 - 2 * RECHECKED
    with pytest.raises(inbounds.InboundsError, match="gives another answer"):
        fit("0.95")
    assert fit("1.0").certificate == first.certificate
    with pytest.warns(inbounds.InboundsWarning, match="fingerprint alone"):
        assert fit("1.0").queries == 1_000


def test_rows_given_as_invalid_are_not_held_against_the_checker(tmp_path):
    for _ in range(2):
        model = tiny_fit(
            disc(60), in_disc, method="fm", max_queries=300, invalid=disc(9, 5), run_dir=tmp_path
        )
    assert model.certificate.count > 200


def test_another_limit_on_edits_is_refused(tmp_path):
    fit = partial(tiny_fit, disc(40), in_disc, method="fm", max_queries=100, run_dir=tmp_path)
    fit(edit=inbounds.Editing(max_change=1))
    with pytest.raises(inbounds.InboundsError, match="other settings"):
        fit(edit=inbounds.Editing(max_change=2))


def test_another_seed_or_base_has_checkpoints_of_its_own(tmp_path):
    fit = partial(tiny_fit, disc(40), in_disc, method="fm", calls=60)
    for options in ({}, {"seed": 1}, {"base": tiny_fit(disc(40), seed=2)}, {}):
        shared, alone = fit(run_dir=tmp_path, **options), fit(**options)
        assert np.array_equal(shared.sample(5, 0), alone.sample(5, 0))


def test_extensions_share_the_risk_and_never_teach_a_certificates_edits(
    tmp_path, monkeypatch, brief
):
    taught, checker, risks = [], Counted(in_disc), []
    latest = SharedOracle.latest
    monkeypatch.setattr(SharedOracle, "latest", lambda *a: taught.append(latest(*a)) or taught[-1])
    certified = set()
    for budget in (300, 600, 900):
        model = tiny_fit(
            1.5 * disc(200), checker, edit=inbounds.Editing(), max_queries=budget, run_dir="run"
        )
        risks.append(model.certificate.risk)
        certified |= set(map(tuple, np.concatenate(checker.batches)[-model.certificate.count :]))
    assert risks == pytest.approx([0.04, 0.01 / 2, 0.01 / 6])
    assert len(certified) == 60
    assert len(taught[-1][0]) > 600
    assert not certified & set(map(tuple, taught[-1][0]))

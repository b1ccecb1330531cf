import json
import random
import resource
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import psutil
import pytest

import inbounds
from inbounds.checking.ledger import Ledger
from tests.helpers import TINY_FLAGS, Counted, cli, disc, in_disc, tiny_fit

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
    assert len(rows) - len(set(rows)) <= 3 * largest
    assert json.loads(cli(*job).stdout)["certificate"] == result["certificate"]
    assert logged(tmp_path)[0] == rows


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
    assert json.loads(cli(*job).stdout)["queries"] == len(set(logged(tmp_path)[0]))


def test_a_folder_from_another_run_is_refused_with_the_reason(tmp_path):
    def fit(data, valid, **options):
        return tiny_fit(data, valid, method="fm", max_queries=300, run_dir=tmp_path, **options)

    first, changed = fit(disc(40), in_disc), Counted(lambda x: np.hypot(*x.T) <= 1)
    with pytest.raises(inbounds.InboundsError, match="other data"):
        fit(disc(40, seed=1), in_disc)
    with pytest.raises(inbounds.InboundsError, match="another checker"):
        fit(disc(40), changed)
    with pytest.raises(inbounds.InboundsError, match="other settings"):
        fit(disc(40), in_disc, seed=1)
    held = Ledger(disc(1), tmp_path / "ledger.sqlite")
    with pytest.raises(inbounds.InboundsError, match="in use"):
        fit(disc(40), in_disc)
    held.close()
    assert (
        fit(disc(40), inbounds.Checker(changed, same_as_before=True)).certificate
        == first.certificate
    )
    assert changed.rows == 0

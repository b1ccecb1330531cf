"""Calls as jobs of a real Slurm."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import inbounds
from inbounds.errors import CheckerError, InboundsError
from inbounds.running.queue import scheduler
from inbounds.trials.jobs import job_counts
from tests import slurm as one_node
from tests.helpers import cli
from tests.slurm import until

needs_slurm = pytest.mark.skipif(not one_node.CAN_START, reason="needs Slurm, and root")
STUDY = """
rules = "y <= 2"
minimize = "x"
run_dir = "run"
workers = 3
[space]
x = { low = 1.0, high = 9.0 }
[solver]
command = "sh solve.sh {{x}}"
outputs = { y = 'y = (\\S+)' }
[queue]
scheduler = "slurm"
partition = "cae"
minutes = 5
poll_seconds = 0.3
setup = ["export TOP=8"]
"""
# It notes each call, and runs for as long as the file `hold` is there.
SOLVER = """echo $1 >> "$NOTES/calls.txt"
while [ -e "$NOTES/hold" ]; do sleep 0.1; done
awk "BEGIN { print \\"y = \\" $TOP / $1 }"
"""


@pytest.fixture(scope="module")
def cluster():
    with one_node.running() as slurm:
        yield slurm


@pytest.fixture
def slurm(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(STUDY)
    Path("solve.sh").write_text(SOLVER)
    monkeypatch.setenv("NOTES", str(tmp_path))
    Path("calls.txt").touch()
    before = cluster.jobs()
    cluster.new_jobs = lambda states="all": [id for id in cluster.jobs(states) if id not in before]
    yield cluster
    Path("hold").unlink(missing_ok=True)


def calls_made():
    return Path("calls.txt").read_text().split()


def queued(check, workers=2, timeout=None, **options):
    queue = inbounds.Queue("slurm", **{"poll_seconds": 0.3} | options)
    return inbounds.Checker(check, workers=workers, timeout=timeout, queue=queue)


def edit(old, new):
    Path("study.toml").write_text(Path("study.toml").read_text().replace(old, new))


def one_pass(*flags):
    said = cli("optimize", "study.toml", "--no-wait", "-o", "best.csv", "--json", *flags)
    return json.loads(said.stdout)


@needs_slurm
def test_cron_drives_a_study(slurm):
    Path("hold").touch()
    assert one_pass("--calls=9") == one_pass("--calls=9") == {"status": "waiting"}
    until(lambda: len(calls_made()) == 3)
    assert "has 6 calls left. Jobs: 0 queued, 3 running" in cli("status", "run").output
    assert inbounds.Study.open("run").trials.state.tolist() == ["pending"] * 3
    Path("hold").unlink()
    while (figures := one_pass("--calls=9"))["status"] == "waiting":
        until(lambda: not slurm.new_jobs("PD,R"))
    assert figures["aims"][0]["x"] == pytest.approx(4, rel=0.1)
    assert len(set(calls_made())) == len(slurm.new_jobs()) == figures["queries"] == 9
    assert not job_counts(Path("run"))

    # Another question rechecks a stored result, and that too is a job that is left and collected.
    edit("y <= 2", "y <= 3")
    while (figures := one_pass("--calls=4"))["status"] == "waiting":
        until(lambda: not slurm.new_jobs("PD,R"))
    assert (len(calls_made()), len(set(calls_made())), figures["queries"]) == (13, 12, 13)


@needs_slurm
def test_a_file_that_is_edited_while_jobs_run_is_noticed(slurm):
    Path("top.txt").write_text("8\n")
    Path("solve.sh").write_text('TOP=$(cat "$NOTES/top.txt")\n' + SOLVER)
    one_pass("--calls=12")
    until(lambda: not slurm.new_jobs("PD,R"))
    one_pass("--calls=12")
    Path("top.txt").write_text("9\n")
    one_pass("--calls=12")
    with pytest.raises(InboundsError, match=r"another answer.*top\.txt"):
        inbounds.Study.load("study.toml").optimize(calls=12)


@needs_slurm
def test_a_recheck_that_ran_before_an_edit_vouches_for_nothing(slurm):
    Path("top.txt").write_text("8\n")
    Path("solve.sh").write_text('TOP=$(tail -n 1 "$NOTES/top.txt")\n' + SOLVER)
    inbounds.Study.load("study.toml").check({"x": 5.0})
    one_pass("--calls=12")
    until(lambda: not slurm.new_jobs("PD,R"))
    Path("top.txt").write_text("8\n9\n")
    with pytest.raises(InboundsError, match=r"another answer.*top\.txt"):
        inbounds.Study.load("study.toml").optimize(calls=12)


def by_passes(slurm, ask):
    for _ in range(6):
        with contextlib.suppress(inbounds.StillQueued):
            return ask(inbounds.Study.load("study.toml"))
        until(lambda: not slurm.new_jobs("PD,R"))
    pytest.fail("Each pass submitted more jobs.")


@needs_slurm
@pytest.mark.filterwarnings("ignore")
def test_cron_stops_paying_for_a_design_that_always_crashes(slurm):
    edit("minutes = 5", "wait = false")
    Path("solve.sh").write_text("exit 3")
    assert "status 3" in by_passes(slurm, lambda study: study.check({"x": 5.0})).failure[0]
    assert by_passes(slurm, lambda study: study.retry()).x.tolist() == [5]
    assert len(slurm.new_jobs()) == 3


@needs_slurm
def test_rechecks_that_are_paid_for_are_all_used(slurm):
    inbounds.Study.load("study.toml").check([{"x": x} for x in (2.0, 5.0, 8.0)])
    one_pass("--calls=200")
    (study := inbounds.Study.load("study.toml")).optimize(calls=5)
    assert study.trials.state.tolist() == ["complete"] * 8


KILLER = """
import os, random, signal, time, inbounds, inbounds.study
rng = random.Random(0)
for kill in range(50):
    if not (child := os.fork()):
        inbounds.Study.load("study.toml", progress=False).optimize(calls=200)
        os._exit(0)
    os.setpgid(child, child)
    time.sleep(rng.uniform(0.05, 0.6))
    os.killpg(child, signal.SIGKILL)
    assert os.waitpid(child, 0)[1] in (signal.SIGKILL, 0)
"""


@needs_slurm
@pytest.mark.filterwarnings("ignore")
def test_fifty_kills_lose_no_call_and_repeat_none(slurm):
    subprocess.run([sys.executable, "-c", KILLER], check=True, timeout=300)
    assert len(calls_made()) >= 3
    study = inbounds.Study.load("study.toml")
    study.optimize(calls=len(study.trials) + 2)
    until(lambda: not slurm.new_jobs("PD,R"))
    trials, names = study.trials, [slurm.jobs()[id] for id in slurm.new_jobs()]
    assert set(trials.state) == {"complete"}
    assert sorted(map(float, calls_made())) == pytest.approx(sorted(trials.x))
    assert len(names) == len(set(names)) == len(trials)


class Killed(BaseException):
    pass


@needs_slurm
@pytest.mark.parametrize(
    ("owner", "step", "is_done"),
    [
        ("inbounds.trials.ledger.Ledger", "spend", False),
        ("inbounds.running.queue.scheduler.Scheduler", "submit", False),
        ("inbounds.running.queue.scheduler.Scheduler", "submit", True),
        ("inbounds.running.queue.runner.QueueRunner", "close_call", False),
    ],
)
def test_a_kill_between_any_two_steps(slurm, owner, step, is_done):
    module, _, name = owner.rpartition(".")
    owner = getattr(sys.modules[module], name)
    original = getattr(owner, step)

    def killed(*arguments):
        if is_done:
            original(*arguments)
        raise Killed

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Killed):
        patch.setattr(owner, step, killed)
        inbounds.Study.load("study.toml").check({"x": 5.0}, calls=1)
    study = inbounds.Study.load("study.toml")
    assert study.check({"x": 5.0}, calls=1).y[0] == 1.6
    assert len(study.trials) == len(calls_made()) == len(slurm.new_jobs()) == 1
    assert not job_counts(Path("run"))


@needs_slurm
@pytest.mark.parametrize(
    ("command", "cause"),
    [(["scancel"], "was cancelled"), (["scontrol", "requeue"], "was put back in the queue")],
)
def test_a_lost_job_is_run_again_and_its_cause_is_shown(slurm, command, cause):
    def lose_it():
        until(calls_made)
        slurm.run(*command, *slurm.new_jobs())
        until(lambda: len(calls_made()) == 2)
        Path("hold").unlink()

    Path("hold").touch()
    threading.Thread(target=lose_it, daemon=True).start()
    with pytest.warns(UserWarning, match=cause):
        assert (study := inbounds.Study.load("study.toml")).check({"x": 5.0}).passes[0]
    assert study.trials.state.tolist() == ["crashed", "complete"]
    assert cause in study.trials.failure[0]


@needs_slurm
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"cae"', '"nowhere"', "refused the job.*(?i:invalid partition)"),
        (
            "export TOP=8",
            "# ccx\\nmodule lod ccx\\ntrue",
            "(?s)in its set-up.*module: command not found",
        ),
    ],
)
def test_a_job_that_never_ran_stops_the_run_and_costs_no_call(slurm, old, new, message):
    edit(old, new)
    with pytest.raises(CheckerError, match=message):
        inbounds.Study.load("study.toml").check({"x": 5.0}, calls=1)
    assert "0 calls made" in cli("status", "run").output
    edit(new, old)
    assert inbounds.Study.load("study.toml").check({"x": 5.0}, calls=1).passes[0]


@needs_slurm
def test_a_scheduler_that_is_away_loses_nothing(slurm):
    def go_away():
        until(calls_made)
        slurm.stop("slurmctld")
        Path("hold").unlink()
        until(lambda: said)
        slurm.start("slurmctld")

    Path("hold").touch()
    edit("workers = 3", "workers = 1")
    with warnings.catch_warnings(record=True, action="always") as said:
        threading.Thread(target=go_away, daemon=True).start()
        checked = inbounds.Study.load("study.toml").check([{"x": 5.0}, {"x": 2.0}])
    assert "The scheduler does not answer" in str(said[0].message)
    assert (checked.y.tolist(), len(calls_made())) == ([1.6, 4], 2)


@needs_slurm
def test_ctrl_c_names_the_jobs_and_cancel_ends_them(slurm):
    Path("hold").touch()
    command = [sys.executable, "-m", "inbounds", "optimize", "study.toml"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
        until(lambda: len(calls_made()) == 3)
        assert "Stop it first" in cli("cancel", "study.toml", code=1).output
        run.send_signal(signal.SIGTERM)
        said = run.communicate(timeout=60)[1]
    assert all(each in said for each in [*slurm.new_jobs("R"), "3 jobs are", "inbounds cancel"])
    assert "Cancelled 3 jobs" in cli("cancel", "study.toml").output
    until(lambda: len(slurm.new_jobs("CA")) == 3)


def curves(rows):
    time.sleep(60 * (rows.name == "slow").any())
    axis = pd.Index([0.1, 1 / 3], name="t")
    return {"size": rows.name.str.len(), "v": pd.DataFrame([[np.pi, 2]], columns=axis)}


@needs_slurm
def test_text_stays_text_and_time_in_the_queue_is_not_timed(slurm):
    def release():
        until(lambda: slurm.new_jobs("PD"))
        time.sleep(2.5)
        for job in slurm.new_jobs("PD"):
            slurm.run("scontrol", "update", f"job={job}", "partition=cae")

    text = "'; touch ran; $(touch ran) `touch ran` \"\n#SBATCH --hold"
    study = inbounds.Study(
        inbounds.Space({"name": [text, "slow"]}),
        simulate=queued(curves, timeout=2, partition="held"),
        rules="max(v) <= 4",
        run_dir="it's a $(touch ran) run",
    )
    threading.Thread(target=release, daemon=True).start()
    with pytest.MonkeyPatch.context() as patch, pytest.warns(UserWarning, match="timeout of 2 s"):
        patch.setenv("HOME", os.getcwd())
        checked = study.check([{"name": text}, {"name": "slow"}], calls=2)
    assert (checked.passes.tolist(), checked["size"][0]) == ([True, False], len(text))
    assert study.curves["v"].iloc[0].to_dict() == {0.1: np.pi, 1 / 3: 2}
    assert not list(Path().rglob("ran"))


@pytest.mark.parametrize(
    ("state", "cause"), [("OUT_OF_MEMORY", "out of memory"), ("NODE_FAIL", "node that failed")]
)
@needs_slurm
def test_the_schedulers_cause_takes_the_place_of_a_crash(slurm, monkeypatch, state, cause):
    """One node without cgroups cannot end a job in these ways, so squeue's word is replaced."""
    ask = scheduler._run
    monkeypatch.setattr(scheduler, "_run", lambda words: ask(words).replace("COMPLETED", state))
    Path("solve.sh").write_text("kill -9 $$")
    with pytest.warns(UserWarning, match=cause):
        inbounds.Study.load("study.toml").check({"x": 5.0}, calls=1)
    assert f"lost a job: Job {slurm.new_jobs()[0]}" in inbounds.Study.open("run").trials.failure[0]


@pytest.mark.parametrize("name", ["pbs", "pbs_classic", "lsf", "cobalt"])
def test_other_schedulers_are_sent_a_script(name, tmp_path, monkeypatch):
    """Their commands are stand-ins here, which show only that PSI/J takes what it is given."""
    printed = "Job <7007>" if name == "lsf" else "7007"
    for program in ("qsub", "bsub", "qstat", "bjobs"):
        (tmp_path / program).write_text(
            f'#!/bin/sh\nfor f; do :; done; cp "$f" {tmp_path}/sent; echo "{printed}"'
        )
        (tmp_path / program).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    own = scheduler.scheduler_for(inbounds.Queue(name, partition="cae", minutes=90), tmp_path)
    assert own.submit(tmp_path / "job.sh", "inbounds-1") == "7007"
    assert all(each in (tmp_path / "sent").read_text() for each in ("cae", "job.sh"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("slurm", "slurn", "Choose from: slurm"),
        ("minutes = 5", 'minutes = "1:30"', "minutes is a number"),
        ("partition", "partion", "Did you mean 'partition'"),
        ('scheduler = "slurm"', "", "needs a scheduler"),
        ('"cae"', '"cae\\n#SBATCH --hold"', "cannot hold"),
        ('run_dir = "run"', "", "Give run_dir"),
    ],
)
def test_a_mistake_in_a_queue_is_named(tmp_path, old, new, message):
    (tmp_path / "study.toml").write_text(STUDY.replace(old, new))
    with pytest.raises(InboundsError, match=message):
        inbounds.Study.load(tmp_path / "study.toml").optimize()

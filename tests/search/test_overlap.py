"""With several workers, calls go on while the search thinks."""

import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest

import inbounds
from inbounds.domain.schema import infer_schema
from inbounds.generator import plain_flow
from inbounds.running.calls import dispatch
from inbounds.running.oracle import UNJUDGED
from inbounds.training import loop
from inbounds.training.loop import train
from inbounds.trials.entries import UNKNOWN
from inbounds.trials.ledger import Ledger
from tests.helpers import TINY, Counted, bars_table, oracle_of, python, tiny_find, tiny_fit

RULE = "area >= 70"


def area(rows):
    return {"area": rows.width * rows.depth}


def slow(rows):
    time.sleep(0.06 * len(rows))
    return area(rows)


@pytest.fixture
def on_workers():
    with ThreadPoolExecutor(4) as pool:
        yield lambda check: inbounds.Checker(check, workers=4, executor=pool)


def test_a_straggler_holds_up_no_other_call_and_still_lands(on_workers):
    first, released, others = threading.Lock(), threading.Event(), Counted(slow)

    def simulate(rows):
        if first.acquire(blocking=False):
            assert released.wait(120)
            return area(rows)
        if others.rows > 70:  # several rounds' worth
            released.set()
        return others(rows)

    found = tiny_find(bars_table(), 80, simulate=on_workers(simulate), rules=RULE)
    assert (area(found.rows)["area"] >= 70).sum() == len(found.rows.drop_duplicates()) == 80
    assert found.queries == others.rows + 1
    assert "Its 4 workers were busy" in found.summary()


@pytest.mark.parametrize("verb", ["find", "fit"])
def test_calls_start_before_the_flow_is_trained_and_keep_to_the_budget(
    on_workers, monkeypatch, verb
):
    simulator, calls_by_then = Counted(slow), []
    monkeypatch.setattr(
        loop,
        "train",
        lambda *a, **k: (train(*a, **k), a[3] == "flow" and calls_by_then.append(simulator.rows))[
            0
        ],
    )
    options = {"simulate": on_workers(simulator), "rules": RULE, "max_queries": 90}
    options["settings"] = inbounds.Settings(**TINY.changed() | {"flow_steps": 500})
    if verb == "find":
        with pytest.warns(inbounds.InboundsWarning, match="budget ran out"):
            result = tiny_find(bars_table(), 500, **options)
    else:
        result = tiny_fit(bars_table(), **options)
        assert result.certificate.count >= 23
    assert calls_by_then[0] > 12
    assert result.queries == simulator.rows <= 90


def test_an_error_among_overlapping_calls_keeps_every_answer(on_workers):
    answered = Counted(area)

    def simulate(rows):
        if answered.rows > 40 and (rows.alloy == "zinc").any():
            raise ZeroDivisionError
        time.sleep(0.06 * len(rows))
        return answered(rows)

    with pytest.raises(inbounds.CheckerError, match="ZeroDivisionError") as raised:
        tiny_find(bars_table(), 500, simulate=on_workers(simulate), rules=RULE)
    assert len(raised.value.answers.rows) == answered.rows > 40


def test_a_call_that_hangs_past_the_time_counts_against_a_certificate(on_workers, monkeypatch):
    monkeypatch.setattr(dispatch, "LEAST_GRACE", 0.5)
    schema, released = infer_schema(bars_table(8))[0], threading.Event()
    values = schema.values(bars_table(8))

    def check(rows):
        released.wait(60 if values[2, 0] in rows.width.tolist() else 0)
        return rows.width > 0

    with oracle_of(schema, on_workers(check)) as oracle, pytest.warns(match="given up"):
        states = oracle.states(values[:4], seconds=0.5)
    released.set()
    assert states.tolist() == [1, 1, UNJUDGED, 1]


def test_one_worker_gives_the_same_designs_however_long_it_takes():
    quick, slower = (
        tiny_find(bars_table(), 25, simulate=each, rules=RULE) for each in (area, slow)
    )
    assert quick.rows.equals(slower.rows)


def test_the_model_is_finished_when_it_is_first_used(monkeypatch, tmp_path):
    names = []
    monkeypatch.setattr(
        loop, "train", lambda *a, **k: names.append(a[3]) or train(*a[:4], 20, *a[5:], **k)
    )
    monkeypatch.setattr(plain_flow, "LEAST_NOVELTY", 0)
    settings = inbounds.Settings(width=16, constraint_steps=5)
    found = tiny_find(
        bars_table(), 9, simulate=area, rules=RULE, settings=settings, run_dir=tmp_path
    )
    files = set(tmp_path.iterdir())
    assert set(names) == {"draft flow"}
    assert found.model is found.model
    assert (names.count("flow"), set(tmp_path.iterdir())) == (1, files)
    assert (area(found.model.sample(200, 0))["area"] >= 70).mean() > 0.9
    assert (
        cloudpickle.loads(cloudpickle.dumps(found))
        .model.sample(5, 0)
        .equals(found.model.sample(5, 0))
    )


def test_a_ledger_can_forget_its_oldest_rows():
    rows = np.arange(100.0)[:, None]
    ledger = Ledger(rows)
    for part in np.split(rows, 20):
        ledger.record(part, part[:, 0] % 3 == 0)
        ledger.keep_newest(16)
    kept, verdicts = ledger.entries()
    assert 16 <= len(kept) <= 20 and np.array_equal(kept, rows[-len(kept) :])
    assert verdicts.tolist() == (kept[:, 0] % 3 == 0).tolist()
    assert ledger.states(rows[[0, 98, 99]]).tolist() == [UNKNOWN, 0, 1]


THREADS = """
import numpy as np, threadpoolctl, torch, inbounds
from inbounds.training import loop
def counts():
    return {torch.get_num_threads(), *(each["num_threads"] for each in threadpoolctl.threadpool_info())}
fit, seen, train = inbounds.fit, {"before": counts()}, loop.train
loop.train = lambda *a, **k: seen.update(ours=counts()) or train(*a, **k)
def check(x):
    seen["theirs"] = counts()
    return x[:, 0] < 9
data, settings = np.random.default_rng(0).normal(size=(99, 3)), inbounds.Settings(flow_steps=5)
model = fit(data, check, method="fm", max_queries=50, settings=settings, progress=False)
rows = model.sample(5_000, 0)
assert seen["before"] == seen["theirs"] == counts(), seen
torch.set_num_threads(1)
assert np.array_equal(rows, model.sample(5_000, 0)) or len(seen["ours"] - {1})
print(seen["ours"])
"""


@pytest.mark.skipif(sys.platform != "linux" or os.cpu_count() < 2, reason="needs two cores")
@pytest.mark.parametrize(("variables", "ours"), [({}, "{1}"), ({"OMP_NUM_THREADS": "2"}, "{2}")])
def test_threads_are_limited_inside_and_left_as_they_were_found(variables, ours):
    own = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    assert python("-c", THREADS, env=own | variables).strip() == ours

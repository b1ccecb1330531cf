"""The additions that the architecture page describes, each with one line outside its own code."""

import json
from concurrent.futures import Executor, Future

import torch

import inbounds
from inbounds.files.reading import read_data
from inbounds.files.workbooks.formats import WORKBOOKS, Format
from inbounds.files.writing import write_table
from inbounds.search.acquisition import Acquisition
from inbounds.search.goals.improvement import Improvement
from inbounds.surrogates import kinds
from inbounds.surrogates.surrogate import Learner, Posterior
from tests.helpers import bars_table, tiny_find


def is_large(rows):
    return rows.width * rows.depth >= 70


def test_a_file_format(monkeypatch, tmp_path):
    def read(path, reading, notes):
        return [list(map(str, json.loads(line))) for line in path.read_text().splitlines()]

    def write(rows, path):
        path.write_text("\n".join(json.dumps(list(row)) for row in rows))

    monkeypatch.setitem(WORKBOOKS, ".rows", Format(read, write))
    write_table(bars_table(), tmp_path / "bars.rows")
    assert read_data(tmp_path / "bars.rows")[0].equals(bars_table())


class Nearest(torch.nn.Module):
    chunk, config = 1_000, {"neighbours": 1}

    def __init__(self, tensors):
        super().__init__()
        self.points, self.passed = (torch.nn.Buffer(tensors[name]) for name in ("points", "passed"))

    def posterior(self, values, features):
        return Posterior(8 * self.passed[torch.cdist(features, self.points).argmin(1)].double() - 4)


class NearestLearner(Learner):
    kind, calibrated, cuts, tilt_power = "nearest", False, (0.2,), 1.0

    @classmethod
    def suits(cls, task):
        return True

    def learn(self, evidence, care):
        tensors = {"points": self.task.features(evidence.values)}
        tensors["passed"] = torch.tensor(evidence.states)
        return Nearest(tensors) if len(set(evidence.states)) > 1 else None

    @classmethod
    def restore(cls, config, tensors, specification, device):
        return Nearest(tensors)


def test_a_kind_of_surrogate(monkeypatch, tmp_path):
    monkeypatch.setattr(kinds, "KINDS", [NearestLearner, *kinds.KINDS])
    found = tiny_find(bars_table(), 60, is_large)
    assert is_large(found.rows).sum() == 60 and found.queries < 150
    found.model.save(tmp_path / "m")
    again = inbounds.load(tmp_path / "m")
    assert isinstance(again._sampler.surrogate, Nearest)
    assert again.sample(50, 0).equals(found.model.sample(50, 0))


class Farthest(Acquisition):
    """It prefers the worst design, so that its use shows."""

    def log_gain(self, costs, target):
        return 1e6 * costs.mean((1, 2))


def test_an_acquisition(monkeypatch):
    def best():
        space = inbounds.Space({"x": (0.0, 1.0), "y": (0.0, 1.0)})
        options = {"simulate": lambda rows: {"z": rows.x + rows.y}, "progress": False}
        return inbounds.optimize(space, minimize="z", calls=7, **options).aims.z[0]

    usual = best()
    monkeypatch.setattr(Improvement, "acquisition", Farthest())
    assert usual < best()


class Inline(Executor):
    calls = 0

    def submit(self, function, *arguments):
        self.calls += 1
        (future := Future()).set_result(function(*arguments))
        return future


def test_a_way_to_run_calls():
    check = inbounds.Checker(lambda rows: {"y": rows.x}, executor=(runner := Inline()), workers=1)
    space = inbounds.Space({"x": (0.0, 1.0)})
    found = inbounds.find(space, 3, simulate=check, rules="y >= 0.5", progress=False)
    assert (found.rows.x >= 0.5).sum() == 3
    assert runner.calls >= 1

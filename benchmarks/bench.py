"""What all suites share: options, resumable results, and stage ones that are trained once."""

import fcntl
import fnmatch
import json
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import torch

import inbounds
from inbounds.asking.job import start
from inbounds.asking.problem import Problem
from inbounds.asking.store import Store
from inbounds.files.storage import atomic
from inbounds.generator.trainers.fine_tuning import FlowTrainer


@cache
def commit() -> str:
    """That of the code which is measured; empty outside a checkout."""
    command = ["git", "-C", str(Path(__file__).parent), "rev-parse", "--short", "HEAD"]
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()


def _as_written(problem: Problem, size: float | None, method: str) -> str:
    question, given = problem.question, {"calls": size, "reliability": problem.question.reliability}
    if question.verb == "fit":
        given |= {"method": method, "target": question.details}
        given |= {"max_change": question.edit and question.edit.max_change}
    given |= problem.settings.changed()
    return f"{question.verb}({', '.join(f'{k}={v}' for k, v in given.items() if v is not None)})"


@contextmanager
def questions_asked() -> Iterator[list[str]]:
    """Each distinct question of the block, with its budget and every setting that is no default."""
    asked: list[str] = []

    def noted(problem: Problem, store: Store, size: float | None, method: str = "auto") -> Any:
        if (text := _as_written(problem, size, method)) not in asked:
            asked.append(text)
        return start(problem, store, size, method)

    with mock.patch("inbounds.study.start", noted):
        yield asked


@dataclass(frozen=True)
class Bench:
    data: Path | None
    results: Path
    cache: Path
    quick: bool
    only: tuple[str, ...] = ("*",)
    resnet50: Path | None = None

    def size(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def read(self, suite: str) -> dict[str, Any]:
        file = self.results / f"{suite}.json"
        return json.loads(file.read_text()) if file.exists() else {}

    def cell(self, name: str, measure: Callable[[], dict[str, Any]]) -> None:
        """Run `measure` and save its result under `name`, "suite/key", unless that is done."""
        suite, key = name.split("/", 1)
        if key in self.read(suite) or not any(fnmatch.fnmatch(name, each) for each in self.only):
            return
        torch.manual_seed(0)
        with questions_asked() as asked:
            figures = measure()
        result = {k: float(f"{v:.5g}") if isinstance(v, float) else v for k, v in figures.items()}
        result |= {"commit": commit(), "settings": asked}
        print(name, json.dumps(result)[:400], flush=True)
        self.cache.mkdir(parents=True, exist_ok=True)
        with (self.cache / "lock").open("w") as lock:  # suites may run side by side
            fcntl.flock(lock, fcntl.LOCK_EX)
            lines = [
                f"{json.dumps(k)}: {json.dumps(v)}"
                for k, v in sorted((self.read(suite) | {key: result}).items())
            ]
            with atomic(self.results / f"{suite}.json") as file:
                file.write_text("{\n" + ",\n".join(lines) + "\n}\n")

    def settings(self, **chosen: Any) -> inbounds.Settings:
        short = {"flow_steps": 20, "constraint_steps": 8, "steps": 4, "width": 16}
        return inbounds.Settings(**chosen | self.size({}, short))

    def fitted(self, name: str, fit: Callable[[], inbounds.Model]) -> tuple[inbounds.Model, float]:
        """A cached model, and the processor seconds that fitting it took."""
        file = self.cache / f"{name}.safetensors"
        if not file.with_suffix(".seconds").exists():
            with threads(1):  # whichever suite trains it, the others count these seconds
                model, seconds = timed(fit)
            model.save(file)
            file.with_suffix(".seconds").write_text(str(seconds))
        return inbounds.load(file), float(file.with_suffix(".seconds").read_text())


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def timed(
    work: Callable[[], Any], clock: Callable[[], float] = time.process_time
) -> tuple[Any, float]:
    """The result and its seconds; by default the processor's, which other jobs barely change."""
    start = clock()
    return work(), clock() - start


wall = partial(timed, clock=time.perf_counter)


def fine_tuned(fit: Callable[[], inbounds.Model]) -> tuple[inbounds.Model, float, float]:
    """The model, the wall seconds of training under the constraint, and those of the whole fit.

    The rest of the fit reads the data, measures the model and certifies it.
    """
    fine_tune, spent = FlowTrainer.fine_tune, []

    def timed_fine_tune(*arguments: Any) -> int:
        queries, seconds = wall(lambda: fine_tune(*arguments))
        spent.append(seconds)
        return queries

    with mock.patch.object(FlowTrainer, "fine_tune", timed_fine_tune):
        model, whole = wall(fit)
    return model, sum(spent), whole

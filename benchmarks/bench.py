"""What all suites share: options, resumable results, and models that are trained once."""

import fnmatch
import json
import subprocess
import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from filelock import FileLock, Timeout

import inbounds
from inbounds.asking.job import start
from inbounds.asking.problem import Problem
from inbounds.asking.store import Store
from inbounds.files.storage import atomic
from inbounds.generator.trainers.fine_tuning import FlowTrainer

ROOT = Path(__file__).parents[1]
Figures = dict[str, Any]


def _git(*arguments: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True)


@cache
def commit() -> str:
    """The commit that is being measured, with a hash of any uncommitted changes to the library."""
    head = _git("rev-parse", "--short", "HEAD").stdout.strip()
    changes = _git("diff", "HEAD", "--", "src").stdout
    return f"{head}+{zlib.crc32(changes.encode()):08x}" if changes else head


@cache
def _is_current(measured_at: str) -> bool:
    """Whether a result came from today's library. A commit to the docs alone outdates nothing."""
    return (
        measured_at == commit() or not _git("diff", "--quiet", measured_at, "--", "src").returncode
    )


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

    def _lock(self, name: str, timeout: float = -1) -> FileLock:
        return FileLock(self.cache / "locks" / name.replace("/", "_"), timeout)

    def _saved(self, name: str) -> Figures | None:
        suite, key = name.split("/", 1)
        return self.read(suite).get(key)

    def _measure_and_save(self, name: str, measure: Callable[[], Figures]) -> Figures:
        measured_at = commit()
        torch.manual_seed(0)
        with questions_asked() as asked, warnings.catch_warnings(action="ignore"):
            figures, seconds = wall(measure)
        result = {k: float(f"{v:.6g}") if isinstance(v, float) else v for k, v in figures.items()}
        result |= {"commit": measured_at, "settings": asked}
        print(name, json.dumps(result)[:300], f"({seconds:.0f} s)", flush=True)
        suite, key = name.split("/", 1)
        with self._lock(suite), atomic(self.results / f"{suite}.json") as file:
            cells = sorted((self.read(suite) | {key: result}).items())
            lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in cells]
            file.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        return result

    def _unless_done(
        self, name: str, measure: Callable[[], Figures], is_done: Callable[[Figures], bool]
    ) -> None:
        """It also passes over a cell that another process is measuring."""
        if not any(fnmatch.fnmatch(name, pattern) for pattern in self.only):
            return
        with ExitStack() as claim:
            try:
                claim.enter_context(self._lock(name, timeout=0))
            except Timeout:
                return
            saved = self._saved(name)
            if not (saved and is_done(saved)):
                self._measure_and_save(name, measure)

    def cell(self, name: str, measure: Callable[[], Figures]) -> None:
        """Save what `measure` returns under `name`, "suite/key", unless today's library has done so."""
        self._unless_done(name, measure, lambda saved: _is_current(saved["commit"]))

    def peer_cell(self, name: str, measure: Callable[[], Figures]) -> None:
        """The same for another method, whose result no change to the library outdates."""
        self._unless_done(name, measure, lambda saved: True)

    def reference(self, name: str, measure: Callable[[], Figures]) -> Figures:
        """A fact about a problem, such as its least cost. It is found once and kept for good."""
        with self._lock(name):
            return self._saved(name) or self._measure_and_save(name, measure)

    def settings(self, **chosen: Any) -> inbounds.Settings:
        short = {"flow_steps": 20, "constraint_steps": 8, "steps": 4, "width": 16}
        return inbounds.Settings(**chosen | self.size({}, short))

    def fitted(self, name: str, fit: Callable[[], inbounds.Model]) -> tuple[inbounds.Model, float]:
        """A model that is trained once for each commit, and the processor seconds that fitting it took."""
        file = self.cache / commit() / f"{name}.safetensors"
        file.parent.mkdir(parents=True, exist_ok=True)
        with self._lock(file.name):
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

"""A study file as the keywords of `Study`, and the tables that it names."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from inbounds.asking.study_file import StudyFile, names_function, queue_of
from inbounds.domain.space import Space
from inbounds.errors import InboundsError, warn
from inbounds.files.cells import Reading
from inbounds.files.reading import Say, read_with_notes
from inbounds.files.spaces import read_columns
from inbounds.running.calls.importing import NamedFunction
from inbounds.running.checker import Checker, per_row
from inbounds.running.queue.request import Queue
from inbounds.settings import Settings

_AS_THEY_ARE = "batch", "max_queries", "seed", "noisy", "tolerances", "uncertain", "correlations"


def read_cases_file(path: Path, say: Say) -> Any:
    """With only a few rows, one mistyped number turns its column into text, so that is refused."""
    table = read_with_notes(
        path, Reading(keeps_totals=True), say
    )  # a load case may be the sum of the others
    for name, cells in table.items():
        is_word = pd.to_numeric(cells.astype(str), errors="coerce").isna() & cells.notna()
        if 0 < is_word.sum() <= len(cells) / 2:
            raise InboundsError(
                f"{path}: column {name!r} holds {cells[is_word].iloc[0]!r}, among numbers. Correct "
                "that cell, or list cases that are texts in the study file."
            )
    return table


def with_examples(space: Space, file: Path, reading: Reading, say: Say) -> Space:
    """Categories such as 007 must stay text, but the columns of results are not in the space."""
    texts = {
        each.name: "category" for each in space._schema.columns if each.type_name == "category"
    }
    return Space(
        space.columns, read_with_notes(file, replace(reading, types=texts | reading.types), say)
    )


def _data(study: StudyFile) -> Any:
    if "data" in study.keys and study.data.suffix.lower() != ".toml":
        return read_with_notes(study.data, Reading(), lambda note: None)
    space = Space(read_columns(study.data) if "data" in study.keys else study.columns())
    examples = study.flags().get("examples")
    return with_examples(space, examples, Reading(), lambda note: None) if examples else space


@dataclass(frozen=True)
class RunOptions:
    """How a study file or the flags ask for the checks to be run. `workers` is None if unstated."""

    per_row: bool = False
    workers: int | None = None
    timeout: float | None = None
    queue: Queue | None = None
    has_executor: bool = False

    def function(self, text: str) -> Any:
        function = NamedFunction.parse(text)
        return per_row(function) if self.per_row else function

    def real(self, check: Any, usual_workers: int = 1, **others: Any) -> Checker:
        """One worker by default, so that a check which crashes or prints cannot harm this process."""
        workers = self.workers
        if workers is None:
            workers = 0 if self.queue else usual_workers
        return Checker(check, workers=workers, timeout=self.timeout, queue=self.queue, **others)

    def cheap(self, check: Any) -> Checker:
        """It runs on this machine, so it does not take the workers of a cluster."""
        is_local = not self.queue and not self.has_executor
        workers = self.workers if is_local and self.workers is not None else 1
        return Checker(check, workers=workers, timeout=self.timeout)

    def cheap_source(self, source: Any) -> Checker | Path | None:
        """From a `Solver`; or from a text that names a function, a table or a run folder."""
        if not isinstance(source, str):
            return self.cheap(source) if source else None
        return self.cheap(self.function(source)) if names_function(source) else Path(source)


def _checks(study: StudyFile) -> dict[str, Any]:
    keys = study.keys
    queue = queue_of(keys["queue"], "[queue]") if "queue" in keys else None
    options = RunOptions(
        keys.get("per_row", False), keys.get("workers"), keys.get("timeout"), queue
    )
    kind = "valid" if "valid" in keys else "simulate"
    check = options.function(study.flags()[kind]) if kind in keys else study.solver()
    return {
        kind: options.real(check, on_error=keys.get("on_error", "raise")) if check else None,
        "cheap": options.cheap_source(study.cheap()),
    }


def study_keywords(study: StudyFile) -> dict[str, Any]:
    """Those that the commands would make of it, with no flags."""
    flags, cases = study.flags(), study.keys.get("cases")
    if isinstance(cases, str):
        cases = read_cases_file(study.path.parent / cases, warn)
    settings = {name.replace("-", "_"): v for name, v in study.keys.get("settings", {}).items()}
    return {name: study.keys[name] for name in _AS_THEY_ARE if name in study.keys} | {
        "data": _data(study),
        "rules": study.rules,
        "outputs": flags.get("outputs", ()),
        "run_dir": flags.get("run_dir"),
        "cases": cases,
        "settings": Settings(**settings),
        **_checks(study),
    }

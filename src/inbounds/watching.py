"""A run folder as its readers see it, with no simulator, whatever is writing to it."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from inbounds.asking.job import read_only_job
from inbounds.asking.saved import last_search
from inbounds.asking.store import Store
from inbounds.errors import InboundsError
from inbounds.files.writing import csv_lines
from inbounds.reports.cheap import AGREEMENT, agreement_lines, cheap_verdicts
from inbounds.reports.importance import IMPORTANCE, importance_table
from inbounds.reports.progress import figures_of, ranked
from inbounds.reports.scene import (
    best_against_calls,
    nearest_first,
    scene_of,
    transposed,
    with_results,
)
from inbounds.reports.status import status_of, status_verdicts
from inbounds.reports.views import load_relaxed, load_view, view_files
from inbounds.search.assessor import Assessor
from inbounds.search.robust.assessor import assessor_of
from inbounds.training.precision import entry_point
from inbounds.trials.activity import LEDGER, Activity, Glance
from inbounds.trials.entries import beside

RELAXED = "How far each limit must give"
GROWTH = 1.25  # of the calls, after which the importances are taken anew


class RunReader:
    def __init__(self, folder: Path) -> None:
        self._folder, self._store = folder, Store(folder)
        self._drivers: tuple[int, list[list[str]]] = 0, []  # at so many calls

    @contextlib.contextmanager
    def _assessor(self) -> Iterator[Assessor]:
        problem = last_search(self._store)
        with read_only_job(problem, self._store) as job:
            yield assessor_of(job)

    @entry_point()
    def status(self, glance: Glance) -> dict[str, Any]:
        with self._assessor() as assessor:
            return status_of(glance, figures_of(assessor.job, assessor.trials))

    def _importances(self, assessor: Assessor) -> list[list[str]]:
        if (calls := assessor.job.trials.calls) > GROWTH * self._drivers[0] or not self._drivers[1]:
            self._drivers = calls, importance_table(assessor.job, assessor.learning.task.encoding)
        return self._drivers[1]

    def _live_view(self, glance: Glance) -> dict[str, Any]:
        with self._assessor() as assessor:
            trials, (tried, passed) = assessor.trials, assessor.trials.tried()
            designs, figures = ranked(trials), figures_of(assessor.job, trials)
            verdicts = status_verdicts(status_of(glance, figures))
            verdicts += cheap_verdicts(guide := assessor.learning.guide, assessor.job)
            tables = {IMPORTANCE: self._importances(assessor), AGREEMENT: agreement_lines(guide)}
            scene = scene_of(designs, assessor) | best_against_calls(trials)
            if not len(designs):
                misses = nearest_first(tried[~passed], assessor)[:5]
                tables["Nearest misses"] = transposed(with_results(misses, trials), scene["limits"])
            table = beside(with_results(designs, trials), assessor.figures(designs))
            table = beside(table, trials.numbers(designs))
            return scene | {
                "title": "The designs so far",
                "verdicts": verdicts,
                "tables": tables,
                "notes": ([assessor.meaning] if len(designs) else []),
                "csv": csv_lines(table),
            }

    def _saved_view(self, verb: str | None, question: int | None) -> dict[str, Any]:
        view = load_view(self._folder, verb, question)
        # A view needs no ledger.
        with (
            contextlib.suppress(InboundsError),
            self._assessor() as assessor,
        ):
            view["tables"][IMPORTANCE] = self._importances(assessor)
        return view

    def _has_ended(self, glance: Glance) -> bool:
        """Whether the last search's own view is the one to show: no design is newer, and its rules hold."""
        has_news = glance.question.partition(":")[0] in ("relax", "tell")
        if glance.activity != Activity.FINISHED or has_news or not view_files(self._folder):
            return False
        latest = (manifest := self._store.manifest()) and manifest.latest
        rules = load_view(self._folder, None, None)["rules"]
        return not latest or rules in (None, sorted(latest["rules"]))

    @entry_point()
    def view(self, verb: str | None = None, question: int | None = None) -> dict[str, Any]:
        """That of a question which has ended; or, if none is named, of whatever goes on now."""
        glance = Glance.at(self._folder)
        if verb or question or not (self._folder / LEDGER).exists() or self._has_ended(glance):
            view = self._saved_view(verb, question)
        else:
            view = self._live_view(glance)
        lines = load_relaxed(self._folder, view["rules"])
        is_latest = glance.question.startswith("relax:") and glance.activity == Activity.FINISHED
        if is_latest and lines and not verb and not question:
            told = " ".join(
                f"{rule}: {change[0].lower()}{change[1:]}." for rule, change, _ in lines[1:]
            )
            view["verdicts"] = [("none", RELAXED, told), *view["verdicts"][1:]]
        return view | {"tables": {RELAXED: lines} | view["tables"]}

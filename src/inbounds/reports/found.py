"""What `find` returns."""

import contextlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from inbounds.asking.ending import Ending, Status
from inbounds.asking.job import Job
from inbounds.errors import InboundsError, warn
from inbounds.files.endings import is_page
from inbounds.files.storage import PathLike
from inbounds.files.writing import csv_lines, write_table
from inbounds.reports.cheap import AGREEMENT, agreement_lines, agreement_table, cheap_verdicts
from inbounds.reports.curves import Curves
from inbounds.reports.endings import advice, note_on_failures
from inbounds.reports.importance import (
    IMPORTANCE,
    importance_table,
)
from inbounds.reports.pages.drawings import Draw
from inbounds.reports.pages.explorer import explorer
from inbounds.reports.pages.page import Page
from inbounds.reports.scene import (
    calls_when_found,
    cells_of,
    nearest_first,
    progress_of,
    scene_of,
    transposed,
    with_results,
)
from inbounds.reports.views import save_view
from inbounds.running.calls.usage import TimeUse
from inbounds.search.goals.goal import Goal
from inbounds.search.goals.variety import Variety
from inbounds.search.obstacles import obstacles
from inbounds.trials.entries import beside
from inbounds.trials.numbering import NUMBER
from inbounds.wording import counted

if TYPE_CHECKING:
    from inbounds.generator.model import Model

T = TypeVar("T")
MISSES = 20
MakeModel = Callable[[Status], "Model"]


class Later(Generic[T]):
    """Something that is made when it is first used, or pickled."""

    def __init__(self, make: Callable[[], T], made: T | None = None) -> None:
        self._make, self._made = make, made

    def get(self) -> T:
        if self._made is None:
            self._made = self._make()
        return self._made

    def __reduce__(self) -> tuple[Any, ...]:
        return Later, (None, self.get())


@dataclass(frozen=True)
class Found(Page):
    """Designs that have all passed the real check.

    Attributes:
        rows: The designs, of the same kind as the data.
        outputs: The simulator's numbers for them, and each number that a rule or an aim makes of a
            curve; None with a yes/no checker.
        curves: For each output that is a curve, a DataFrame with a row for each design, in each case.
        numbers: Each design's permanent number in its study, which `table()` has as `number`.
        queries: The calls of the whole study.
        spent: The calls of this question.
        status: "found", or why there are fewer than `wanted`: "queries", "time", "exhausted",
            "infeasible" or "waiting".
        rejection_queries: An estimate of the calls that rejection sampling would need for as many.
        calls: For each design, the calls spent when it was found.
        misses: The 20 failed rows that came nearest, with their outputs.
        obstacles: For each rule on outputs, the rows that broke it.
        failures: The study's failed calls, counted by kind, such as "crashed" or "timed out".
        assessment: For each design: with cases, the one that governs and the margin there; with
            `reliability`, its estimate and interval; under noise, each aim's interval.
        cheap_calls: This question's calls to the cheap model, which `queries` and `spent` leave out.
        agreement: With a cheap model, a row for each output: whether it is `used`; the `pairs` of calls
            that were compared, and their `correlation`; whether its `error` is a "ratio" or an "offset";
            and the median and the standard deviation of that, as `correction` and `scatter`.
        asked: When waiting, the batch to run, with its identifiers.
        notes: Remarks on what was left out or cut short.
    """

    rows: Any = field(repr=False)
    outputs: pd.DataFrame | None = field(repr=False)
    curves: Curves = field(repr=False, compare=False)
    numbers: np.ndarray = field(repr=False)
    queries: int
    spent: int
    status: Status
    wanted: int
    rejection_queries: int | None
    calls: np.ndarray = field(repr=False)
    misses: pd.DataFrame = field(repr=False)
    obstacles: dict[str, int] = field(repr=False)
    failures: dict[str, int] = field(repr=False)
    cheap_calls: int = field(repr=False)
    agreement: pd.DataFrame = field(repr=False, compare=False)
    asked: pd.DataFrame | None = field(repr=False)
    notes: list[str] = field(repr=False)
    assessment: pd.DataFrame = field(repr=False)
    _on_failures: str = field(repr=False)
    _on_cheap: list[tuple[str, str, str]] = field(repr=False, compare=False)
    _agreement_lines: list[list[str]] = field(repr=False, compare=False)
    _meaning: str = field(repr=False)
    _model: Later["Model"] | None = field(repr=False, compare=False)
    _drivers: Later[list[list[str]]] = field(repr=False, compare=False)
    _frame: pd.DataFrame = field(repr=False, compare=False)
    _ending: str = field(repr=False)
    _time_use: TimeUse | None = field(repr=False, compare=False)
    _scene: dict[str, Any] = field(repr=False, compare=False)
    _draw: Draw | None = field(repr=False, compare=False)

    title = "The designs that were found"
    _permissions = "allow-scripts allow-downloads"

    @property
    def model(self) -> "Model":
        """The generator that was learned on the way, with no certificate. Its first use can take a minute."""
        if not self._model:
            raise InboundsError(
                "A search with cases, uncertain inputs or noise learns no generator."
            )
        return self._model.get()

    def __str__(self) -> str:
        return f"{super().__str__()}\n{self._time_use}" if self._time_use else super().__str__()

    def table(self) -> pd.DataFrame:
        """The designs with their outputs, any assessment, and their numbers."""
        table = self._table()
        return beside(table.reset_index(drop=True), pd.DataFrame({NUMBER: self.numbers})).set_axis(
            table.index
        )

    def _table(self) -> pd.DataFrame:
        parts = (each for each in (self._frame, self.outputs) if each is not None)
        table = pd.concat([each.reset_index(drop=True) for each in parts], axis=1)
        more = self.assessment.reset_index(drop=True)
        return beside(table, more).set_axis(self._frame.index)

    def save(self, path: PathLike) -> None:
        """Write the page to an `.html` file, or `table()` to one such as `.csv` or `.xlsx`."""
        if is_page(path):
            super().save(path)
        else:
            write_table(self.table(), Path(path))

    def summary(self) -> str:
        """The result in a few sentences, as `print` shows it."""
        return str(self)

    def shortfall(self) -> str:
        return f"{self._heading()}. {self._ending}"

    @property
    def _falls_short(self) -> bool:
        return self.status not in (Status.FOUND, Status.WAITING)

    @property
    def _cost(self) -> str:
        others = f" ({self.queries:,} in the study)" if self.spent != self.queries else ""
        return f"{counted(self.spent, 'call')}{others}"

    def _progress(self) -> str:
        designs = counted(len(self.rows), "design")
        if self.status != Status.FOUND:
            designs = f"{len(self.rows):,} of {counted(self.wanted, 'design')}"
        return f"Found {designs} in {self._cost}"

    def _heading(self) -> str:
        if self.asked is None:
            return self._progress()
        waiting = counted(
            len(self.asked),
            "design is waiting for its result",
            "designs are waiting for their results",
        )
        return f"{self._progress()}, and {waiting}" if len(self.rows) else waiting

    def to_dict(self) -> dict[str, Any]:
        """Every figure, as JSON values."""
        names = (
            "status",
            "wanted",
            "queries",
            "spent",
            "rejection_queries",
            "obstacles",
            "failures",
            "notes",
        )
        figures = {"found": len(self.rows), "numbers": self.numbers.tolist()} | {
            name: getattr(self, name) for name in names
        }
        if len(self.assessment.columns):
            figures["assessment"] = {name: cells_of(each) for name, each in self.assessment.items()}
        if self._on_cheap:
            by_output = json.loads(self.agreement.to_json(orient="index"))
            figures |= {"cheap_calls": self.cheap_calls, "agreement": by_output}
        return figures | {"seconds": self._time_use and self._time_use._asdict()}

    def _verdicts(self) -> list[tuple[str, str, str]]:
        on_failures = [("fair", "Failed calls", self._on_failures)] if self._on_failures else []
        return self._findings() + self._on_cheap + on_failures

    def _findings(self) -> list[tuple[str, str, str]]:
        """The verdicts on the question itself."""
        count, rejection = len(self.rows), self.rejection_queries
        first = "good", self._heading(), self._meaning
        if self.status != Status.FOUND:
            text = f"{self._meaning} {self._ending}".strip() if count else self._ending
            first = "fair" if count else "poor", self._heading(), text
        if not count or rejection is None:
            return [first]
        text = f"That is an estimate, for drawing plausible designs until {count:,} pass."
        if self.outputs is None and rejection > 10 * count:
            text += " It rests on a few passes, and can be ten times off."
        grade = "good" if rejection > self.queries else "none"
        return [first, (grade, f"Rejection would take about {counted(rejection, 'call')}", text)]

    def _tables(self) -> dict[str, list[list[str]]]:
        broken = [[rule, f"{count:,}"] for rule, count in self.obstacles.items()]
        tables = {"Limits": [["Rule", "Rows tried that broke it"], *broken]}
        tables[AGREEMENT] = self._agreement_lines
        if self.status != Status.FOUND:
            tables["Nearest misses"] = transposed(self.misses.head(5), self._scene["limits"])
        return tables

    def _view(self) -> dict[str, Any]:
        told = {"verdicts": self._verdicts(), "tables": self._tables(), "notes": self.notes}
        return self._scene | told | {"title": self.title, "csv": csv_lines(self.table())}

    def to_html(self) -> str:
        """The page for comparing and choosing, which needs no other file and no network."""
        view = self._view()
        view["tables"][IMPORTANCE] = self._drivers.get()
        return explorer(view, self._draw)

    def _keep(self, job: Job) -> Self:
        """Leave its view in the run folder. Only a page depends on that, so it may fail."""
        if job.checkpoints.path and self.status != Status.WAITING:
            with contextlib.suppress(InboundsError, OSError):
                save_view(
                    self._view(), job.problem.question.verb, job.trials.number, job.checkpoints.path
                )
        return self


def gather(designs: np.ndarray, wanted: int, ending: Ending, goal: Goal, model: MakeModel) -> Found:
    """What every search reports."""
    job, trials, outputs = goal.job, goal.trials, None
    if infinite := trials.note_on_infinity(designs):
        job.remarks.append(infinite)
        warn(infinite)
    if trials.names:
        names = list(dict.fromkeys([*trials.number_names, *trials.specification.wanted]))
        outputs = trials.results(designs).select(names).frame()
    tried, passed = trials.tried()
    return Found(
        rows=trials.schema.designs.batch(designs),
        outputs=outputs,
        curves=Curves.of_designs(designs, trials),
        numbers=job.trials.numbering()(designs),
        queries=trials.calls,
        spent=trials.own_calls,
        status=ending.status,
        wanted=wanted,
        rejection_queries=None,
        calls=calls_when_found(designs, trials),
        misses=with_results(nearest_first(tried[~passed], goal.assessor)[:MISSES], trials),
        obstacles=obstacles(trials),
        failures=job.trials.failure_counts(),
        _on_failures=note_on_failures(job.trials, job.problem),
        cheap_calls=job.cheap.own_calls,
        agreement=agreement_table(guide := goal.learning.guide),
        _on_cheap=cheap_verdicts(guide, job),
        _agreement_lines=agreement_lines(guide),
        asked=job.asked,
        notes=job.notes + job.remarks,
        assessment=goal.assessor.figures(designs),
        _meaning=goal.assessor.meaning,
        _model=None if job.problem.variation.columns else Later(partial(model, ending.status)),
        _drivers=Later(partial(importance_table, job, goal.learning.task.encoding)),
        _frame=trials.schema.designs.frame(designs),
        _ending=advice(ending, goal, len(designs) > 0),
        _time_use=job.oracle.time_use(job.clock.elapsed(), job.cheap.seconds),
        _scene=scene_of(designs, goal.assessor),
        _draw=job.problem.description.draw,
    )


def report_found(goal: Variety, ending: Ending, model: MakeModel) -> Found:
    designs = goal.verified()[: goal.wanted]
    rate = goal.plain_rate() if len(designs) else None
    found = gather(designs, goal.wanted, ending, goal, model)
    count, total = len(designs), found.queries
    lines: dict[str, Any] = {"inbounds": ([0, *found.calls, total], [*range(count + 1), count])}
    if rate:
        lines["rejection, as estimated"] = [0, total], [0, total * rate]
    return replace(
        found,
        rejection_queries=int(float(f"{count / rate:.2g}")) if rate else None,
        _scene=found._scene | progress_of("Designs against calls", lines, "verified designs"),
    )

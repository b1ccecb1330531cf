"""What `find` returns."""

import contextlib
import warnings
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from inbounds.checking.calls.usage import TimeUse
from inbounds.checking.ledger.entries import CALLED, row_keys
from inbounds.checking.ledger.ledger import Ledger
from inbounds.errors import InboundsError, InboundsWarning
from inbounds.evaluation.obstacles import in_the_way, obstacles, shortfall
from inbounds.files.writing import csv_lines
from inbounds.generator.sampler import Sampler
from inbounds.model import Model
from inbounds.pages.drawings import Draw
from inbounds.pages.explorer import explorer
from inbounds.pages.page import Page
from inbounds.results.later_model import Ingredients, LaterModel
from inbounds.results.scene import progress_of, scene_of
from inbounds.results.views import save_view
from inbounds.search.goal import Ending
from inbounds.study.job import Job

MISSES = 20


@dataclass(frozen=True)
class Found(Page):
    """Designs that have all passed the real check.

    Attributes:
        rows: Of the same kind as the data.
        outputs: The simulator's numbers for them; None with a yes/no checker.
        queries: The rows sent to the check, for any purpose.
        status: "found", or why there are fewer than `wanted`: "queries", "time", "exhausted",
            "infeasible" or "waiting".
        rejection_queries: An estimate of the calls that the plain flow would need for as many.
        calls: For each design, the calls spent when it was found.
        misses: The failed rows that came nearest, with their outputs.
        obstacles: For each rule on outputs, the rows that broke it.
        asked: When waiting, the batch to run, with its identifiers.
    """

    rows: Any = field(repr=False)
    outputs: pd.DataFrame | None = field(repr=False)
    queries: int
    status: str
    wanted: int
    rejection_queries: int | None
    calls: np.ndarray = field(repr=False)
    misses: pd.DataFrame = field(repr=False)
    obstacles: dict[str, int] = field(repr=False)
    asked: pd.DataFrame | None = field(repr=False)
    notes: list[str] = field(repr=False)
    _model: LaterModel = field(repr=False, compare=False)
    _frame: pd.DataFrame = field(repr=False, compare=False)
    _ending: str = field(repr=False)
    _time_use: TimeUse | None = field(repr=False, compare=False)
    _scene: dict[str, Any] = field(repr=False, compare=False)
    _draw: Draw | None = field(repr=False, compare=False)

    title, _verb = "The designs that were found", "find"
    _permissions = "allow-scripts allow-downloads"

    @property
    def model(self) -> Model:
        """The generator that was learned on the way, with no certificate. Its first use finishes it."""
        return self._model.get()

    def __str__(self) -> str:
        return f"{super().__str__()}\n{self._time_use}" if self._time_use else super().__str__()

    def table(self) -> pd.DataFrame:
        """The designs with their outputs."""
        parts = [
            each.reset_index(drop=True) for each in (self._frame, self.outputs) if each is not None
        ]
        return pd.concat(parts, axis=1).set_axis(self._frame.index)

    def summary(self) -> str:
        return str(self)

    def shortfall(self) -> str:
        found = f"Found {len(self.rows):,} of {self.wanted:,} designs in {self.queries:,} calls"
        return f"{found}. {self._ending}"

    def to_dict(self) -> dict[str, Any]:
        """Every figure, as JSON values."""
        names = "status", "wanted", "queries", "rejection_queries", "obstacles", "notes"
        figures = {"found": len(self.rows)} | {name: getattr(self, name) for name in names}
        return figures | {"seconds": self._time_use and self._time_use._asdict()}

    def _verdicts(self) -> list[tuple[str, str, str]]:
        count, rejection = len(self.rows), self.rejection_queries
        first = (
            "good",
            f"Found {count:,} designs in {self.queries:,} calls",
            "Each passed the real check.",
        )
        if self.status != "found":
            first = "fair" if count else "poor", self.shortfall().partition(". ")[0], self._ending
        if not count or rejection is None:
            return [first]
        text = f"That is an estimate, for drawing from the plain flow until {count:,} pass."
        if self.outputs is None and rejection > 10 * count:
            text += " It rests on a few passes, and can be ten times off."
        grade = "good" if rejection > self.queries else "none"
        return [first, (grade, f"Rejection would take about {rejection:,} calls", text)]

    def _tables(self) -> dict[str, list[list[str]]]:
        broken = [[rule, f"{count:,}"] for rule, count in self.obstacles.items()]
        tables = {"Limits": [["Rule", "Rows tried that broke it"], *broken]}
        if self.status != "found":
            tables["Nearest misses"] = turned(self.misses.head(5).iloc[:, ::-1])
        return tables

    def _view(self) -> dict[str, Any]:
        told = {"verdicts": self._verdicts(), "tables": self._tables(), "notes": self.notes}
        return self._scene | told | {"title": self.title, "csv": csv_lines(self.table())}

    def to_html(self) -> str:
        return explorer(self._view(), self._draw)

    def _keep(self, job: Job) -> Self:
        """Leave its view in the run folder. Only a page depends on that, so it may fail."""
        if job.folder.path and self.status != "waiting":
            with contextlib.suppress(InboundsError, OSError):
                save_view(self._view(), self._verb, job.folder.path)
        return self


def turned(rows: pd.DataFrame) -> list[list[str]]:
    """A few rows side by side, with a line for each column."""
    lines = [
        [str(name), *(f"{x:.5g}" if isinstance(x, float) else str(x) for x in cells)]
        for name, cells in rows.items()
    ]
    return [["", *(str(i + 1) for i in range(len(rows)))], *(lines if len(rows) else [])]


def _nearest_misses(sampler: Sampler, job: Job) -> pd.DataFrame:
    ledger, specification = job.oracle.ledger, job.oracle.specification
    tried, verdicts = ledger.entries(*CALLED)
    if specification and ledger.names:
        gaps = shortfall(specification, tried, ledger.results(tried))
    else:
        gaps = -sampler.score(tried) if sampler.surrogate else np.zeros(len(tried))
    nearest = tried[~verdicts][gaps[~verdicts].argsort(kind="stable")[:MISSES]]
    return sampler.schema.frame(nearest).join(ledger.results(nearest).frame())


def calls_when_found(designs: np.ndarray, ledger: Ledger) -> np.ndarray:
    """Calls that left no entry, such as repeats, are spread evenly over those that did."""
    places = {key: i + 1 for i, key in enumerate(row_keys(ledger.rows(*CALLED)))}
    found = np.array([places.get(key, 0) for key in row_keys(designs)])
    return (found * ledger.calls / max(1, len(places))).round().astype(int)


def _progress(calls: np.ndarray, total: int, rate: float | None) -> dict[str, Any]:
    lines: dict[str, Any] = {"inbounds": ([0, *calls, total], [*range(len(calls) + 1), len(calls)])}
    if rate:
        lines["rejection, as estimated"] = [0, total], [0, total * rate]
    return progress_of("Designs against calls", lines, "verified designs")


def gather(
    designs: np.ndarray,
    wanted: int,
    end: Ending,
    rate: float | None,
    sampler: Sampler,
    parts: Ingredients,
) -> Found:
    """`rate` is the share of the plain flow's samples that pass, and `sampler` has the last surrogate."""
    job = parts.job
    oracle, ledger, advice = job.oracle, job.oracle.ledger, end.advice
    if end.status not in ("waiting", "infeasible", "found"):
        advice = f"{advice} {in_the_way(oracle)}".strip()
    if infinite := oracle.note_on_infinity(designs):
        job.remarks.append(infinite)
        warnings.warn(infinite, InboundsWarning, stacklevel=6)
    outputs, calls = None, calls_when_found(designs, ledger)
    if oracle.specification and ledger.names:
        names = list(dict.fromkeys([*ledger.names, *oracle.specification.wanted]))
        outputs = ledger.results(designs).select(names).frame()
    scene = scene_of(designs, sampler.standardised(designs), job) | _progress(
        calls, ledger.calls, rate
    )
    return Found(
        rows=sampler.schema.batch(designs),
        outputs=outputs,
        queries=ledger.calls,
        status=end.status,
        wanted=wanted,
        rejection_queries=int(float(f"{len(designs) / rate:.2g}"))
        if rate and len(designs)
        else None,
        calls=calls,
        misses=_nearest_misses(sampler, job),
        obstacles=obstacles(oracle),
        asked=job.asked,
        notes=job.notes + job.remarks,
        _model=LaterModel(parts),
        _frame=sampler.schema.frame(designs),
        _ending=advice,
        _time_use=oracle.time_use(job.clock.elapsed()),
        _scene=scene,
        _draw=job.problem.arguments.draw,
    )

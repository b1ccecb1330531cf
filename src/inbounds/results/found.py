"""What `find` returns."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from inbounds.checking.calls.usage import TimeUse
from inbounds.checking.ledger.entries import CALLED, row_keys
from inbounds.checking.ledger.ledger import Ledger
from inbounds.errors import InboundsWarning
from inbounds.evaluation.obstacles import in_the_way, obstacles, shortfall
from inbounds.generator.sampler import Sampler
from inbounds.model import Model
from inbounds.pages import output_plots, plots
from inbounds.pages.output_plots import Simulated
from inbounds.pages.page import Page, Pictures, render
from inbounds.pages.pictures import Picture, table_pictures
from inbounds.results.later_model import Ingredients, LaterModel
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
    _pictures: Pictures = field(repr=False, compare=False)

    title = "The designs that were found"

    @property
    def model(self) -> Model:
        """The generator that was learned on the way, with no certificate. Its first use finishes it."""
        return self._model.get()

    def __str__(self) -> str:
        return f"{super().__str__()}\n{self._time_use}" if self._time_use else super().__str__()

    def table(self) -> pd.DataFrame:
        """The designs with their outputs."""
        return pd.concat([self._frame, self.outputs], axis=1)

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

    def to_html(self) -> str:
        return render(self.title, self._verdicts(), self._tables(), self._pictures(), self.notes)


def turned(rows: pd.DataFrame) -> list[list[str]]:
    """A few rows side by side, with a line for each column."""
    lines = [
        [str(name), *(f"{x:.5g}" if isinstance(x, float) else str(x) for x in cells)]
        for name, cells in rows.items()
    ]
    return [["", *(str(i + 1) for i in range(len(rows)))], *(lines if len(rows) else [])]


@dataclass(frozen=True)
class _Drawn:
    """What the page's pictures show. `outputs` are their names, the rows tried and the designs."""

    sampler: Sampler
    examples: np.ndarray
    designs: np.ndarray
    calls: np.ndarray
    queries: int
    rate: float | None
    outputs: tuple[list[str], Simulated, Simulated] | None
    grey: str  # what the `examples` are

    def __call__(self) -> list[Picture]:
        figure = output_plots.progress_figure(self.calls, self.queries, self.rate)
        caption = "Rejection's line is an estimate."
        found = [("Designs against calls", caption, plots.as_data_uri(figure))]
        if self.outputs:
            figure = output_plots.limits_figure(self.sampler, *self.outputs)
            caption = (
                "Grey is every row tried, blue the designs found, and red lines are the limits."
            )
            found.append(("Outputs against limits", caption, plots.as_data_uri(figure)))
        if len(self.designs):
            rows = self.examples, self.designs, np.ones(len(self.designs), bool)
            key = f"Grey is {self.grey}, and blue the designs found."
            found += table_pictures(self.sampler.schema, *rows, key=key)
        return found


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
    found = np.array([places[key] for key in row_keys(designs)])
    return (found * ledger.calls / max(1, len(places))).round().astype(int)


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
    outputs, simulated, calls = None, None, calls_when_found(designs, ledger)
    if oracle.specification and ledger.names:
        names, tried = (
            list(dict.fromkeys([*ledger.names, *oracle.specification.wanted])),
            ledger.rows(*CALLED),
        )
        outputs = ledger.results(designs).select(names).frame()
        every = ledger.results(tried).select(names).outputs
        simulated = names, (tried, every), (designs, outputs.to_numpy())
    examples, grey = (
        job.problem.values[:5_000],
        "the whole space" if job.problem.region.axes else "the examples",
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
        _pictures=_Drawn(sampler, examples, designs, calls, ledger.calls, rate, simulated, grey),
    )

"""What `find` returns."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from inbounds.checking.ledger.entries import CALLED, row_keys
from inbounds.evaluation.obstacles import in_the_way, obstacles, shortfall
from inbounds.model import Model
from inbounds.pages import output_plots, plots
from inbounds.pages.page import Page, Pictures, render
from inbounds.pages.pictures import Picture, table_pictures
from inbounds.search.stopping import Ending
from inbounds.study.job import Job

MISSES = 20


@dataclass(frozen=True)
class Found(Page):
    """Designs that have all passed the real check.

    Attributes:
        rows: Of the same kind as the data.
        outputs: The simulator's numbers for them; None with a yes/no checker.
        queries: The rows sent to the check, for any purpose.
        model: The generator that was learned on the way. It has no certificate.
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
    model: Model = field(repr=False)
    status: str
    wanted: int
    rejection_queries: int | None
    calls: np.ndarray = field(repr=False)
    misses: pd.DataFrame = field(repr=False)
    obstacles: dict[str, int] = field(repr=False)
    asked: pd.DataFrame | None = field(repr=False)
    notes: list[str] = field(repr=False)
    _ending: str = field(repr=False)
    _pictures: Pictures = field(repr=False, compare=False)

    def summary(self) -> str:
        return str(self)

    def shortfall(self) -> str:
        found = f"Found {len(self.rows):,} of {self.wanted:,} designs in {self.queries:,} calls"
        return f"{found}. {self._ending}"

    def to_dict(self) -> dict[str, Any]:
        """Every figure, as JSON values."""
        names = "status", "wanted", "queries", "rejection_queries", "obstacles", "notes"
        return {"found": len(self.rows)} | {name: getattr(self, name) for name in names}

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

    def to_html(self) -> str:
        tables = {
            "Limits": [
                ["Rule", "Rows tried that broke it"],
                *([rule, f"{count:,}"] for rule, count in self.obstacles.items()),
            ]
        }
        if self.status != "found":
            shown = self.misses.head(5).T.iloc[::-1]
            cells = (
                [str(name), *(f"{x:.4g}" if isinstance(x, float) else str(x) for x in row)]
                for name, row in shown.iterrows()
            )
            tables["Nearest misses"] = [["", *(str(i + 1) for i in range(shown.shape[1]))], *cells][
                : None if shown.size else 1
            ]
        return render(
            "The designs that were found", self._verdicts(), tables, self._pictures(), self.notes
        )


def _pictures(
    model: Model,
    examples: np.ndarray,
    designs: np.ndarray,
    calls: np.ndarray,
    rate: float | None,
    outputs: Any,
) -> list[Picture]:
    sampler, total = model._sampler, model.queries
    figure = output_plots.progress_figure(calls, total, rate)
    found = [
        ("Designs against calls", "Rejection's line is an estimate.", plots.as_data_uri(figure))
    ]
    if outputs is not None:
        caption = "Grey is every row that was tried, blue the designs found, and red lines are the limits."
        found.append(
            (
                "Outputs against limits",
                caption,
                plots.as_data_uri(output_plots.limits_figure(sampler, *outputs)),
            )
        )
    if len(designs):
        key = "Grey is the examples, and blue the designs found."
        found += table_pictures(
            sampler.schema, examples, designs, np.ones(len(designs), bool), key=key
        )
    return found


def gather(
    designs: np.ndarray,
    wanted: int,
    end: Ending,
    rate: float | None,
    model: Model,
    job: Job,
) -> Found:
    """`rate` is the share of the plain flow's samples that pass."""
    oracle, ledger, schema, sampler = (
        job.oracle,
        job.oracle.ledger,
        job.problem.schema,
        model._sampler,
    )
    tried, verdicts = ledger.entries(*CALLED)
    failed, outputs, drawn = tried[~verdicts], None, None
    if oracle.specification and ledger.names:
        names = list(dict.fromkeys([*ledger.names, *oracle.specification.wanted]))
        results = ledger.results(tried).select(names)
        gaps = shortfall(oracle.specification, tried, results)[~verdicts]
        outputs = ledger.results(designs).select(names).frame()
        drawn = names, (tried, results.outputs), (designs, outputs.to_numpy())
    else:
        gaps = -sampler.score(failed) if sampler.surrogate else np.zeros(len(failed))
    nearest = failed[gaps.argsort(kind="stable")[:MISSES]]
    places = {key: i for i, key in enumerate(row_keys(tried))}
    calls = (
        np.array([places[key] + 1 for key in row_keys(designs)]) * ledger.calls / max(1, len(tried))
    )
    advice = end.advice
    if end.status not in ("waiting", "infeasible"):
        advice = f"{advice} {in_the_way(oracle)}".strip()
    return Found(
        rows=schema.batch(designs),
        outputs=outputs,
        queries=ledger.calls,
        model=model,
        status=end.status,
        wanted=wanted,
        rejection_queries=int(float(f"{len(designs) / rate:.2g}"))
        if rate and len(designs)
        else None,
        calls=calls.round().astype(int),
        misses=schema.frame(nearest).join(ledger.results(nearest).frame()),
        obstacles=obstacles(oracle),
        asked=job.asked,
        notes=model.notes,
        _ending=advice,
        _pictures=partial(
            _pictures, model, job.problem.values[:5_000], designs, calls, rate, drawn
        ),
    )

"""What holds the best designs back: the limits that they touch, and the ends of the ranges."""

from collections.abc import Iterator

import numpy as np

from inbounds.checking.ledger.entries import CALLED, Results
from inbounds.data.rules.margins import margins
from inbounds.study.job import Job

NEAR = 0.02  # of a range, or of the larger margins among the rows tried
OFTEN = 0.25  # of the designs must touch it


def _is_touched(gaps: np.ndarray, count: int) -> bool:
    """The first `count` gaps are the designs', and the others those of all rows tried."""
    tried = gaps[count:][np.isfinite(gaps[count:])]
    return bool(len(tried) and (gaps[:count] <= NEAR * np.quantile(tried, 0.8)).mean() >= OFTEN)


def rule_margins(rows: np.ndarray, results: Results, job: Job) -> dict[str, np.ndarray]:
    """For each rule, on outputs or on columns, the `margins` of the `rows`."""
    found = {}
    if specification := job.problem.specification:
        cells = np.hstack([rows, results.select(specification.names).outputs])
        found = {rule.text: margins(rule, cells) for rule in specification.rules}
    return found | {rule.text: margins(rule, rows) for rule in job.problem.rules}


def _limits(designs: np.ndarray, job: Job) -> Iterator[str]:
    rows = np.concatenate([designs, job.oracle.ledger.rows(*CALLED)])
    for text, room in rule_margins(rows, job.oracle.ledger.results(rows), job).items():
        if any(_is_touched(abs(each), len(designs)) for each in room.T):
            yield text


def _bounds(designs: np.ndarray, job: Job) -> Iterator[str]:
    problem = job.problem
    for i, (column, low, high) in enumerate(
        zip(problem.schema.columns, *problem.bounds, strict=True)
    ):
        if column.kind == "category" or not -np.inf < low < high:
            continue
        cells, ends = designs[:, i], np.array([low, high])
        shown = column.series(ends)
        if problem.region.axes and problem.region.axes[i].log:
            cells, ends = np.log(cells), np.log(ends)
        for end, word, value in zip(ends, ("lower", "upper"), shown, strict=True):
            if (abs(cells - end) <= NEAR / 2 * np.ptp(ends)).mean() >= OFTEN:
                text = f"{value:.6g}" if isinstance(value, float) else value
                yield f"{column.name} at its {word} bound, {text}"


def binding(designs: np.ndarray, job: Job) -> list[str]:
    return [*_limits(designs, job), *_bounds(designs, job)] if len(designs) else []

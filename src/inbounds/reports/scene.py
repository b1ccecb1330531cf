"""What the page of a search plots, as JSON values. A table is a dict of columns, each a list."""

from typing import Any

import numpy as np
import pandas as pd

from inbounds.asking.job import Job
from inbounds.surrogates.outputs.limits import Limits
from inbounds.trials.entries import Results
from inbounds.trials.trials import Trials

MOST_BEHIND = 2_000  # rows of each kind behind the designs
SHORT_LIST = 6
Table = dict[str, list[Any]]


def cells_of(column: pd.Series) -> list[Any]:
    """Numbers as they are, an empty cell as None, and anything else as text."""
    if column.dtype.kind in "iuf" and np.isfinite(column.to_numpy(float, na_value=np.nan)).all():
        return list(column.tolist())
    is_number = column.dtype.kind in "iuf"
    return [
        None if pd.isna(x) else x if is_number and np.isfinite(x) else str(x)
        for x in column.tolist()
    ]


def table_of(rows: np.ndarray, trials: Trials, results: Results | None = None) -> Table:
    """Their columns, outputs and aims, and the margin to each limit."""
    specification, results = trials.specification, results or trials.results(rows)
    columns = {str(name): cells for name, cells in trials.schema.frame(rows).items()}
    columns |= results.frame().items()
    for aim, costs in zip(specification.aims, specification.costs(rows, results).T, strict=True):
        columns.setdefault(aim.text, pd.Series(aim.sign * costs))
    for text, room in (trials.margins(rows) | specification.margins(rows, results)).items():
        if room.shape[1]:
            columns[f"margin: {text}"] = pd.Series(room.min(1))
    return {name: cells_of(cells) for name, cells in columns.items()}


def _some(rows: np.ndarray) -> np.ndarray:
    return rows[:: 1 + len(rows) // MOST_BEHIND]


def _most_different(places: np.ndarray) -> list[int]:
    """The first, and then each time the one that is furthest from all so far."""
    chosen, gaps = list[int](), np.full(len(places), np.inf)
    while len(chosen) < min(SHORT_LIST, len(places)) and gaps.max():
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(places - places[chosen[-1]], axis=1))
    return chosen


def scene_of(designs: np.ndarray, places: np.ndarray, job: Job) -> dict[str, Any]:
    """`places` are the designs, standardised."""
    problem, trials, (tried, passed) = job.problem, job.trials, job.trials.tried()
    earlier = Results.of(problem.earlier[:MOST_BEHIND]) if len(problem.earlier) else None
    limits = Limits(trials.specification)
    return {
        "columns": list(map(str, trials.schema.names)),
        "outputs": trials.names,
        "aims": [aim.text for aim in trials.specification.aims],
        "limits": {limits.label(k): edges for k, edges in limits.edges().items()},
        "designs": table_of(designs, trials),
        "labels": [str(i + 1) for i in range(len(designs))],
        "shortList": _most_different(places),
        "behind": {
            "examples": table_of(problem.domain.examples[:MOST_BEHIND], trials, earlier),
            "failed": table_of(_some(tried[~passed]), trials),
            "passed": table_of(_some(tried[passed]), trials),
        },
    }


def progress_of(title: str, lines: dict[str, tuple[Any, Any]], quantity: str) -> dict[str, Any]:
    """For each line, its calls and its values of the `quantity`."""
    listed = {
        name: [cells_of(pd.Series(each, dtype=float)) for each in line]
        for name, line in lines.items()
    }
    return {"progress": {"title": title, "quantity": quantity, "lines": listed}}

"""What the page of a search plots, as JSON values. A table is a dict of columns, each a list."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from inbounds.domain.rules.bounds import Bound, bounds
from inbounds.domain.rules.rules import Formula
from inbounds.reports.crashes import failed_by_cause
from inbounds.reports.curve_plots import curve_plots
from inbounds.search.assessor import Assessor
from inbounds.search.front import finite, volumes
from inbounds.search.obstacles import shortfall
from inbounds.trials.entries import CALLED, Results, among, row_keys, unused_name
from inbounds.trials.specification import with_outputs
from inbounds.trials.trials import Trials
from inbounds.wording import shown_apart

MOST_BEHIND = 2_000  # rows of each kind behind the designs
SHORT_LIST = 6
Table = dict[str, list[Any]]


def cells_of(column: pd.Series) -> list[Any]:
    """Numbers as they are, an empty cell as None, and anything else as text: "inf" too."""
    if column.dtype.kind in "iuf" and np.isfinite(column.to_numpy(float, na_value=np.nan)).all():
        return list(column.tolist())
    is_number = column.dtype.kind in "iuf"
    return [
        None if pd.isna(x) else x if is_number and np.isfinite(x) else str(x)
        for x in column.tolist()
    ]


def with_results(designs: np.ndarray, trials: Trials) -> pd.DataFrame:
    return trials.schema.designs.frame(designs).join(trials.results(designs).frame())


def _bounds(trials: Trials) -> list[Bound]:
    rules = [*trials.specification.rules, *trials.domain.rules]
    return [bound for rule in rules for bound in bounds(rule) if np.isfinite(bound.value)]


def _columns(rows: np.ndarray, trials: Trials, earlier: Results | None) -> dict[str, pd.Series]:
    """Their columns, outputs and aims, what the limits bound, and the margin to each limit."""
    specification = trials.specification
    results = specification.reduced(rows, earlier) if earlier else trials.results(rows)
    costs, margins = trials.costs(rows), trials.margins(rows)
    if earlier:
        costs = specification.costs(rows, earlier)
        margins = margins | specification.margins(rows, earlier)
    columns = {str(name): cells for name, cells in trials.schema.designs.frame(rows).items()}
    columns |= results.frame().items()
    for aim, own in zip(specification.aims, costs.T, strict=True):
        columns.setdefault(aim.text, pd.Series(aim.sign * own))
    schema = with_outputs(trials.schema, specification.names)
    cells = np.hstack([rows, results.select(specification.names).outputs])
    for bound in _bounds(trials):
        if bound.label not in columns and not trials.domain.variation.case_columns:
            columns[bound.label] = pd.Series(Formula(bound.quantity, schema)(cells))
    slacks = {f"margin: {text}": slack.min(1) for text, slack in margins.items() if slack.shape[1]}
    return columns | {name: pd.Series(slack) for name, slack in slacks.items()}


def table_of(rows: np.ndarray, trials: Trials, earlier: Results | None = None) -> Table:
    """`earlier` are the results of rows that are no trials."""
    return {name: cells_of(cells) for name, cells in _columns(rows, trials, earlier).items()}


def _some(rows: np.ndarray) -> np.ndarray:
    return rows[:: 1 + len(rows) // MOST_BEHIND]


def _most_different(places: np.ndarray) -> list[int]:
    """The first, and then each time the one that is furthest from all so far."""
    chosen, gaps = list[int](), np.full(len(places), np.inf)
    while len(chosen) < min(SHORT_LIST, len(places)) and gaps.max():
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(places - places[chosen[-1]], axis=1))
    return chosen


def _by_rank_correlation(rows: np.ndarray, targets: np.ndarray, names: list[Any]) -> list[str]:
    """The `names` of the first columns of `rows`, first those that go most with any of the `targets`."""
    if not len(rows):
        return list(map(str, names))
    ranks = (
        pd.DataFrame(each).rank().fillna(0).to_numpy() for each in (rows[:, : len(names)], targets)
    )
    x, y = ((each - each.mean(0)) / each.std(0).clip(1e-9) for each in ranks)
    return [str(names[i]) for i in np.argsort(-abs(x.T @ y).max(1, initial=0), kind="stable")]


def _crashes(trials: Trials) -> dict[str, Any] | None:
    """`columns` has first those that best tell the failed calls from the others. Cases count too."""
    if not (causes := failed_by_cause(trials)):
        return None
    calls, names = _some(trials.rows(*CALLED)), trials.schema.names
    has_failed = np.column_stack([among(calls, rows) for rows, _ in causes])

    def table(rows: np.ndarray) -> Table:
        return {str(name): cells_of(cells) for name, cells in trials.schema.frame(rows).items()}

    return {
        "causes": [words | {"calls": table(_some(rows))} for rows, words in causes],
        "worked": table(calls[~among(calls, trials.failed_rows())]),
        "columns": _by_rank_correlation(calls, has_failed, names),
    }


def best_against_calls(trials: Trials) -> dict[str, Any]:
    """Of the verified designs so far: the best value, or the volume of the front; or their count."""
    designs, aims = trials.passing(), trials.specification.aims
    costs = trials.costs(designs)
    designs, costs = (each[~np.isnan(costs).any(1)] for each in (designs, costs))
    if not len(designs):
        return {"progress": None}
    best, quantity, costs = np.arange(len(designs)) + 1.0, "verified designs", finite(costs)
    if len(aims) == 1:
        best, quantity = aims[0].sign * np.minimum.accumulate(costs[:, 0]), aims[0].text
    elif aims:
        best, quantity = volumes(costs), "share of the final front's volume"
    line = [*calls_when_found(designs, trials), trials.calls], [*best, best[-1]]
    return progress_of(
        f"{'The best' if aims else 'Designs'} against calls", {"best": line}, quantity
    )


def calls_when_found(designs: np.ndarray, trials: Trials) -> np.ndarray:
    """Calls that left no entry, such as repeats, are spread evenly over those that did."""
    places = {key: i + 1 for i, key in enumerate(row_keys(trials.rows(*CALLED)))}
    found = np.array([places.get(key, 0) for key in row_keys(designs)])
    return (found * trials.calls / max(1, len(places))).round().astype(int)


def scene_of(designs: np.ndarray, assessor: Assessor) -> dict[str, Any]:
    """`texts` are the quantities that are no numbers. `keys` tell the designs apart as calls come."""
    problem = assessor.job.problem
    trials = assessor.trials
    tried, passed = assessor.trials.tried()
    earlier = Results.of(problem.earlier[:MOST_BEHIND]) if len(problem.earlier) else None
    figures, limits = assessor.figures(designs), dict[str, list[float]]()
    columns = _columns(designs, trials, None)
    figures = figures.rename(columns=lambda name: unused_name(name, columns))
    columns = dict(figures.items()) | columns
    for bound in _bounds(trials):
        limits.setdefault(bound.label, []).append(bound.value)
    if problem.question.reliability:
        limits["reliability_estimate"] = [problem.question.reliability]
    categories = [str(c.name) for c in trials.schema.columns if c.kind == "category"]
    short_list = _most_different(assessor.learning.places(designs))
    sample, names = _some(tried), trials.schema.designs.names
    targets = np.hstack(
        [trials.costs(sample), trials.results(sample).select(trials.specification.wanted).outputs]
    )
    return {
        "columns": list(map(str, names)),
        "telling": _by_rank_correlation(sample, targets, names),
        "logs": [str(trials.schema.names[i]) for i, axis in trials.domain.axes.items() if axis.log],
        "crashes": _crashes(assessor.job.trials),
        "opens": {0: "", 1: "best-part"}.get(len(trials.specification.aims), "scatter-part"),
        "outputs": trials.number_names,
        "aims": [aim.text for aim in trials.specification.aims],
        "figures": list(figures),
        "texts": [
            n for n, cells in columns.items() if cells.dtype.kind not in "iuf" or n in categories
        ],
        "limits": limits,
        "designs": {name: cells_of(cells) for name, cells in columns.items()},
        "labels": list(map(str, assessor.job.trials.numbering()(designs))),
        "keys": [key[:6].hex() for key in row_keys(designs)],
        "shortList": short_list,
        "plots": curve_plots(designs, short_list, trials),
        "behind": {
            "examples": table_of(problem.domain.examples[:MOST_BEHIND], trials, earlier),
            "failed": table_of(_some(tried[~passed]), trials),
            "passed": table_of(_some(tried[passed]), trials),
        },
        "rules": sorted([*trials.specification.texts, *(rule.text for rule in problem.rules)]),
        "progress": None,
    }


def progress_of(title: str, lines: dict[str, tuple[Any, Any]], quantity: str) -> dict[str, Any]:
    """For each line, its calls and its values of the `quantity`."""
    listed = {
        name: [cells_of(pd.Series(each, dtype=float)) for each in line]
        for name, line in lines.items()
    }
    return {"progress": {"title": title, "quantity": quantity, "lines": listed}}


def transposed(
    rows: pd.DataFrame, limits: Mapping[str, list[float]], titles: Sequence[Any] = ()
) -> list[list[str]]:
    """A few rows side by side, with a line for each column. No number looks like another, or its limit."""
    lines = []
    for name, cells in rows.items():
        others = [*limits.get(str(name), ()), *(x for x in cells if isinstance(x, float))]
        texts = (shown_apart(x, others, 5) if isinstance(x, float) else str(x) for x in cells)
        lines.append([str(name), *texts])
    return [["", *map(str, titles or range(1, len(rows) + 1))], *(lines if len(rows) else [])]


def nearest_first(failed: np.ndarray, assessor: Assessor) -> np.ndarray:
    """Designs in the order of how near they came to passing."""
    gaps, predictor = np.zeros(len(failed)), assessor.learning.latest
    if assessor.trials.names and len(failed):
        gaps = shortfall(assessor.trials, failed)
    elif predictor:
        gaps = -predictor.score(failed)
    return failed[gaps.argsort(kind="stable")]

"""On resuming: is this still the checker whose answers the ledger holds? Ask it again and see."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from inbounds.checking.ledger.entries import Results, Source, among, row_keys
from inbounds.checking.oracle import Oracle
from inbounds.data.schema import Schema
from inbounds.errors import InboundsError

MOST_ROWS = 12
CONSIDERED = 2_000  # of the newest rows of each verdict
NOISE = 0.25  # of an output's spread: how far a noisy solver may differ from itself
ROUNDING = 1e-6
END = 0.1  # the share of a column's rows that counts as each end of its range


def recheck_size(budget: int, oracle: Oracle) -> int:
    """Numbers show a change on any row that it touches, and verdicts only near the edge."""
    usual = (2 + budget // 200) if oracle.specification else (4 + budget // 250)
    categories = max((len(column.levels) for column in oracle.schema.columns), default=0)
    return min(max(usual, categories), budget // 20, MOST_ROWS)


def _regions(schema: Schema, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are in each category and at each end of a range, (n, regions); and their worth."""
    members, worth = [np.zeros(len(values), dtype=bool)], [0]
    for column, cells in zip(schema.columns, np.nan_to_num(values).T, strict=False):
        if column.kind == "category":
            members += [cells == code for code in np.unique(cells)]
            weight = len(schema.columns)  # a category goes before all the ranges together
        else:
            low, high = np.quantile(cells, [END, 1 - END])
            members += [cells <= low, cells >= high]
            weight = 1
        worth += [weight] * (len(members) - len(worth))
    return np.column_stack(members), np.array(worth)


def _edge_order(values: np.ndarray, verdicts: np.ndarray) -> np.ndarray:
    """Rows by their gap to one of the other verdict; with one verdict, the most outlying first."""
    points = np.nan_to_num(values.astype(float))
    spread = points.std(0)
    points = (points - points.mean(0)) / np.where(spread > 0, spread, 1)
    if verdicts.all() or not verdicts.any():
        return np.argsort(-np.linalg.norm(points, axis=1))
    between, gaps = cdist(points[verdicts], points[~verdicts]), np.zeros(len(points))
    gaps[verdicts], gaps[~verdicts] = between.min(1), between.min(0)
    return np.argsort(gaps)


def rows_to_recheck(
    oracle: Oracle, values: np.ndarray, verdicts: np.ndarray, count: int
) -> np.ndarray:
    """Rows that cover the categories and the ends of the ranges, and then rows at the edge.

    Valid rows go first, since a stricter checker is the danger, and it shows on them.
    """
    newest = np.concatenate([np.flatnonzero(verdicts == ok)[-CONSIDERED:] for ok in (True, False)])
    order = newest[_edge_order(values[newest], verdicts[newest])]
    values, verdicts = values[order], verdicts[order]
    members, worth = _regions(oracle.schema, values)
    chosen: list[int] = []
    for_edge = 0 if oracle.specification else count // 2
    while len(chosen) < count and (gains := members @ worth * np.where(verdicts, 4, 1)).any():
        if len(chosen) >= count - for_edge and worth.max() == 1:
            break
        chosen.append(int(gains.argmax()))
        worth = np.where(members[chosen[-1]], 0, worth)
    failing = np.flatnonzero(~verdicts)
    some_failing = failing[: max(1, (count - len(chosen)) // 3)]
    chosen += [*some_failing, *np.flatnonzero(verdicts), *failing]
    return values[list(dict.fromkeys(chosen))[:count]]


def _fresh_results(oracle: Oracle, rows: np.ndarray, budget: int) -> Results:
    """Under the ledger's names and any new ones. A row that was not reached is not measured."""
    batches, keys = oracle.ask_again(rows, budget), row_keys(rows)
    tables = [pd.DataFrame(index=range(len(batch))) if t is None else t for batch, t in batches]
    places = [keys.index(key) for batch, _ in batches for key in row_keys(batch)]
    table = pd.concat([pd.DataFrame(), *tables]).set_axis(places).reindex(range(len(rows)))
    names = list(table) or oracle.ledger.names
    reached = np.isin(np.arange(len(rows)), places)[:, None].repeat(len(names), 1)
    return Results(names, table.reindex(columns=names).to_numpy(float), reached)


def _outputs_differ(oracle: Oracle, rows: np.ndarray, budget: int) -> bool:
    """A change that does not come again is noise, unless it is large on every row."""
    ledger, now = oracle.ledger, _fresh_results(oracle, rows, budget)
    before = ledger.results(rows).select(now.names)
    everything = ledger.results(ledger.rows()).select(now.names).outputs
    spread = np.ma.masked_invalid(everything).std(0).filled(0)

    def apart(a: np.ndarray, b: np.ndarray, share: float) -> np.ndarray:
        return ~np.isclose(a, b, ROUNDING, share * spread, equal_nan=True)

    compared = before.measured & now.measured
    changed = apart(before.outputs, now.outputs, ROUNDING) & compared
    if changed.any():
        at = changed.sum(1).argmax()
        third = _fresh_results(oracle, rows[at : at + 1], budget).select(now.names)
        noisy = apart(now.outputs[at], third.outputs[0], 0.0) & third.measured[0]
        large = apart(before.outputs, now.outputs, NOISE) & compared & ~np.isnan(now.outputs)
        if (changed[at] & ~noisy).any() or large.all(0).any():
            return True
    # The latest word on a row stands, so one that noise now makes fail is no longer verified.
    for i in np.flatnonzero(now.measured.all(1) & ~now.failed):
        oracle.record(rows[i : i + 1], now.frame()[i : i + 1], ledger.source(rows[i]))
    return False


def _verdicts_differ(oracle: Oracle, rows: np.ndarray, budget: int) -> bool:
    answers = oracle.ask_again(rows, budget)
    stored = oracle.ledger.states
    return any((stored(batch) != (0 if now is None else now)).any() for batch, now in answers)


def recheck(oracle: Oracle, budget: int, given: np.ndarray, folder: object) -> bool:
    """Refuse `folder` if an answer differs. False if there were answers, but no call to test them.

    `given` are rows that the user says are invalid, which the oldest ledgers do not mark.
    """
    ledger = oracle.ledger
    values = ledger.rows(Source.ASKED, Source.UNGUIDED, Source.WITHHELD)
    if len(given):
        values = values[~among(values, given)]
    if oracle.specification:
        results = ledger.results(values)
        values = values[results.measured.any(1) & ~results.failed]
    spare = budget - ledger.calls
    if not len(values) or spare <= 0:
        return not len(values)
    count = min(spare, max(1, recheck_size(budget, oracle)))
    rows = rows_to_recheck(oracle, values, ledger.states(values) == 1, count)
    differ = _outputs_differ if oracle.specification else _verdicts_differ
    if differ(oracle, rows, budget):
        raise InboundsError(
            f"The run folder {folder} was made with another checker: asked again about a stored "
            "row, this one gives another answer. Use another folder."
        )
    return True

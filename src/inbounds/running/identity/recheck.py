"""On resuming: is this still the checker whose answers the ledger holds? Ask it again and see."""

import itertools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from inbounds.domain.columns import Role
from inbounds.domain.schema import Schema
from inbounds.errors import CheckerError, OtherChecker
from inbounds.running.oracle import Oracle
from inbounds.trials.entries import VALID, Results, Source, among, row_keys
from inbounds.trials.failures import Failure
from inbounds.trials.trials import Trials
from inbounds.wording import IF_NOISY, START_ANEW

MOST_ROWS, LEAST_THOROUGH_ROWS = 12, 3
CONSIDERED = 2_000  # of the newest rows of each verdict
NOISE = 0.25  # of an output's spread: how far a noisy solver may differ from itself
ROUNDING = 1e-6
END = 0.1  # the share of a column's rows that counts as each end of its range

Say = Callable[[str], object]


def recheck_size(budget: float, oracle: Oracle) -> int:
    """Numbers show a change on any row that it touches, and verdicts only near the edge."""
    budget = int(min(budget, sys.maxsize))
    usual = (2 + budget // 200) if oracle.specification.sources else (4 + budget // 250)
    categories = max((len(column.levels) for column in oracle.schema.columns), default=0)
    case_levels = max(map(len, map(np.unique, oracle.trials.domain.variation.cases.T)), default=0)
    return min(max(usual, categories, case_levels), budget // 20, MOST_ROWS)


def thorough_size(oracle: Oracle, values: np.ndarray) -> int:
    """How many of `values` `recheck` needs to cover every category, case and level, and each range's ends."""
    values, verdicts = _edge_first(values, oracle.trials.states(values) == VALID)
    count = len(list(_greedy_cover(oracle.schema, values, verdicts)))
    for_edge = 0 if oracle.trials.names else count  # see `rows_to_recheck`
    return min(len(values), max(count + for_edge, LEAST_THOROUGH_ROWS))


def _regions(schema: Schema, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are at each level of a column and at each end of a range, (n, regions); and their worth.

    A level is a category, a case's value, or one of a few numbers, any of which may name a file.
    """
    members, worth = [np.zeros(len(values), dtype=bool)], [0]
    for column, cells in zip(schema.columns, np.nan_to_num(values).T, strict=False):
        levels = np.unique(cells)
        is_few_whole = len(levels) <= MOST_ROWS and not (levels % 1).any()
        if column.kind == "category" or column.role == Role.CASE:
            members += [cells == level for level in levels]
            weight = len(schema.columns)  # a category goes before all the ranges together
        elif is_few_whole:
            members, weight = members + [cells == level for level in levels], 1
        else:
            low, high = np.quantile(cells, [END, 1 - END])
            members += [cells <= low, cells >= high]
            weight = 1
        worth += [weight] * (len(members) - len(worth))
    return np.column_stack(members), np.array(worth)


def _greedy_cover(
    schema: Schema, values: np.ndarray, verdicts: np.ndarray
) -> Iterator[tuple[int, bool]]:
    """Each time the row that covers the most worth, and whether any category is still uncovered."""
    (members, worth), preference = _regions(schema, values), np.where(verdicts, 4, 1)
    while (gains := members @ worth * preference).any():
        yield (row := int(gains.argmax())), bool(worth.max() > 1)
        worth = np.where(members[row], 0, worth)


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


def _edge_first(values: np.ndarray, verdicts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    newest = np.concatenate([np.flatnonzero(verdicts == ok)[-CONSIDERED:] for ok in (True, False)])
    order = newest[_edge_order(values[newest], verdicts[newest])]
    return values[order], verdicts[order]


def rows_to_recheck(
    oracle: Oracle, values: np.ndarray, verdicts: np.ndarray, count: int
) -> np.ndarray:
    """Rows that cover the categories and the ends of the ranges, and then rows at the edge.

    Valid rows go first, since a stricter checker is the danger, and it shows on them.
    """
    values, verdicts = _edge_first(values, verdicts)
    chosen: list[int] = []
    for_edge = 0 if oracle.trials.names else count // 2
    for row, lacks_category in _greedy_cover(oracle.schema, values, verdicts):
        if len(chosen) >= count - (0 if lacks_category else for_edge):
            break
        chosen.append(row)
    failing = np.flatnonzero(~verdicts)
    some_failing = failing[: max(1, (count - len(chosen)) // 3)]
    chosen += [*some_failing, *np.flatnonzero(verdicts), *failing]
    return values[list(dict.fromkeys(chosen))[:count]]


class _Differs(Exception):
    """An answer is not the stored one. The message says how."""


def _fresh_answers(oracle: Oracle, rows: np.ndarray) -> list[tuple[np.ndarray, Any]]:
    """Batches of `rows` with their answers. A crash may be chance, so it is no answer, and no verdict."""
    batches = oracle.ask_again(rows)
    if all(isinstance(answers, Failure) for _, answers in batches):
        batches += oracle.ask_again(rows[:1])
    answered = [batch for batch in batches if not isinstance(batch[1], Failure)]
    if batches and not answered:
        raise CheckerError(
            "The check now fails on stored designs that it has answered before, so nothing shows that "
            f"their results still stand. {batches[-1][1].message}"
        )
    return answered


def _fresh_results(oracle: Oracle, rows: np.ndarray) -> Results:
    """Under the ledger's names and any new ones. A row that was not reached is not measured."""
    batches, keys = _fresh_answers(oracle, rows), row_keys(rows)
    tables = [table for _, table in batches]
    places = [keys.index(key) for batch, _ in batches for key in row_keys(batch)]
    table = pd.concat([pd.DataFrame(), *tables]).set_axis(places).reindex(range(len(rows)))
    names = list(table) or oracle.trials.names
    reached = np.isin(np.arange(len(rows)), places)[:, None].repeat(len(names), 1)
    found = Results.of(table.reindex(columns=names))._replace(measured=reached)
    oracle.specification.recognise(names, found.axes)
    return oracle.specification.reduced(rows, found)


def _same_outputs(oracle: Oracle, rows: np.ndarray, say: Say) -> set[str]:
    """Those that agree. Raises `_Differs` if one that today's question names does not.

    A change that does not come again is noise, unless it is large on every row.
    """
    trials, now = oracle.trials, _fresh_results(oracle, rows)
    specification, before = oracle.specification, trials.results(rows).select(now.names)
    everything = trials.results(trials.rows()).select(now.names).outputs
    spread = np.ma.masked_invalid(everything).std(0).filled(0)

    def apart(a: np.ndarray, b: np.ndarray, share: float) -> np.ndarray:
        return ~np.isclose(a, b, ROUNDING, share * spread, equal_nan=True)

    is_named = np.isin(now.names, [*specification.wanted, *specification.sources])
    compared = before.measured & now.measured
    differs = apart(before.outputs, now.outputs, ROUNDING) & compared
    if (changed := differs & is_named).any():
        at = changed.sum(1).argmax(keepdims=True)
        third = _fresh_results(oracle, rows[at]).select(now.names)
        noisy = apart(now.outputs[at], third.outputs, 0.0) & third.measured
        large = apart(before.outputs, now.outputs, NOISE) & changed & ~np.isnan(now.outputs)
        if (changed[at] & ~noisy).any() or large.all(0).any():
            cell = at[0], changed[at[0]].argmax()
            if now.names[cell[1]] in now.curves:
                raise _Differs(f"the curve {now.names[cell[1]]} has other values")
            raise _Differs(
                f"{now.names[cell[1]]} is {now.outputs[cell]:.9g}, and was {before.outputs[cell]:.9g}"
            )
        names = itertools.compress(now.names, changed.any(0))
        say(
            f"Asked again about a design, the simulator gave another {', '.join(names)}. {IF_NOISY}"
        )
    # The latest word on a row stands, so one that noise now makes fail is no longer verified. An
    # output that nothing names keeps its old value, for the question that does name it to compare.
    latest = now.table().where(is_named | ~compared, before.table())
    latest = latest.drop(columns=list(specification.reductions))
    for i in np.flatnonzero(now.measured.all(1) & ~now.failed):
        oracle.record(rows[i : i + 1], latest[i : i + 1], trials.source(rows[i]))
    return set(itertools.compress(now.names, is_named | ~differs.any(0)))


def _same_verdicts(oracle: Oracle, rows: np.ndarray) -> set[str]:
    answers, trials = _fresh_answers(oracle, rows), oracle.trials
    if any((trials.states(batch) != now).any() for batch, now in answers):
        raise _Differs("the verdict is the opposite")
    for row in (row for batch, _ in answers for row in batch):
        trials.record(row[None], trials.states(row[None]), trials.source(row))
    return set()


def answered_rows(trials: Trials, invalid: np.ndarray) -> np.ndarray:
    """The rows that have an answer of the check's own.

    The user says that the `invalid` ones fail, and the oldest ledgers do not mark that.
    """
    values = trials.rows(Source.ASKED, Source.UNGUIDED, Source.WITHHELD)
    values = values[~among(values, invalid)] if len(invalid) else values
    if not trials.specification.has_outputs:
        return values
    results = trials.stored(values)
    return values[results.measured.any(1) & ~results.failed]


def recheckable_rows(trials: Trials, invalid: np.ndarray, with_builds: bool) -> np.ndarray:
    """Those of `answered_rows` that are allowed today."""
    values = answered_rows(trials, invalid)
    return values[
        np.where(trials.is_build(values), with_builds, trials.domain.allows_calls(values))
    ]


def recheck(
    oracle: Oracle, values: np.ndarray, count: int, folder: str, say: Say, cause: str = ""
) -> set[str]:
    """Ask again about `count` of `values`, and refuse `folder` if an answer differs.

    Returns the outputs whose stored values can be trusted.
    """
    count = int(min(count, oracle.remaining_rechecks))
    rows = rows_to_recheck(oracle, values, oracle.trials.states(values) == VALID, count)
    is_prepaid = among(values, oracle.prepaid_rechecks) & ~among(values, rows)
    rows = np.concatenate([rows, values[is_prepaid]])
    try:
        return (
            _same_outputs(oracle, rows, say)
            if oracle.trials.names
            else _same_verdicts(oracle, rows)
        )
    except _Differs as difference:
        hint = f" {IF_NOISY}" if oracle.trials.names and not cause else ""
        if oracle.trials.file.codebook.change:
            cause += ". If that column's value is wrong, correct it and ask again"
        raise OtherChecker(
            f"{folder} was made with another checker: asked again about a stored row, this one "
            f"gives another answer: {difference}{cause}. {START_ANEW}{hint}"
        ) from None

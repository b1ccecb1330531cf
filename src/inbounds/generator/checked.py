"""Exactly n rows from a stream of samples: the first ones, or the first that pass a check."""

from collections.abc import Iterator

import numpy as np

from inbounds.checking.ledger import row_keys
from inbounds.checking.oracle import Oracle
from inbounds.errors import CheckerError, SamplingError

REMEMBERED = 200_000


def first_rows(chunks: Iterator[np.ndarray], n: int) -> Iterator[np.ndarray]:
    while n:
        yield (rows := next(chunks)[:n])
        n -= len(rows)


def passing_rows(chunks: Iterator[np.ndarray], n: int, oracle: Oracle) -> Iterator[np.ndarray]:
    """Rows that have passed are given out before any error is, since they are paid for."""
    found, tried, waiting = 0, 0, oracle.schema.no_values()
    with oracle:
        while found < n:
            if tried >= oracle.budget or not oracle.remaining:
                raise SamplingError(
                    f"Only {found:,} of {tried:,} checked rows passed, an acceptance rate of "
                    f"{100 * found / max(tried, 1):.3g} %; {n:,} were wanted. Raise max_queries, or "
                    "fit the model to this checker.",
                    acceptance=found / max(tried, 1),
                )
            waiting = waiting if len(waiting) else next(chunks)
            # Ask for no more than is still needed, unless most rows are failing anyway.
            count = int(min(max(n - found, (tried - 2 * found) // 20), oracle.budget - tried))
            rows, waiting = waiting[:count], waiting[count:]
            try:
                states = oracle.states(rows)
            except (CheckerError, KeyboardInterrupt):
                yield rows[oracle.ledger.lookup(row_keys(rows)) == 1][: n - found]
                raise
            oracle.ledger.forget_beyond(REMEMBERED)
            yield (passed := rows[states == 1][: n - found])
            found, tried = found + len(passed), tried + int((states >= 0).sum())

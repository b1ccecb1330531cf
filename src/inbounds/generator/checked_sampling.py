"""Exactly n rows from a stream of samples: the first ones, or the first that pass a check."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from inbounds.domain.domain import Domain
from inbounds.errors import InboundsError, SamplingError, warn
from inbounds.generator.sampler import Sampler
from inbounds.running.checker import as_checker
from inbounds.running.oracle import Oracle
from inbounds.trials.budget import Budget
from inbounds.trials.specification import Specification, YesOrNo
from inbounds.trials.trials import Trials

REMEMBERED = 200_000


def oracle_for(sampler: Sampler, valid: Any, simulate: Any, budget: float = math.inf) -> Oracle:
    """For checking a fitted model's samples, by a checker or by a simulator and the saved rules."""
    schema = sampler.schema
    checker = None if valid is None else as_checker(valid)
    specification: Specification = YesOrNo(schema)
    if simulate is not None:
        if checker or not sampler.limits:
            raise InboundsError(
                "simulate= is for a model that was fitted with rules on outputs, in place of valid=."
            )
        checker = as_checker(simulate, "simulate")
        specification = Specification(sampler.limits, schema)
    trials = Trials(Domain(schema, sampler.rules, schema.no_values()), specification)
    return Oracle(trials, checker, Budget(trials, budget))


def _warn_of_infinity(oracle: Oracle) -> None:
    if note := oracle.trials.note_on_infinity(oracle.trials.rows()):
        warn(note)


def first_rows(chunks: Iterator[np.ndarray], n: int) -> Iterator[np.ndarray]:
    while n:
        yield (rows := next(chunks)[:n])
        n -= len(rows)


def passing_rows(chunks: Iterator[np.ndarray], n: int, oracle: Oracle) -> Iterator[np.ndarray]:
    """Rows that have passed are given out before any error is, since they are paid for."""
    found, tried, waiting = 0, 0, oracle.schema.no_values()
    with oracle:
        while found < n:
            if tried >= oracle.budget.size or not oracle.remaining:
                raise SamplingError(
                    f"Only {found:,} of {tried:,} checked rows passed, an acceptance rate of "
                    f"{100 * found / max(tried, 1):.3g} %; {n:,} were wanted. Raise max_queries, or "
                    "fit the model to this checker.",
                    acceptance=found / max(tried, 1),
                )
            waiting = waiting if len(waiting) else next(chunks)
            # Ask for no more than is still needed, unless most rows are failing anyway.
            count = int(min(max(n - found, (tried - 2 * found) // 20), oracle.budget.size - tried))
            rows, waiting = oracle.rounding.designs(waiting[:count]), waiting[count:]
            try:
                states = oracle.states(rows)
            except (InboundsError, KeyboardInterrupt):
                yield rows[oracle.trials.states(rows) == 1][: n - found]
                raise
            yield (passed := rows[states == 1][: n - found])
            found, tried = found + len(passed), tried + int((states >= 0).sum())
            if found >= n or len(oracle.trials) > REMEMBERED:
                _warn_of_infinity(oracle)
                oracle.trials.keep_newest(REMEMBERED // 2)


def one_row_each(
    draw: Callable[[np.ndarray], np.ndarray], n: int, oracle: Oracle
) -> Iterator[np.ndarray]:
    """A row for each of n places, in their order; `draw` gives new ones for the places that it is given."""
    rows, waiting, tried = oracle.rounding.designs(draw(np.arange(n))), np.arange(n), 0
    with oracle:
        try:
            while oracle.checker and len(waiting):
                if tried >= oracle.budget.size or not oracle.remaining:
                    raise SamplingError(
                        f"No row passed for {len(waiting):,} of the {n:,} rows of given values, such as "
                        f"row {waiting[0]}. Raise max_queries, or check that they allow a valid row.",
                        acceptance=(n - len(waiting)) / max(tried, 1),
                    )
                tried, waiting = tried + len(waiting), waiting[oracle.states(rows[waiting]) != 1]
                rows[waiting] = oracle.rounding.designs(draw(waiting))
        except (InboundsError, KeyboardInterrupt):
            yield rows[oracle.trials.states(rows) == 1]
            raise
    _warn_of_infinity(oracle)
    yield rows

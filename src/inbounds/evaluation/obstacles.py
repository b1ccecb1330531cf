"""Which limits simulated rows fail, and by how much."""

import numpy as np
import torch

from inbounds.checking.ledger.entries import CALLED, Results
from inbounds.checking.oracle import Oracle
from inbounds.checking.specification import Specification
from inbounds.surrogates.outputs.limits import Exact, Limit, Limits, Part

SOLVER = "the solver converges"


def failures(
    specification: Specification, values: np.ndarray, results: Results
) -> dict[str, np.ndarray]:
    """For each rule, the solved rows that break it; and those on which the solver failed."""
    broken = specification.broken(values, results)
    return {text: rows & ~results.failed for text, rows in broken.items()} | {
        SOLVER: results.failed
    }


def shortfall(specification: Specification, values: np.ndarray, results: Results) -> np.ndarray:
    """How far each row is from passing: the sum over limits, each in its quantity's spread."""
    limits = Limits(specification)
    found = limits.measure(values, results.select(limits.names).outputs)
    spread = np.ma.masked_invalid(found).std(0).filled(1).clip(1e-300)

    def gap(part: Part) -> np.ndarray:
        if isinstance(part, Limit):
            y, none = found[:, part.quantity], np.full(len(values), np.inf)
            ends = [np.abs(y - cut) for cut in part.cuts]
            holds = np.array([part.holds(each) for each in y], dtype=bool)
            return np.where(
                holds | np.isnan(y), 0, np.min([none, *ends], axis=0) / spread[part.quantity]
            )
        if isinstance(part, Exact):
            holds = part.rule.on(torch.tensor(values)).term(part.node).cells.numpy() == 1
            return np.broadcast_to(np.where(holds, 0, np.inf), len(values))
        gaps = list(map(gap, part.parts))
        return np.sum(gaps, axis=0) if part.join is all else np.min(gaps, axis=0)

    return np.where(results.failed, np.inf, gap(limits.whole))


def obstacles(oracle: Oracle) -> dict[str, int]:
    """The rules that simulated rows broke, with how many did; the most often broken first."""
    values = oracle.ledger.entries(*CALLED)[0]
    if not oracle.specification or not oracle.ledger.names:
        return {}
    broken = failures(oracle.specification, values, oracle.ledger.results(values))
    counts = {text: int(rows.sum()) for text, rows in broken.items() if rows.any()}
    return dict(sorted(counts.items(), key=lambda item: -item[1]))


def in_the_way(oracle: Oracle) -> str:
    tried, worst = len(oracle.ledger.entries(*CALLED)[0]), list(obstacles(oracle).items())[:3]
    listed = "; ".join(f"{text} ({count:,} of {tried:,} fail)" for text, count in worst)
    return f"Most in the way: {listed}." if worst else ""

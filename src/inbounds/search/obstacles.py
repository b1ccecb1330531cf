"""Which limits simulated designs fail, and by how much."""

import numpy as np
import torch

from inbounds.surrogates.outputs.limits import Exact, Limit, Limits, Part
from inbounds.trials.trials import CHECK, Trials


def shortfall(trials: Trials, values: np.ndarray) -> np.ndarray:
    """How far each row is from passing: the sum over limits, each in its quantity's spread."""
    limits, results = Limits(trials.specification), trials.results(values)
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

    return np.where(results.failed, np.inf, gap(limits.all_rules))


def obstacles(trials: Trials) -> dict[str, int]:
    """The rules that allowed designs broke, with how many did; the most often broken first."""
    broken = trials.failures(trials.tried()[0])
    counts = {
        text: int(rows.sum()) for text, rows in broken.items() if rows.any() and text != CHECK
    }
    return dict(sorted(counts.items(), key=lambda item: -item[1]))

"""Whether an optimisation has settled: what a local model still hopes for round the best design."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inbounds.search.acquisition import Forecast
from inbounds.search.goals.standing import Standing
from inbounds.search.models.local_model import LocalModel
from inbounds.search.settings import ROUNDS, TRUST
from inbounds.search.strategies.trust_region import TOLERANCE, TrustRegion
from inbounds.trials.entries import among

LEAST_CLOSE = 3  # calls within the surveyed box, beside one for each column


class Survey(NamedTuple):
    """What is `expected` of the best design; whether no gain is seen near it; and noisy limits."""

    expected: Forecast | None
    has_settled: bool = False
    noisy_limits: Sequence[str] = ()


def _hoped_gain(region: TrustRegion, model: LocalModel) -> float:
    """The most that the model hopes for, with one chance in ten; infinite where it cannot tell."""
    rows = region.candidates(TRUST.surveyed)
    rows = np.concatenate([rows, region.probes(model.centre, 64, TRUST.surveyed / 2)])
    rows = rows[region.domain.allows(rows) & ~among(rows, model.centre[None])]
    seen = model.forecast(model.rows).median_costs[:, 0]
    is_broken = (model.is_lost | np.isinf(seen)) & region.near(model.rows, TRUST.surveyed)
    if not len(rows) or is_broken.any() or len(np.unique(seen.round(12))) <= 1:
        return np.inf
    found, is_within = model.forecast(rows), (model.expected(rows, 0.0)[1] > -TOLERANCE).all(1)
    is_likely = is_within | (found.log_chance > np.log(0.1))
    lucky = np.sort(found.costs[..., 0], axis=1)[:, found.costs.shape[1] // 10]
    return float((seen[0] - lucky)[is_likely].max(initial=0))


def survey(region: TrustRegion, model: LocalModel, standing: Standing) -> Survey:
    """With few calls close by, noise cannot be told from a poor fit, nor an optimum from ignorance."""
    columns = len(model.centre)
    if (
        region.near(model.rows, TRUST.surveyed).sum() < columns + LEAST_CLOSE
        and region.is_smooth.any()
    ):
        return Survey(None)
    noisy = model.noisy_limits()
    is_known = len(model.rows) >= 2 * (columns + 1) and not noisy and not len(region.unexplored())
    has_settled = (
        is_known
        and _hoped_gain(region, model) < ROUNDS.least_gain * standing.unit()
        and not len(region.untried_neighbours(standing.rival_cost()))
    )
    return Survey(model.forecast(model.centre[None]), bool(has_settled), noisy)

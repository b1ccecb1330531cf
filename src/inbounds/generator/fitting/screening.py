"""How hard the screen cuts."""

from dataclasses import replace

import numpy as np

from inbounds.generator.fitting.fidelity import FidelityGuard
from inbounds.generator.fitting.progress import Estimate
from inbounds.generator.fitting.screen_curve import ScreenCurve
from inbounds.generator.methods.method import Method

FREE = 0.003  # the share of valid samples that the screen may always lose
CHEAP = 0.08  # and the share that it may lose for a safety margin below the target


def screened(
    estimate: Estimate,
    pool: np.ndarray,
    curve: ScreenCurve,
    method: Method,
    guard: FidelityGuard,
    cuts: tuple[float, ...],
    fine_tuned: bool = False,
) -> Estimate:
    """`estimate` with the mildest cut that is enough, or the hardest of `cuts` that the guard allows."""

    def degrades(cut: int) -> bool:
        return guard.rejects(pool[np.sort(curve.order[: cut + 1])])

    cut = max(min(curve.reaching(method.aim), curve.losing(FREE)), curve.losing(CHEAP))
    enough, degraded = curve.reaching(method.enough), fine_tuned and degrades(cut)
    for share in () if degraded else cuts:
        harder = max(enough, curve.losing(share))
        worth_it = harder == enough or curve.rates[harder] < 0.9 * curve.rates[cut]
        if cut <= enough or not worth_it or degrades(harder):
            break
        cut = harder
    # Halfway to the next score, since a discrete table repeats its scores exactly.
    below = curve.scores[curve.scores < curve.scores[cut] - 1e-4]
    threshold = float(curve.scores[cut] + (below[0] if len(below) else curve.scores[cut] - 2)) / 2
    kept = int((curve.scores >= threshold).sum()) - 1
    rate = float(curve.rates[kept])
    lost = float(curve.lost[kept])
    held_back = bool(cuts) and cut > enough
    return replace(
        estimate, rate=rate, threshold=threshold, lost=lost, degraded=degraded, held_back=held_back
    )

"""How hard the screen cuts."""

from dataclasses import replace

import numpy as np

from inbounds.critics.screen import ScreenCurve
from inbounds.fitting.harm import HarmTest
from inbounds.fitting.methods.method import Method
from inbounds.fitting.progress import Estimate

FREE = 0.003  # the share of valid samples that the screen may always lose
CHEAP = 0.08  # and the share that it may lose for a safety margin below the target
HARDER_CUTS = (0.2, 0.3, 0.4, 0.5, 0.6)


def screened(
    estimate: Estimate,
    pool: np.ndarray,
    curve: ScreenCurve,
    method: Method,
    harm: HarmTest,
    cuts: tuple[float, ...],
    pressed: bool = False,
) -> Estimate:
    """`estimate` with the mildest cut that is enough, or the hardest of `cuts` that does no harm."""

    def harms(cut: int) -> bool:
        return harm.shown_by(pool[np.sort(curve.order[: cut + 1])])

    cut = max(min(curve.reaching(method.aim), curve.losing(FREE)), curve.losing(CHEAP))
    enough, harmed = curve.reaching(method.enough), pressed and harms(cut)
    for share in () if harmed else cuts:
        harder = max(enough, curve.losing(share))
        worth_it = harder == enough or curve.rates[harder] < 0.9 * curve.rates[cut]
        if cut <= enough or not worth_it or harms(harder):
            break
        cut = harder
    # Halfway to the next score, since a discrete table repeats its scores exactly.
    below = curve.scores[curve.scores < curve.scores[cut] - 1e-4]
    threshold = float(curve.scores[cut] + (below[0] if len(below) else curve.scores[cut] - 2)) / 2
    kept = int((curve.scores >= threshold).sum()) - 1
    rate, lost, held_back = (
        float(curve.rates[kept]),
        float(curve.lost[kept]),
        bool(cuts) and cut > enough,
    )
    return replace(
        estimate, rate=rate, threshold=threshold, lost=lost, harmed=harmed, held_back=held_back
    )

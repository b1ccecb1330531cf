"""The global half of `optimize`: designs from anywhere in the prior, by the surrogate of all calls."""

import numpy as np
from scipy.spatial.distance import cdist

from inbounds.search.acquisition import Acquisition, Forecaster, Target
from inbounds.search.front import Rays, finite, unbeaten
from inbounds.search.proposals import Request
from inbounds.search.strategies.climbing import Climber
from inbounds.search.strategies.prior import Prior

STARTS = 12  # of the best designs, from which particles set out
CANDIDATES = 1_000


class GlobalSearch:
    """Chooses one round's designs, given those that have `passed`, among those that are `known`.

    Their costs are taken as the surrogate expects them, so that lucky noise sets no false target.
    """

    def __init__(
        self,
        prior: Prior,
        forecaster: Forecaster,
        acquisition: Acquisition,
        passed: np.ndarray,
        known: np.ndarray,
        seed: int,
    ) -> None:
        self._prior, self.forecast, self._acquisition = prior, forecaster.forecast, acquisition
        self._known, self._seed, self._front = known, seed, passed
        self._target: Target | None = None
        if len(passed):
            costs = finite(self.forecast(passed).median_costs)
            self._front = passed[best := unbeaten(costs)]
            self._target = Target(Rays.around(costs, seed), costs[best])

    def _log_worth(self, values: np.ndarray) -> np.ndarray:
        return self._acquisition.log_worth(self.forecast(values), self._target)

    def _best(self, values: np.ndarray, count: int) -> np.ndarray:
        return values[(-self._log_worth(values)).argsort()[:count]] if len(values) else values

    def candidates(self) -> np.ndarray:
        """The best that particles find from the front and from the known designs of most worth."""
        prior, front = self._prior, self._front[:: 1 + len(self._front) // (2 * STARTS)]
        starts = np.concatenate([front, self._best(self._known, STARTS)])
        values, log_worths = Climber(prior, self._log_worth, prior.tempering, self._seed).climb(
            starts
        )
        values = values[(-log_worths).argsort()]
        others = np.concatenate([values[:0], *map(prior.alternatives, values[:1])])
        return np.concatenate([self._best(others[prior.admitted(others)], CANDIDATES), values])

    def choose(self, values: np.ndarray, request: Request) -> tuple[np.ndarray, np.ndarray]:
        """The best of `values` one by one, with their log chances. Each makes its neighbours worth less.

        A neighbour is nearer to it than any known design is, and so would teach much the same.
        """
        values = values[: 2 * CANDIDATES]
        target = self._target
        places_of = self._prior.encoding.places
        rows = np.concatenate([request.pending, values])
        found, places = self.forecast(rows), places_of(rows)
        known_places = places_of(self._known)
        worths, crowding, chosen = (
            self._acquisition.log_worth(found, target),
            np.zeros(len(rows)),
            list[int](),
        )
        for turn in range(len(request.pending) + min(request.size, len(values))):
            is_pending = turn < len(request.pending)
            i = turn if is_pending else int((worths + crowding).argmax())
            radius = max(cdist(places[[i]], known_places).min(initial=1e3), 1e-9)
            crowding += 2 * np.log((cdist(places[[i]], places)[0] / radius).clip(1e-9, 1))
            crowding[i] = -np.inf
            chosen += [] if is_pending else [i]
            if target and len(target.front.T) > 1 and found.log_chance[i] > np.log(0.5):
                target = target._replace(
                    front=np.concatenate([target.front, found.median_costs[[i]]])
                )
                worths = self._acquisition.log_worth(found, target)
        return rows[chosen], found.log_chance[chosen]

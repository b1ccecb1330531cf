"""FM-DD: add λ·E[d(X₁, C)] to the matching loss, differentiated through the sampler."""

from collections.abc import Callable

from torch import Tensor

from inbounds.errors import one_of
from inbounds.generator.flow.rollout import Network, rollout
from inbounds.generator.penalties.objective import Objective
from inbounds.running.distance import as_distances


class DistanceObjective(Objective):
    """The FM-DD term, for a differentiable `distance` from states (n, ...) to (n,), 0 inside.

    `backprop="full"` differentiates through every state, as the paper prints it. That can blow up
    on a set with several pieces, so by default each step's input is held fixed.
    """

    def __init__(
        self,
        distance: Callable[[Tensor], Tensor],
        *,
        weight: float = 20.0,
        t0: float = 0.8,
        steps: int = 10,
        backprop: str = "detached",
    ) -> None:
        super().__init__(weight, t0, steps)
        self.distance = distance
        self.full = one_of("backprop", backprop, "detached", "full") == "full"

    def _distances(self, ends: Tensor) -> Tensor:
        return as_distances(self.distance(ends.clone()), ends)

    def forward(self, net: Network, start: Tensor) -> Tensor:
        if not self.full:
            return self._descend(net, start, self._distances)
        ends = rollout(net, start, self.times, second_order=self.second_order)
        distances, self.ends = self._distances(ends), ends.detach()
        self.failed = distances > 0
        return self.weight * distances.mean()

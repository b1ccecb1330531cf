"""What the three objectives share: the late part of the flow, on which they act."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from inbounds.errors import InboundsError
from inbounds.generator.flow.matching import per_sample
from inbounds.generator.flow.rollout import Network, revisit, rollout


class Objective(nn.Module):
    """A constraint term: `objective(net, start)` is a loss to add to the matching loss.

    `start` holds states at `t0`. The objective takes them to t = 1 in `steps` Euler steps.
    `weight` is the paper's λ, and `failed` marks the starts that ended outside in the last call.
    """

    def __init__(self, weight: float, t0: float, steps: int) -> None:
        super().__init__()
        if not 0 <= t0 < 1 or steps < 1 or not weight >= 0:
            raise InboundsError("An objective needs 0 <= t0 < 1, steps >= 1 and weight >= 0.")
        self.weight, self.second_order = weight, False
        self.failed, self.ends = torch.zeros(0, dtype=torch.bool), torch.zeros(0)
        self.times = torch.linspace(t0, 1, steps + 1, dtype=torch.float64).tolist()
        self._anchor: tuple[Tensor, float] | None = None

    def anchor(self, points: Tensor, strength: float) -> None:
        """Also pull the end states towards `points`, by `strength`·‖x₁ − point‖², as edits need."""
        self._anchor = points, strength

    @torch.no_grad()
    def start(self, net: Network, noise: Tensor, steps: int = 20) -> Tensor:
        """Carry standard normal `noise` to `t0` with `net`, usually a frozen copy."""
        t0 = self.times[0]
        return rollout(net, noise, [t0 * i / steps for i in range(steps + 1)]) if t0 else noise

    @torch.no_grad()
    def _record(
        self, net: Network, start: Tensor, noise: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The end states (n, ...) and the states before each step (steps, n, ...)."""
        visited: list[Tensor] = []
        ends = rollout(
            net, start, self.times, second_order=self.second_order, noise=noise, visited=visited
        )
        self.ends = ends.detach()
        return ends, torch.stack(visited)

    def _descend(self, net: Network, start: Tensor, penalty: Callable[[Tensor], Tensor]) -> Tensor:
        """λ times the mean `penalty` of the end states, differentiated with each step's input held fixed.

        Then ∂x₁/∂θ = Σ Δt·∂u/∂θ, so only the penalised rows need a second pass, all steps at once.
        """
        ends, states = self._record(net, start)
        amounts = penalty(ends.requires_grad_())
        self.failed, amounts = amounts > 0, self.weight * amounts
        if self._anchor:
            points, strength = self._anchor
            amounts = amounts + strength * (ends - points).square().reshape(len(ends), -1).sum(1)
        (slope,) = torch.autograd.grad(amounts.mean(), ends, materialize_grads=True)
        slope = slope.nan_to_num(0, 0, 0)
        rows = slope.flatten(1).any(1) if slope.ndim > 1 else slope != 0
        rows[0] = True  # keeps the loss attached to the network when nothing is penalised
        u = revisit(net, states[:, rows], self.times)
        moved = (u * per_sample(u.new_tensor(self.times).diff(), u) * slope[rows]).sum()
        return amounts.detach().mean() + moved - moved.detach()

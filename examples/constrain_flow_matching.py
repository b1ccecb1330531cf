"""Constrain a model that was trained with the `flow_matching` package, in a plain PyTorch loop."""

import copy

import torch
from flow_matching.path import CondOTProbPath
from torch import Tensor, nn

import inbounds


class Velocity(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(3, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 2)
        )

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        return self.layers(torch.cat([x, t[:, None]], 1))


def in_square(x: Tensor) -> Tensor:
    return (x.abs() <= 2).all(1)


def their_loss(net: nn.Module, t0: float = 0.0) -> Tensor:
    data, t = 4 * torch.rand(256, 2) - 2, t0 + (1 - t0) * torch.rand(256)
    path = CondOTProbPath().sample(x_0=torch.randn_like(data), x_1=data, t=t)
    return (net(path.x_t, path.t) - path.dx_t).square().mean()


torch.manual_seed(0)
frozen = Velocity()
optimiser = torch.optim.Adam(frozen.parameters(), 3e-3)
for _ in range(1_000):
    optimiser.zero_grad()
    their_loss(frozen).backward()
    optimiser.step()

net = copy.deepcopy(frozen)
objective = inbounds.ExplorationObjective(in_square, weight=150, t0=0.8)
optimiser = torch.optim.Adam([*net.parameters(), *objective.parameters()], 1e-3)
for _ in range(300):
    start = objective.start(frozen, torch.randn(256, 2))
    optimiser.zero_grad()
    (their_loss(net, t0=0.8) + objective(net, start)).backward()
    optimiser.step()

with torch.no_grad():
    start = objective.start(frozen, torch.randn(10_000, 2))
    before, after = (inbounds.rollout(each, start, objective.times) for each in (frozen, net))
for name, x in {"before": before, "after 153,600 checks": after}.items():
    print(f"{name}: {1 - in_square(x).float().mean():.1%} fail, spread {x.std():.2f} (data: 1.15)")

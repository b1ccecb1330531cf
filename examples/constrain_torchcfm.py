"""Constrain a model that was trained with `torchcfm`, by handing it to `fit` as pretrained."""

import torch
from torch import Tensor, nn
from torchcfm.conditional_flow_matching import ConditionalFlowMatcher
from torchcfm.models import MLP

import inbounds


class Velocity(nn.Module):
    """torchcfm's MLP takes the time as a last column; inbounds calls `net(x, t)`."""

    def __init__(self) -> None:
        super().__init__()
        self.mlp = MLP(dim=2, time_varying=True)

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        return self.mlp(torch.cat([x, t[:, None]], 1))


torch.manual_seed(0)
square = inbounds.sets.Box(-2, 2)
data, held_out = (4 * torch.rand(4_000, 2) - 2).chunk(2)
net, matcher = Velocity(), ConditionalFlowMatcher(sigma=0.0)
optimiser = torch.optim.Adam(net.parameters(), 3e-3)
for rows in torch.randint(len(data), (1_000, 256)):
    t, x, target = matcher.sample_location_and_conditional_flow(torch.randn(256, 2), data[rows])
    optimiser.zero_grad()
    (net(x, t) - target).square().mean().backward()
    optimiser.step()

settings = inbounds.Settings(network=net, pretrained=True)
model = inbounds.fit(data, valid=square.contains, target=0.01, max_queries=3_000, settings=settings)
report = model.evaluate(held_out, valid=square.contains)
print(report)

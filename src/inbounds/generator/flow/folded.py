"""The table network, rearranged for sampling: the same function in less time.

At a known time, the input layers, the gain and the first hidden layer make one linear map of x and
its sines. The last hidden layer likewise merges with the output layer.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from inbounds.generator.flow.networks import ResidualMLP, gaussian_velocity, time_features

ONE_DNN = torch.backends.mkldnn.is_available()


def _affine(x: Tensor, weight: Tensor, bias: Tensor | None = None, silu: bool = False) -> Tensor:
    # oneDNN fuses the activation, and is faster than the default library on AMD processors.
    if ONE_DNN:
        activation = "swish" if silu else "none"
        return torch.ops.mkldnn._linear_pointwise(x, weight, bias, activation, [], "")
    y = F.linear(x, weight, bias)
    return F.silu(y, inplace=True) if silu else y


class Folded(nn.Module):
    """`net` as it is now, for a rollout over `times` without gradients."""

    def __init__(self, net: ResidualMLP, times: list[float]) -> None:
        super().__init__()
        t = net.last.weight.new_tensor(times)
        self._net, self._steps = net, {time: step for step, time in enumerate(t.tolist())}
        layers = [layer for layer in net.hidden.modules() if isinstance(layer, nn.Linear)]
        opening, *self._middle, closing = layers

        gain, shift = net.time(time_features(t)).chunk(2, 1)
        from_x = net.first.weight.expand(len(t), -1, -1)
        from_waves = net.from_waves.weight * t[:, None, None] ** 2
        weight = torch.cat([from_x, from_waves], 2) * gain.exp()[..., None]
        bias = net.first.bias * gain.exp() + shift
        self._stream = list(zip(weight, bias, strict=True))
        self._opening = list(zip(opening.weight @ weight, opening(bias), strict=True))
        self._closing = net.last.weight @ closing.weight, net.last(closing.bias)
        self._slopes = gaussian_velocity(torch.ones_like(t), t).tolist()

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        net, step = self._net, self._steps[t[0].item()]
        features = torch.cat([x, _affine(x, net.waves.weight, net.waves.bias).sin_()], 1)
        h = _affine(features, *self._stream[step])
        active = _affine(features, *self._opening[step], silu=True)
        for back, forth in zip(self._middle[::2], self._middle[1::2], strict=True):
            h += _affine(active, back.weight, back.bias)
            active = _affine(h, forth.weight, forth.bias, silu=True)
        u = _affine(active, *self._closing).add_(_affine(h, net.last.weight))
        return u.add_(x, alpha=self._slopes[step])


def for_sampling(net: nn.Module, times: list[float]) -> nn.Module:
    """`net` folded, if it is the built-in one, in float32 on a CPU, and is not being traced."""
    traced = torch.is_grad_enabled() or torch.compiler.is_exporting()
    if traced or torch.is_autocast_enabled("cpu") or not isinstance(net, ResidualMLP):
        return net
    weight = net.last.weight
    return Folded(net, times) if weight.is_cpu and weight.dtype == torch.float32 else net

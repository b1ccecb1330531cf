import math

import pytest
import torch

import inbounds
from inbounds.flow.networks import ResidualMLP, gaussian_velocity
from inbounds.flow.rollout import time_grid
from inbounds.flow.unet import UNet


def to_gaussian(mean, spread):
    """The exact velocity from N(0, 1) to N(mean, spread²), whose flow is x ↦ mean + spread·x."""

    def net(x, t):
        t = t[:, None]
        return mean + (t * spread**2 - (1 - t)) / (t**2 * spread**2 + (1 - t) ** 2) * (x - t * mean)

    return net


def error(steps, second_order):
    x = torch.linspace(-2, 2, 9, dtype=torch.float64)[:, None]
    end = inbounds.rollout(to_gaussian(3.0, 0.5), x, time_grid(steps), second_order=second_order)
    return (end - (3 + 0.5 * x)).abs().max().item()


@pytest.mark.parametrize(("second_order", "order"), [(False, 1), (True, 2)])
def test_rollout_converges_to_the_known_flow_at_its_order(second_order, order):
    assert error(200, second_order) < 0.02**order * 2
    assert math.log2(error(100, second_order) / error(200, second_order)) == pytest.approx(
        order, abs=0.25
    )


def test_time_grid_contains_t0_and_rises():
    for t0 in (0.001, 0.5, 0.8, 0.9999):
        times = time_grid(6, t0)
        assert t0 in times
        assert times == sorted(set(times))
        assert (times[0], times[-1], len(times)) == (0, 1, 7)


def test_matching_loss_of_the_exact_velocity_is_the_known_minimum():
    # For standard normal data, what is left is ∫ dt / (t² + (1 − t)²) = π / 2.
    loss = inbounds.matching_loss(gaussian_velocity, torch.randn(200_000, 2), t=torch.rand(200_000))
    assert loss.item() == pytest.approx(math.pi / 2, rel=0.01)


@pytest.mark.parametrize("shape", [(1, 3), (3, 3), (3, 3, 3, 3)])
def test_time_broadcasts_over_samples_not_columns(shape):
    def towards_point(x, t):
        return (2 - x) / (1 - t.view(-1, *[1] * (x.ndim - 1)))

    assert (
        inbounds.matching_loss(towards_point, torch.full(shape, 2.0, dtype=torch.float64)) < 1e-12
    )


def test_a_network_of_the_wrong_shape_is_refused():
    with pytest.raises(inbounds.InboundsError, match="shape"):
        inbounds.matching_loss(lambda x, t: x[:, :1], torch.zeros(4, 3))


@pytest.mark.parametrize(
    ("net", "shape"), [(ResidualMLP(3, 16, 2), (3,)), (UNet((2, 7, 40), 8, 1, 3), (2, 7, 40))]
)
def test_networks_treat_rows_separately(net, shape):
    for parameter in net.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    x, t = torch.randn(3, *shape), torch.tensor([0.1, 0.5, 0.9])
    alone = torch.cat([net(x[i : i + 1], t[i : i + 1]) for i in range(3)])
    assert torch.allclose(net(x, t), alone, atol=0.05)
    assert not torch.allclose(net(x, t), net(x, t.flip(0)), atol=0.05)

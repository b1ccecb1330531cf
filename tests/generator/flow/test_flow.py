import math

import pytest
import torch

import inbounds
from inbounds.generator.flow import folded
from inbounds.generator.flow.networks import ResidualMLP, gaussian_velocity
from inbounds.generator.flow.rollout import time_grid
from inbounds.generator.flow.two_stage import Flow
from inbounds.generator.flow.unet import UNet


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


def test_pooled_targets_keep_the_gradient_and_shed_its_noise():
    # Rows of 1 and 3 have a mean of 2, so a constant velocity of 0 has the gradient -4 at any time.
    def gradient(pooled):
        u = torch.zeros((), requires_grad=True)
        rows, t = torch.randint(2, (64, 1)) * 2.0 + 1, torch.full((64,), 0.2)
        inbounds.matching_loss(lambda x, t: u.expand_as(x), rows, t=t, pooled=pooled).backward()
        return u.grad

    def exact(x, t):
        t = t[:, None]
        return (2 + torch.tanh(t * (x - 2 * t) / (1 - t) ** 2) - x) / (1 - t)

    assert torch.stack([gradient(True) for _ in range(500)]).mean() == pytest.approx(-4, abs=0.05)
    rows, t = torch.tensor([[1.0], [3.0]]).repeat(200, 1), torch.linspace(0, 0.89, 400)
    assert inbounds.matching_loss(exact, rows, t=t, pooled=True) < 1e-6
    assert inbounds.matching_loss(exact, rows, t=t) > 0.5


@pytest.mark.parametrize("steps", [6, 16])
def test_widened_noise_gives_standard_normal_data_its_spread_back(steps):
    def spread(widened):
        untrained = ResidualMLP(2, 8, 1)  # its velocity is that of standard normal data
        flow = Flow(untrained, time_grid(steps, 0.8), 0.8, True, widened=widened)
        return flow.finish(flow.to_t0(torch.ones(1, 2))).mean().item()

    assert spread(widened=False) < 0.99
    assert spread(widened=True) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("one_dnn", {False, folded.ONE_DNN})
@pytest.mark.parametrize("depth", [1, 3])
def test_the_folded_network_is_the_same_function(monkeypatch, one_dnn, depth):
    monkeypatch.setattr(folded, "ONE_DNN", one_dnn)
    net, x, times = ResidualMLP(5, 16, depth), torch.randn(5, 5), time_grid(4)
    for parameter in net.parameters():
        torch.nn.init.normal_(parameter, std=0.2)
    assert folded.for_sampling(net, times) is net  # gradients are on
    with torch.no_grad():
        quick = folded.for_sampling(net, times)
        ends = [inbounds.rollout(each, x, times) for each in (net, quick)]
    assert quick is not net
    assert torch.allclose(*ends, atol=1e-5)


@pytest.mark.parametrize(("dtype", "autocast"), [(torch.float64, False), (torch.float32, True)])
def test_sampling_works_in_a_callers_own_precision(dtype, autocast):
    flow = Flow(ResidualMLP(2, 8, 1).to(dtype), time_grid(8, 0.8), 0.8, True, widened=True)
    with torch.no_grad(), torch.autocast("cpu", enabled=autocast):
        end = flow.finish(flow.to_t0(torch.ones(1, 2, dtype=dtype)))
    assert end.mean().item() == pytest.approx(1, abs=0.01)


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

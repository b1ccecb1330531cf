import math

import numpy as np
import pytest
import torch
from scipy import stats

import inbounds
from inbounds.generator.editing.trainers import WeightController
from inbounds.generator.fitting.screen_curve import ScreenCurve, asking_chances
from inbounds.generator.trainers.weights import WeightSearch


class Drift(torch.nn.Module):
    """u = shift + gain·x."""

    def __init__(self, shift=0.0, gain=0.0):
        super().__init__()
        self.shift, self.gain = torch.nn.Parameter(torch.tensor(shift)), gain

    def forward(self, x, t):
        return self.shift + self.gain * x


@pytest.mark.parametrize("estimator", ["paired", "no-baseline", "baseline-1"])
def test_score_function_gradient_matches_the_closed_form(estimator):
    # X₁ = start + shift/2 + N(0, σ²·steps·Δt²), and the set is x ≤ 0.6.
    net, steps, sigma, start_spread = Drift(0.4), 4, 1.5, 0.2
    objective = inbounds.ExplorationObjective(
        lambda x: x[:, 0] <= 0.6,
        weight=steps,
        sigma=sigma,
        t0=0.5,
        steps=steps,
        estimator=estimator,
    )
    loss = objective(net, start_spread * torch.randn(400_000, 1))
    loss.backward()
    noise = sigma**2 * steps * (0.5 / steps) ** 2
    spread = math.sqrt(noise + start_spread**2)
    z = (0.6 - 0.2) / spread
    assert (loss.item() - sigma**2) / steps == pytest.approx(stats.norm.sf(z), abs=0.003)
    assert net.shift.grad.item() == pytest.approx(stats.norm.pdf(z) * 0.5 / spread, rel=0.03)
    matching_part = 2 * sigma**2
    assert objective.log_sigma.grad.item() - matching_part == pytest.approx(
        stats.norm.pdf(z) * z * noise / spread**2, rel=0.08
    )


@pytest.mark.parametrize(("backprop", "reach"), [("detached", 0.5), ("full", 1.125**4 - 1)])
def test_distance_gradient_matches_the_closed_form(backprop, reach):
    net = Drift(gain=1.0)
    objective = inbounds.DistanceObjective(
        lambda x: (x[:, 0] - 1).relu(), weight=3, t0=0.5, steps=4, backprop=backprop
    )
    loss = objective(net, torch.tensor([[0.0], [0.1], [2.0], [3.0]]))
    loss.backward()
    assert loss.item() == pytest.approx(3 * (5 * 1.125**4 - 2) / 4)
    assert net.shift.grad.item() == pytest.approx(3 * 0.5 * reach)


@pytest.mark.parametrize("steepness", [50.0, 5000.0])
def test_critic_gradient_is_a_unit_push_on_failing_rows(steepness):
    net = Drift()
    objective = inbounds.CriticObjective(
        lambda x: steepness * (1 - x[:, 0]), weight=2, t0=0.5, steps=3
    )
    objective(net, torch.tensor([[0.0], [0.0], [0.0], [2.0]])).backward()
    assert net.shift.grad.item() == pytest.approx(2 * 0.25 * 0.5)


def objectives(shape):
    def total(x):
        return x.reshape(len(x), -1).sum(1)

    return [
        inbounds.DistanceObjective(lambda x: (total(x) + 100).relu()),
        inbounds.ExplorationObjective(lambda x: total(x) < 0, estimator="no-baseline"),
        inbounds.ExplorationObjective(lambda x: total(x) < 0),
        inbounds.CriticObjective(inbounds.Critic(shape), lambda x: total(x) < 0),
    ]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("n", "shape"), [(1, (3,)), (3, (3,)), (10, (10,)), (2, (2, 2)), (1, (1, 5, 5)), (4, ())]
)
def test_objectives_take_any_batch_and_sample_shape(n, shape, dtype):
    for objective in objectives(shape):
        net = Drift().to(dtype)
        loss = objective(net, objective.start(net, torch.randn(n, *shape, dtype=dtype)))
        loss.backward()
        assert loss.shape == ()
        assert net.shift.grad.isfinite()
        if isinstance(objective, inbounds.DistanceObjective):
            assert net.shift.grad.item() == pytest.approx(20 * 0.2 * math.prod(shape), rel=1e-4)


def test_batch_equal_to_dimension_credits_rows_not_columns():
    # Only column 0 matters, so only its shift may have a gradient on average.
    shift = torch.zeros(4, requires_grad=True)
    objective = inbounds.ExplorationObjective(lambda x: x[:, 0] < 0, weight=1, steps=2)
    for _ in range(300):
        (objective(lambda x, t: shift.expand_as(x), torch.zeros(4, 4)) / 300).backward()
    assert shift.grad[0].item() == pytest.approx(stats.norm.pdf(0) / math.sqrt(2), rel=0.1)
    assert shift.grad[1:].abs().max() < 0.04


def test_objectives_make_no_tensor_on_the_default_device():
    made, net, start = objectives((3,))[:3], Drift(), torch.randn(4, 3)
    with torch.device("meta"):  # anything made without naming a device would land here, and clash
        losses = [objective(net, start) for objective in made] + [
            inbounds.matching_loss(net, start)
        ]
    assert all(loss.device.type == "cpu" and loss.isfinite() for loss in losses)


def test_calibration_trusts_the_member_that_is_right():
    rng, critic = np.random.default_rng(0), inbounds.Critic((2,))
    votes = 3 * rng.normal(size=(4_000, 5))
    critic.calibrate(votes, rng.random(4_000) < 1 / (1 + np.exp(-2 * votes[:, 3])))
    assert critic.trust.tolist() == pytest.approx([0, 0, 0, 2, 0], abs=0.2)


def test_screen_curve_corrects_an_overconfident_critic():
    rng, risk = np.random.default_rng(0), np.linspace(0.0001, 0.02, 20_000)
    failed, chances = rng.random(20_000) < 0.1, asking_chances(risk, 5_000)
    surprise = (rng.random(20_000) < chances) * (failed - risk) / chances
    assert chances.sum() == pytest.approx(5_000)
    assert ScreenCurve.estimate(-risk, risk, surprise).rates[-1] == pytest.approx(0.1, abs=0.015)


def test_pressure_grows_and_then_bisects():
    assert WeightSearch().next_level(100, 0.3) == 0.3
    assert WeightSearch(kept=1.0).next_level(100, 0.3) == 5.0
    assert WeightSearch(kept=1.0, too_high=4.0).next_level(100, 0.3) == 2.0
    assert 0 < WeightSearch(too_high=0.3).next_level(100, 0.3) < 0.3


def test_edits_stay_just_under_their_limit_while_the_level_that_this_takes_keeps_rising():
    controller, change, changes = WeightController(), 0.1, []
    for step in range(1_500):
        level = controller.adjust(change, limit=1.0, enough=False)
        change += ((level / np.exp(0.002 * step)) ** 0.25 - change) / 30  # training lags behind
        changes.append(change)
    assert 0.92 < min(changes[500:]) < max(changes[500:]) < 0.95

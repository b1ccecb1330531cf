"""Acquisition, climbing and mending, on surrogates whose answers are known."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from inbounds import Space
from inbounds.domain.domain import SpaceDomain
from inbounds.domain.rules.rules import Rule
from inbounds.search.acquisition import ExpectedImprovement, Forecaster, Target, even_shares
from inbounds.search.front import Rays
from inbounds.search.models.local_model import Constraint, LocalModel
from inbounds.search.strategies.climbing import Climber
from inbounds.search.strategies.mending import Mender
from inbounds.search.strategies.metric import Metric
from inbounds.search.strategies.neighbourhood import neighbourhood
from inbounds.search.strategies.prior import EvenPrior
from inbounds.surrogates.predictor import Predictor
from inbounds.surrogates.surrogate import Posterior

SPACE = Space({"x": (0, 10), "y": (0, 10)})


def domain_of(*rules):
    rules = [Rule(text, SPACE._schema) for text in rules]
    return SpaceDomain.of(SPACE._schema, rules, SPACE._values, SPACE._axes)


class Exact:
    """Designs pass where 3x + 4y >= 32."""

    chunk = 1_000

    def posterior(self, values, features):
        return Posterior(20 * (values @ values.new_tensor([3.0, 4.0]) - 32))


PREDICTOR = Predictor(Exact(), domain_of().box(), torch.device("cpu"))
log_gain = ExpectedImprovement().log_gain


def test_the_expected_improvement_is_the_integral():
    means, best = np.array([2.0, 4, 5]), np.array([[5.0]])
    draws = stats.norm(means[:, None], 0.5).ppf(even_shares(1).numpy())[..., None]
    target = Target(Rays.around(best, 0), best)
    found = np.exp(log_gain(draws, target)) * target.rays.directions[0, 0]
    expected = [integrate.quad(stats.norm(x, 0.5).cdf, -50, 5)[0] for x in means]
    assert found == pytest.approx(expected, rel=0.06)


def test_designs_that_no_draw_favours_are_still_ranked():
    best = np.array([[5.0]])
    draws = stats.norm(np.array([[7.0], [9], [30]]), 0.5).ppf(even_shares(1).numpy())[..., None]
    assert (np.diff(log_gain(draws, Target(Rays.around(best, 0), best))) < -1).all()


def test_the_expected_gain_of_a_front_is_the_added_area():
    angles = (np.arange(2_000) + 0.5) / 2_000 * np.pi / 2
    rays = Rays(np.array([4.0, 4.0]), np.column_stack([np.cos(angles), np.sin(angles)]))
    target = Target(rays, np.array([[1.0, 3.0], [3.0, 1.0]]))
    gain = np.exp(log_gain(np.array([[[2.8, 2.8]]]), target))
    assert gain * np.pi / 2 / 2_000 == pytest.approx(0.2 * 0.2, rel=0.1)


@pytest.mark.parametrize(("rules", "top"), [((), [7, 2]), (("x + y <= 7",), [6, 1])])
def test_particles_climb_to_the_highest_allowed_design(rules, top):
    domain = domain_of(*rules)
    prior = EvenPrior(domain, domain.box())
    climber = Climber(
        prior, lambda rows: -10 * ((rows - [7, 2]) ** 2).sum(1), EvenPrior.tempering, 0
    )
    rows, log_weights = climber.climb(np.zeros((0, 2)))
    assert rows[log_weights.argmax()] == pytest.approx(top, abs=0.02)
    assert domain.allows(rows).all()


@pytest.mark.parametrize(("kept", "nearest"), [([], [4, 5]), ([0], [1, 7.25])])
def test_the_best_change_is_the_projection_onto_the_limit(kept, nearest):
    domain = domain_of()
    metric = Metric.of(domain, None, few_changes=False)
    around = neighbourhood(np.ones(2), kept, domain, domain.box(), metric)
    changes = Mender(around, Forecaster(PREDICTOR, None), np.inf).changes(np.array([[1.0, 9.0]]), 0)
    assert changes.rows[0] == pytest.approx(nearest, abs=0.1)


def test_a_cost_that_is_undefined_in_most_draws_gains_little():
    best, draws = np.array([[5.0]]), np.full((2, 24, 1), 4.0)
    draws[1, 2:] = np.inf
    sure, rare = log_gain(draws, Target(Rays.around(best, 0), best))
    assert rare - sure == pytest.approx(np.log(2 / 24), abs=0.01)


def test_the_chance_of_a_band_is_the_mass_between_its_ends():
    model = SimpleNamespace(constraints=[Constraint(0, 1, 0.0), Constraint(0, -1, 1.0)])
    found = LocalModel.log_chance(model, np.array([[0.1, 0.1], [-8, 9]]))
    assert np.exp(found) == pytest.approx(stats.norm.cdf([0.1, -8]) - stats.norm.cdf([-0.1, -9]))

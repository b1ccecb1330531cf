"""Acquisition, climbing and mending, on surrogates whose answers are known."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from inbounds import Space
from inbounds.domain.domain import SpaceDomain
from inbounds.domain.rules.rules import Aim, Rule
from inbounds.search.acquisition import ExpectedImprovement
from inbounds.search.climbing import Climber
from inbounds.search.front import Rays
from inbounds.search.mending import Mender
from inbounds.search.metric import Metric
from inbounds.search.neighbourhood import neighbourhood
from inbounds.search.prior import OPEN, EvenPrior
from inbounds.surrogates.predictor import Predictor
from inbounds.surrogates.surrogate import Belief, Posterior
from inbounds.trials.specification import Specification

SPACE = Space({"x": (0, 10), "y": (0, 10)})


def domain_of(*rules):
    rules = [Rule(text, SPACE._schema) for text in rules]
    return SpaceDomain.of(SPACE._schema, rules, SPACE._values, SPACE._axes)


class Exact:
    """Designs pass where 3x + 4y >= 32, and the cost is x, give or take 0.5."""

    chunk = 1_000

    def posterior(self, values, features):
        found = Posterior(20 * (values @ values.new_tensor([3.0, 4.0]) - 32))
        scale = torch.full_like(found.logit, 0.5)
        found.aims = lambda: {0: Belief(values[:, 0], scale, lambda z: z, lambda z: z, 0.0)}
        return found


PREDICTOR = Predictor(Exact(), domain_of().box(), torch.device("cpu"))


def test_the_expected_improvement_is_the_integral():
    specification = Specification([], SPACE._schema, aims=[Aim("cost", 1)])
    rows, best = np.array([[2.0, 9], [4, 9], [5, 9]]), np.array([[5.0]])
    gain, rays = ExpectedImprovement(PREDICTOR, specification, rows[0]), Rays.around(best, 0)
    found = np.exp(gain.log_gain(gain.forecast(rows), rays, best)) * rays.directions[0, 0]
    expected = [integrate.quad(stats.logistic(x, 0.5).cdf, -50, 5)[0] for x in rows[:, 0]]
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("rules", "top"), [((), [7, 2]), (("x + y <= 7",), [6, 1])])
def test_particles_climb_to_the_highest_allowed_design(rules, top):
    domain = domain_of(*rules)
    prior = EvenPrior(domain, domain.box())
    climber = Climber(prior, lambda rows: -10 * ((rows - [7, 2]) ** 2).sum(1), OPEN, 0)
    rows, log_weights = climber.climb(np.zeros((0, 2)))
    assert rows[log_weights.argmax()] == pytest.approx(top, abs=0.02)
    assert domain.allows(rows).all()


@pytest.mark.parametrize(("kept", "nearest"), [([], [4, 5]), ([0], [1, 7.25])])
def test_the_best_change_is_the_projection_onto_the_limit(kept, nearest):
    domain = domain_of()
    metric = Metric.of(domain, None, few_changes=False)
    around = neighbourhood(np.ones(2), kept, domain, domain.box(), metric)
    changes = Mender(around, PREDICTOR, np.inf).changes(np.array([[1.0, 9.0]]), 0)
    assert changes.rows[0] == pytest.approx(nearest, abs=0.1)
